//! What weir sends in place of a Resv that it refuses (RFC 2205, section 3.1.8 and appendix B).

use weir_protocol::services::{Replacement, RsvpFrame};
use weir_reservations::rsvp::{ErrorCode, RefusedDescriptor};

use super::datagram::{Datagram, TTL};
use super::message::{self, Descriptor, Message, Object};

/// Says that an earlier reservation is still in place.
const IN_PLACE: u8 = 1;

/// A ResvErr goes back for each refused flow descriptor, and only the others, if any, go on. None
/// if the frame is no Resv.
pub fn refuse(frame: &RsvpFrame, refused: &[RefusedDescriptor]) -> Option<Replacement> {
    let datagram = Datagram::parse(&frame.bytes, frame.ip_offset)?;
    let resv = Message::parse(datagram.payload)?;
    let descriptors = resv.descriptors(resv.style()?)?;
    let (mut admitted, mut back) = (Vec::new(), Vec::new());
    for (index, descriptor) in descriptors.iter().enumerate() {
        match refused.iter().find(|refused| refused.index == index) {
            Some(it) => back.extend(resv_err(&datagram, &resv, descriptor, it.error, it.in_place)),
            None => admitted.push(descriptor),
        }
    }
    let onward = if admitted.is_empty() { None } else { trimmed_resv(&datagram, &resv, &admitted) };
    Some(Replacement { onward, back })
}

/// weir has no address, so it answers in the name of the hop that the Resv was sent to.
fn resv_err(
    datagram: &Datagram,
    resv: &Message,
    descriptor: &Descriptor,
    ErrorCode(code, value): ErrorCode,
    in_place: bool,
) -> Option<Vec<u8>> {
    let (next_hop, interface) = resv.object(message::HOP)?.address_and_word()?;
    let (c_type, node) = match datagram.destination {
        std::net::IpAddr::V4(address) => (1, address.octets().to_vec()),
        std::net::IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    let hop = [&node[..], &interface].concat();
    let flags = if in_place { IN_PLACE } else { 0 };
    let error = [&node[..], &[flags, code], &value.to_be_bytes()].concat();
    let mut objects = vec![
        resv.object(message::SESSION)?,
        Object { class: message::HOP, c_type, body: &hop },
        Object { class: message::ERROR_SPEC, c_type, body: &error },
    ];
    objects.extend(resv.object(message::SCOPE).filter(|_| descriptor.filters.is_empty()));
    objects.push(resv.object(message::STYLE)?);
    objects.extend(descriptor.objects());
    let version_and_flags = message::VERSION << 4;
    let reply = Message { version_and_flags, kind: message::RESV_ERR, send_ttl: TTL, objects };
    datagram.reply(next_hop, &reply.encode()?)
}

/// The Resv with only its `admitted` descriptors, since in the fixed-filter style each stands
/// alone. Withholding them too would let one new sender time out all the others upstream.
fn trimmed_resv(datagram: &Datagram, resv: &Message, admitted: &[&Descriptor]) -> Option<Vec<u8>> {
    let mut objects = resv.objects.clone();
    objects.retain(|object| !matches!(object.class, message::FLOWSPEC | message::FILTER_SPEC));
    let mut last_flowspec = None;
    for object in admitted.iter().flat_map(|descriptor| descriptor.objects()) {
        // A repeated flowspec is left out, so that the message cannot grow.
        if object.class != message::FLOWSPEC
            || last_flowspec.replace(object.body) != Some(object.body)
        {
            objects.push(object);
        }
    }
    datagram.with_payload(&Message { objects, ..*resv }.encode()?)
}
