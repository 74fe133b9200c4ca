//! Drops a queued TCP acknowledgement that later ones have made needless. Two must be needless
//! before the older goes, so the sender still gets enough to keep its ACK clock running.
//!
//! Source: Høiland-Jørgensen, Täht and Morton, "Piece of CAKE", section III-D.

use super::descriptors::{Descriptor, Descriptors, PacketQueue};
use crate::packet::{Frames, Packet, tcp_ack::TcpAck};

/// While the filter works, a flow has only a few acknowledgements queued.
const MAX_EXAMINED: usize = 16;

/// IPv6's header and TCP's longest. A longer packet has data, so its frame need not be read.
const LONGEST_PURE_ACK: u32 = 40 + 60;

/// Takes out of `queue` the acknowledgement that `arrival` displaces, if there is one.
#[inline(never)]
pub(super) fn displace(
    arrival: &Packet,
    queue: &mut PacketQueue,
    store: &mut Descriptors,
    frames: &dyn Frames,
) -> Option<Descriptor> {
    let parse = |packet: &Packet| TcpAck::parse(frames.head(packet.handle), packet.ip_offset);
    let newest = parse(arrival)?;
    let mut needless =
        queue.iter(store).take(MAX_EXAMINED).enumerate().filter_map(|(nth, held)| {
            let packet = held.packet();
            let may_be_pure = packet.length <= u32::from(packet.ip_offset) + LONGEST_PURE_ACK;
            let older = may_be_pure.then(|| parse(&packet))??;
            newest.supersedes(&older).then_some((nth, older))
        });
    // Drop only an ACK whose successor has the same ECN flags, since a change in them is a signal.
    let mut candidate = needless.next()?;
    let (nth, _) = needless.find_map(|next| {
        let older = std::mem::replace(&mut candidate, next);
        older.1.same_ecn_flags(&next.1).then_some(older)
    })?;
    drop(needless);
    queue.remove(nth, store)
}
