//! BGP's framing, and its OPEN, KEEPALIVE and NOTIFICATION messages (RFC 4271, section 4).

use std::net::Ipv4Addr;

use bgpkit_parser::bgp::messages::parse_bgp_open_message;
use bgpkit_parser::models::error::BgpError;
use bgpkit_parser::models::{CapabilityValue, ParamValue};
use bytes::{Buf, Bytes, BytesMut};

pub(super) const OPEN: u8 = 1;
pub(super) const UPDATE: u8 = 2;
pub(super) const NOTIFICATION: u8 = 3;
pub(super) const KEEPALIVE: u8 = 4;
pub(super) const ROUTE_REFRESH: u8 = 5;

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_BYTES: usize = 19;
const MAX_BYTES: usize = 4096;
const VERSION: u8 = 4;
/// Stands for an AS number that does not fit two bytes (RFC 6793).
const AS_TRANS: u16 = 23456;

/// Why a session is closed: the NOTIFICATION that says so, and words for the operator.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Fault {
    pub(super) code: (u8, u8),
    data: Vec<u8>,
    pub(super) cause: String,
}

impl Fault {
    pub(super) const BAD_MARKER: (u8, u8) = (1, 1);
    pub(super) const BAD_LENGTH: (u8, u8) = (1, 2);
    pub(super) const BAD_TYPE: (u8, u8) = (1, 3);
    pub(super) const BAD_OPEN: (u8, u8) = (2, 0);
    pub(super) const BAD_VERSION: (u8, u8) = (2, 1);
    pub(super) const BAD_PEER_AS: (u8, u8) = (2, 2);
    pub(super) const BAD_IDENTIFIER: (u8, u8) = (2, 3);
    pub(super) const BAD_PARAMETER: (u8, u8) = (2, 4);
    pub(super) const BAD_HOLD_TIME: (u8, u8) = (2, 6);
    pub(super) const BAD_ATTRIBUTE_LIST: (u8, u8) = (3, 1);
    pub(super) const BAD_OPTIONAL_ATTRIBUTE: (u8, u8) = (3, 9);
    pub(super) const BAD_NETWORK: (u8, u8) = (3, 10);
    pub(super) const HOLD_TIMER_EXPIRED: (u8, u8) = (4, 0);
    pub(super) const FSM_ERROR: (u8, u8) = (5, 0);
    pub(super) const TOO_MANY_PREFIXES: (u8, u8) = (6, 1);
    pub(super) const SHUTDOWN: (u8, u8) = (6, 2);
    pub(super) const DECONFIGURED: (u8, u8) = (6, 3);
    pub(super) const RECONFIGURED: (u8, u8) = (6, 6);
    pub(super) const OUT_OF_RESOURCES: (u8, u8) = (6, 8);

    pub(super) fn new(code: (u8, u8), cause: impl Into<String>) -> Self {
        Self { code, data: Vec::new(), cause: cause.into() }
    }

    fn with_data(self, data: &[u8]) -> Self {
        Self { data: data.to_vec(), ..self }
    }

    pub(super) fn notification(&self) -> Vec<u8> {
        frame(NOTIFICATION, &[&[self.code.0, self.code.1], &self.data[..]].concat())
    }
}

pub(super) fn describe_notification(body: &[u8]) -> String {
    match *body {
        [code, subcode, ..] => format!("{:?} ({code}/{subcode})", BgpError::new(code, subcode)),
        _ => "no reason".to_owned(),
    }
}

pub(super) fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let length = (HEADER_BYTES + body.len()) as u16;
    [&MARKER[..], &length.to_be_bytes(), &[kind], body].concat()
}

/// Takes the next message's type and body from `received`, if all of it is there.
pub(super) fn take(received: &mut BytesMut) -> Result<Option<(u8, Bytes)>, Fault> {
    let Some(&[marker @ .., high, low, kind]) = received.first_chunk::<HEADER_BYTES>() else {
        return Ok(None);
    };
    if marker != MARKER {
        return Err(Fault::new(Fault::BAD_MARKER, "the neighbour does not speak BGP"));
    }
    let lengths = match kind {
        OPEN => 29..=MAX_BYTES,
        UPDATE | ROUTE_REFRESH => 23..=MAX_BYTES,
        NOTIFICATION => 21..=MAX_BYTES,
        KEEPALIVE => HEADER_BYTES..=HEADER_BYTES,
        _ => {
            let cause = format!("a message of unknown type {kind}");
            return Err(Fault::new(Fault::BAD_TYPE, cause).with_data(&[kind]));
        }
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !lengths.contains(&length) {
        let cause = format!("a message of type {kind} cannot be {length} bytes long");
        return Err(Fault::new(Fault::BAD_LENGTH, cause).with_data(&[high, low]));
    }
    if received.len() < length {
        return Ok(None);
    }
    received.advance(HEADER_BYTES);
    Ok(Some((kind, received.split_to(length - HEADER_BYTES).freeze())))
}

#[derive(Debug)]
pub(super) struct Open {
    pub(super) asn: u32,
    pub(super) hold_seconds: u16,
    pub(super) router_id: Ipv4Addr,
    pub(super) four_byte_asns: bool,
}

impl Open {
    /// Offers IPv4 and IPv6, each as unicast and as labelled unicast.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut capabilities = Vec::new();
        for (family, kind) in [(1, 1), (2, 1), (1, 4), (2, 4)] {
            capabilities.extend([1, 4, 0, family, 0, kind]);
        }
        if self.four_byte_asns {
            capabilities.extend([65, 4]);
            capabilities.extend(self.asn.to_be_bytes());
        }
        let length = capabilities.len() as u8;
        let fields: [&[u8]; 6] = [
            &[VERSION],
            &u16::try_from(self.asn).unwrap_or(AS_TRANS).to_be_bytes(),
            &self.hold_seconds.to_be_bytes(),
            &self.router_id.octets(),
            &[length + 2, 2, length],
            &capabilities,
        ];
        frame(OPEN, &fields.concat())
    }

    pub(super) fn decode(mut body: Bytes) -> Result<Self, Fault> {
        let open = parse_bgp_open_message(&mut body)
            .map_err(|error| Fault::new(Fault::BAD_OPEN, format!("a malformed OPEN: {error}")))?;
        if open.version != VERSION {
            let cause = format!("the neighbour speaks BGP version {}, not 4", open.version);
            return Err(Fault::new(Fault::BAD_VERSION, cause).with_data(&[0, VERSION]));
        }
        let mut wide_asn = None;
        for parameter in open.opt_params {
            let ParamValue::Capacities(capabilities) = parameter.param_value else {
                let cause = format!("an OPEN with unknown parameter {}", parameter.param_type);
                return Err(Fault::new(Fault::BAD_PARAMETER, cause));
            };
            for capability in capabilities {
                if let CapabilityValue::FourOctetAs(wide) = capability.value {
                    wide_asn = Some(wide.asn);
                }
            }
        }
        Ok(Self {
            asn: wide_asn.unwrap_or(open.asn.into()),
            hold_seconds: open.hold_time,
            router_id: open.bgp_identifier,
            four_byte_asns: wide_asn.is_some(),
        })
    }
}
