//! From the `buffer` key to a limit on a queue.

use crate::{
    packet::{FULL_FRAME, Wire},
    units::{Backlog, Depth, Nanos, Rate},
};

const DEFAULT_BUFFER: Nanos = Nanos::from_millis(50);
const MIN_DEFAULT_BUFFER: u64 = 64 * FULL_FRAME as u64;

/// Without a rate, packets wait only for a slow port or for their subscribers' plans.
pub(super) const UNSHAPED_PACKETS: u32 = 4096;
const UNSHAPED_SUBSCRIBER_PACKETS: u32 = 65_536;

/// Every packet holds a whole mbuf, however short it is. So a buffer given as a time or a size
/// also holds no more packets than it would of this size, unless that is very few.
const TYPICAL_PACKET: u64 = 512;
const FEW_PACKETS: u64 = 16_384;

const MIN_PART_PACKETS: u32 = 256;

pub(crate) const MAX_BUFFER: Backlog = Backlog { packets: 1 << 22, bytes: 1 << 31 };

/// Shards and classes divide a buffer, but none is left too little to work with.
pub(super) fn part(whole: Backlog, parts: usize) -> Backlog {
    Backlog {
        packets: (whole.packets / parts as u32).max(MIN_PART_PACKETS).min(whole.packets),
        bytes: (whole.bytes / parts as u64).max(MIN_DEFAULT_BUFFER).min(whole.bytes),
    }
}

pub(super) fn limit(
    buffer: Option<Depth>,
    rate: Option<Rate>,
    wire: Wire,
    has_subscribers: bool,
) -> Result<Backlog, String> {
    let asked = match (buffer, rate) {
        (Some(depth), rate) => depth.limit(rate)?,
        (None, Some(rate)) => {
            let bytes = rate.bytes_in(DEFAULT_BUFFER).0.max(MIN_DEFAULT_BUFFER);
            Backlog { packets: u32::MAX, bytes }
        }
        (None, None) if has_subscribers => {
            Backlog { packets: UNSHAPED_SUBSCRIBER_PACKETS, bytes: u64::MAX }
        }
        (None, None) => Backlog { packets: UNSHAPED_PACKETS, bytes: u64::MAX },
    };
    if asked.packets == 0 || asked.bytes == 0 {
        return Err("`buffer` must be above zero".into());
    }
    let bytes = asked.bytes.min(MAX_BUFFER.bytes);
    if asked.bytes == u64::MAX {
        return match asked.packets {
            packets if packets <= MAX_BUFFER.packets => Ok(Backlog { packets, bytes }),
            _ => Err(format!("`buffer` is more than {} packets, the limit", MAX_BUFFER.packets)),
        };
    }
    let of_shortest = bytes.div_ceil(wire.cost(0).into());
    let most = (bytes / TYPICAL_PACKET).max(FEW_PACKETS);
    // Subscribers add bytes of their own to a default buffer.
    let packets = if buffer.is_none() && has_subscribers { most } else { of_shortest.min(most) };
    Ok(Backlog { packets: packets as u32, bytes })
}
