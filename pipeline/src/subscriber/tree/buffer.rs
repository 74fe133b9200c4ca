//! Decides whether an arrival may be queued, by dynamic thresholds. A subscriber may hold a
//! multiple of what is free of the link's buffer, and a flow a multiple of what is free of its
//! subscriber's. So the longest queues lose their arrivals, short ones find room, and no queued
//! packet has to be fetched and dropped.
//!
//! Source: Choudhury and Hahne, "Dynamic Queue Length Thresholds for Shared-Memory Packet
//! Switches".

use crate::{
    subscriber::home::{Home, descriptors::PacketQueue},
    units::Backlog,
};

/// With these, a lone subscriber can fill four fifths of a buffer and a lone flow eight ninths.
const SUBSCRIBER_MULTIPLE: i64 = 4;
const FLOW_MULTIPLE: i64 = 8;

/// Among thousands of long queues the thresholds alone would leave next to nothing free. So a queue
/// must also leave free this many times its own length, up to the link's buffer divided by this.
const RESERVE: i64 = 16;

/// However small a subscriber's buffer, so many flows may each have a packet in it. A flow that
/// could queue nothing would count as new, and get priority, with every packet.
const FLOWS_WITH_A_PACKET: u32 = 1024;

const SHORTEST_IP_FRAME: i64 = 34;

/// `held` is what all the link's queues hold of its `limit`.
#[inline(always)]
pub(super) fn has_room(
    size: u32,
    flow: &PacketQueue,
    home: &Home,
    held: Backlog,
    limit: Backlog,
) -> bool {
    let free_packets = i64::from(limit.packets) - i64::from(held.packets);
    let free_bytes = limit.bytes as i64 - held.bytes as i64;
    let (packets, bytes) = (i64::from(home.packets), i64::from(home.bytes));
    if flow.is_empty() {
        return (packets < 2 * SUBSCRIBER_MULTIPLE * free_packets)
            & (bytes < 2 * SUBSCRIBER_MULTIPLE * free_bytes)
            & ((home.packets < FLOWS_WITH_A_PACKET) | (home.bytes < 2 * home.limit));
    }
    let most = |free: i64, own: i64, limit: i64| {
        SUBSCRIBER_MULTIPLE * (free - (own * RESERVE).min(limit / RESERVE))
    };
    let most_packets = most(free_packets, packets, limit.packets.into());
    let most_bytes = most(free_bytes, bytes, limit.bytes as i64);
    let most_bytes = most_bytes.min(home.limit.into()) - i64::from(size);
    (i64::from(flow.packets) <= FLOW_MULTIPLE * (most_packets - packets))
        & (i64::from(flow.bytes) <= FLOW_MULTIPLE * (most_bytes - bytes))
}

/// A home that holds fewer bytes than this has room as far as the link goes, throughout the next
/// burst.
#[inline]
pub(super) fn ample(held: Backlog, burst: Backlog, limit: Backlog) -> u32 {
    let ample = |limit: i64, held: i64| SUBSCRIBER_MULTIPLE * (limit - limit / RESERVE - held) / 2;
    let packets = ample(limit.packets.into(), (held.packets + burst.packets).into());
    let bytes = ample(limit.bytes as i64, (held.bytes + 2 * burst.bytes) as i64);
    bytes.min(packets * SHORTEST_IP_FRAME).clamp(0, u32::MAX.into()) as u32
}

/// A quick test that spares most arrivals [`has_room`]. `ample` is from [`ample`].
#[inline(always)]
pub(super) fn surely_has_room(home: &Home, ample: u32) -> bool {
    home.bytes < ample && home.bytes < home.limit / 2
}
