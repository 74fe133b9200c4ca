//! Decodes the RSVP frames that the forwarder has taken off the wire (RFC 2205), and encodes its
//! refusals. The state is all in the forwarder, so none is lost with this process.

mod datagram;
mod intserv;
mod message;
mod refusal;
#[cfg(test)]
mod tests;

use weir_protocol::services::{RsvpFrame, RsvpReply, RsvpRequest};
use weir_reservations::rsvp::{self, Body, FlowDescriptor};

use datagram::Datagram;
use intserv::SpecError;
use message::{Descriptor, Message};
pub use refusal::refuse;

pub(crate) fn answer(request: RsvpRequest) -> RsvpReply {
    match request {
        RsvpRequest::Decode(frames) => RsvpReply::Decoded(frames.iter().map(decode).collect()),
        RsvpRequest::Refuse(frame, refused) => RsvpReply::Refused(refuse(&frame, &refused)),
    }
}

pub fn decode(frame: &RsvpFrame) -> rsvp::Message {
    let datagram = Datagram::parse(&frame.bytes, frame.ip_offset);
    let parsed = datagram.and_then(|datagram| Some((Message::parse(datagram.payload)?, datagram)));
    let Some((message, datagram)) = parsed else { return rsvp::Message::default() };
    let filters = message.objects.iter().filter(|object| object.class == message::FILTER_SPEC);
    rsvp::Message {
        is_upstream: matches!(message.kind, message::RESV | message::RESV_TEAR | message::PATH_ERR),
        session: message.session(),
        filters: filters.count().try_into().unwrap_or(u16::MAX),
        body: body(&message, &datagram),
    }
}

fn body(message: &Message, datagram: &Datagram) -> Option<Body> {
    let sender = || message.object(message::SENDER_TEMPLATE)?.sender();
    let hops = || Some((message.hop()?, datagram.destination));
    let descriptors = || Some(message.descriptors(message.style()?)?.into_iter());
    Some(match message.kind {
        message::PATH => Body::Path {
            sender: sender()?,
            hop: message.hop()?,
            tspec: intserv::sender_tspec(message.object(message::SENDER_TSPEC)?.intserv()?).ok()?,
            refresh: message.refresh_period()?,
        },
        message::PATH_TEAR => Body::PathTear { sender: sender()?, hop: message.hop()? },
        message::RESV => Body::Resv {
            hops: hops()?,
            style: message.style()?,
            refresh: message.refresh_period()?,
            descriptors: descriptors()?.map(flow_descriptor).collect::<Option<_>>()?,
        },
        message::RESV_TEAR => Body::ResvTear {
            hops: hops()?,
            style: message.style()?,
            senders: descriptors()?.map(|descriptor| descriptor.senders).collect(),
        },
        message::PATH_ERR | message::RESV_ERR => Body::Error,
        _ => return None,
    })
}

fn flow_descriptor(descriptor: Descriptor) -> Option<FlowDescriptor> {
    let flowspec = match intserv::flowspec(descriptor.flowspec?.intserv()?) {
        Ok(flowspec) => Some(flowspec),
        Err(SpecError::BadValue) => None,
        Err(SpecError::Unknown) => return None,
    };
    Some(FlowDescriptor { flowspec, senders: descriptor.senders })
}
