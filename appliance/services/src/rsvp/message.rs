//! RSVP's messages and objects (RFC 2205, section 3.1 and appendix A).

use std::net::IpAddr;
use std::num::NonZeroU32;

use weir_reservations::Sender;
use weir_reservations::rsvp::{RefreshPeriod, SessionId, Style};

use super::datagram::{array, checksum, put};

pub(super) const PATH: u8 = 1;
pub(super) const RESV: u8 = 2;
pub(super) const PATH_ERR: u8 = 3;
pub(super) const RESV_ERR: u8 = 4;
pub(super) const PATH_TEAR: u8 = 5;
pub(super) const RESV_TEAR: u8 = 6;

pub(super) const SESSION: u8 = 1;
pub(super) const HOP: u8 = 3;
const TIME_VALUES: u8 = 5;
pub(super) const ERROR_SPEC: u8 = 6;
pub(super) const SCOPE: u8 = 7;
pub(super) const STYLE: u8 = 8;
pub(super) const FLOWSPEC: u8 = 9;
pub(super) const FILTER_SPEC: u8 = 10;
pub(super) const SENDER_TEMPLATE: u8 = 11;
pub(super) const SENDER_TSPEC: u8 = 12;

pub(super) const VERSION: u8 = 1;
const INTSERV: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Object<'a> {
    pub(super) class: u8,
    pub(super) c_type: u8,
    pub(super) body: &'a [u8],
}

impl Object<'_> {
    /// The layout of most objects: an IPv4 or IPv6 address, and one more word.
    pub(super) fn address_and_word(&self) -> Option<(IpAddr, [u8; 4])> {
        match (self.c_type, self.body.len()) {
            (1, 8) => Some((array::<4>(self.body, 0)?.into(), array(self.body, 4)?)),
            (2, 20) => Some((array::<16>(self.body, 0)?.into(), array(self.body, 16)?)),
            _ => None,
        }
    }

    pub(super) fn sender(&self) -> Option<Sender> {
        self.address_and_word().map(|(address, word)| Sender { address, port: port(word) })
    }

    pub(super) fn intserv(&self) -> Option<&[u8]> {
        (self.c_type == INTSERV).then_some(self.body)
    }
}

/// Zero is no port.
fn port([_, _, high, low]: [u8; 4]) -> Option<u16> {
    Some(u16::from_be_bytes([high, low])).filter(|&port| port != 0)
}

/// One request of a Resv or a ResvTear: a flowspec, and the senders that share it.
pub(super) struct Descriptor<'a> {
    pub(super) flowspec: Option<Object<'a>>,
    pub(super) filters: Vec<Object<'a>>,
    pub(super) senders: Vec<Sender>,
}

impl<'a> Descriptor<'a> {
    pub(super) fn objects(&self) -> impl Iterator<Item = Object<'a>> {
        self.flowspec.into_iter().chain(self.filters.iter().copied())
    }
}

pub(super) struct Message<'a> {
    pub(super) version_and_flags: u8,
    pub(super) kind: u8,
    pub(super) send_ttl: u8,
    pub(super) objects: Vec<Object<'a>>,
}

impl<'a> Message<'a> {
    pub(super) fn parse(payload: &'a [u8]) -> Option<Self> {
        let [version_and_flags, kind, sum @ .., send_ttl, _, high, low] = array::<8>(payload, 0)?;
        let whole = payload.get(..u16::from_be_bytes([high, low]).into())?;
        // A checksum of zero means that none was sent.
        if version_and_flags >> 4 != VERSION || (sum != [0, 0] && checksum(whole) != [0, 0]) {
            return None;
        }
        let mut objects = Vec::new();
        let mut rest = whole.get(8..)?;
        while !rest.is_empty() {
            let [high, low, class, c_type] = array(rest, 0)?;
            let (object, after) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            objects.push(Object { class, c_type, body: object.get(4..).filter(|_| low % 4 == 0)? });
            rest = after;
        }
        Some(Self { version_and_flags, kind, send_ttl, objects })
    }

    pub(super) fn encode(&self) -> Option<Vec<u8>> {
        let mut bytes = vec![self.version_and_flags, self.kind, 0, 0, self.send_ttl, 0, 0, 0];
        for object in &self.objects {
            bytes.extend(u16::try_from(4 + object.body.len()).ok()?.to_be_bytes());
            bytes.extend([object.class, object.c_type]);
            bytes.extend(object.body);
        }
        let length = u16::try_from(bytes.len()).ok()?;
        put(&mut bytes, 6, length.to_be_bytes())?;
        let sum = checksum(&bytes);
        put(&mut bytes, 2, if sum == [0, 0] { [0xff, 0xff] } else { sum })?;
        Some(bytes)
    }

    pub(super) fn object(&self, class: u8) -> Option<Object<'a>> {
        self.objects.iter().copied().find(|object| object.class == class)
    }

    /// None for the sessions of traffic engineering and other extensions.
    pub(super) fn session(&self) -> Option<SessionId> {
        let (destination, word) = self.object(SESSION)?.address_and_word()?;
        Some(SessionId { destination, protocol: word[0], port: port(word) })
    }

    /// The RSVP node that sent the message.
    pub(super) fn hop(&self) -> Option<IpAddr> {
        let (address, _) = self.object(HOP)?.address_and_word()?;
        (!address.is_multicast() && !address.is_unspecified()).then_some(address)
    }

    pub(super) fn refresh_period(&self) -> Option<RefreshPeriod> {
        let millis = u32::from_be_bytes(self.object(TIME_VALUES)?.body.try_into().ok()?);
        Some(RefreshPeriod { millis: NonZeroU32::new(millis)? })
    }

    pub(super) fn style(&self) -> Option<Style> {
        let &[_, _, _, options] = self.object(STYLE)?.body else { return None };
        let styles = [Style::Wildcard, Style::Fixed, Style::SharedExplicit];
        styles.into_iter().find(|&style| style as u8 == options & 0b11111)
    }

    /// One for each sender in the fixed-filter style, where a flowspec holds until the next, and
    /// a single one in the others.
    pub(super) fn descriptors(&self, style: Style) -> Option<Vec<Descriptor<'a>>> {
        let mut flowspec = None;
        let mut descriptors: Vec<Descriptor> = Vec::new();
        for &object in &self.objects {
            match (object.class, descriptors.last_mut()) {
                (FLOWSPEC, _) if flowspec.is_some() && style != Style::Fixed => return None,
                (FLOWSPEC, _) => flowspec = Some(object),
                (FILTER_SPEC, _) if style == Style::Wildcard => return None,
                (FILTER_SPEC, Some(shared)) if style == Style::SharedExplicit => {
                    shared.filters.push(object);
                    shared.senders.push(object.sender()?);
                }
                (FILTER_SPEC, _) => {
                    let senders = vec![object.sender()?];
                    descriptors.push(Descriptor { flowspec, filters: vec![object], senders });
                }
                _ => {}
            }
        }
        if style == Style::Wildcard {
            descriptors.push(Descriptor { flowspec, filters: Vec::new(), senders: Vec::new() });
        }
        (!descriptors.is_empty()).then_some(descriptors)
    }
}
