//! The demonstration's flows, and when each sends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use weir_pipeline::{Datagram, FlowKey, Nanos, Rate};

/// The crowd's flows start one after another, from the first of these times to the second.
pub(super) const CROWD_ARRIVES: (Nanos, Nanos) = (Nanos::from_secs(3), Nanos::from_secs(5));
pub(super) const LATE_CALLS_ARRIVE: (Nanos, Nanos) = (Nanos::from_secs(6), Nanos::from_secs(8));
pub(super) const DURATION: Nanos = Nanos::from_secs(13);

const LATE: Nanos = Nanos::from_millis(1);

/// A frame ends with its flow's number and the time at which it was sent.
const STAMP_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Voice,
    Bulk,
    Flood,
    Crowd,
    LateVoice,
}

impl Kind {
    pub(super) fn is_voice(self) -> bool {
        matches!(self, Self::Voice | Self::LateVoice)
    }
}

/// The kind, how many flows there are, and each one's rate and frame length.
pub(super) const MIX: [(Kind, u64, Rate, usize); 5] = [
    // G.711 in 20 ms packets.
    (Kind::Voice, 20, Rate(85_600), 214),
    (Kind::Bulk, 8, Rate(20_000_000), 1514),
    (Kind::Flood, 1, Rate(200_000_000), 1514),
    (Kind::Crowd, 60, Rate(8_000_000), 1514),
    (Kind::LateVoice, 10, Rate(85_600), 214),
];

pub(super) struct Flow {
    pub(super) kind: Kind,
    frame: Vec<u8>,
    gap: Nanos,
}

pub(super) struct Traffic {
    pub(super) flows: Vec<Flow>,
    due: BinaryHeap<Reverse<(Nanos, usize)>>,
    random: fastrand::Rng,
}

impl Traffic {
    pub(super) fn new() -> Self {
        let mut traffic =
            Self { flows: Vec::new(), due: BinaryHeap::new(), random: fastrand::Rng::with_seed(1) };
        for (kind, count, rate, length) in MIX {
            for nth in 0..count {
                let (number, gap) = (traffic.flows.len(), rate.time_for(length as u64));
                let end = |network| {
                    SocketAddr::from((Ipv4Addr::new(198, network, 0, number as u8), 20_000))
                };
                let (first, last) = match kind {
                    Kind::Crowd => CROWD_ARRIVES,
                    Kind::LateVoice => LATE_CALLS_ARRIVE,
                    _ => (Nanos::ZERO, gap),
                };
                traffic.due.push(Reverse((first + Nanos((last - first).0 * nth / count), number)));
                traffic.flows.push(Flow {
                    kind,
                    frame: Datagram::udp(end(18), end(19)).frame(length),
                    gap,
                });
            }
        }
        traffic
    }

    /// The next frame that is due by `now`, with its flow's number.
    pub(super) fn next_due(&mut self, now: Nanos) -> Option<(usize, &[u8])> {
        let mut first = self.due.peek_mut().filter(|first| first.0.0 <= now.min(DURATION))?;
        let Reverse((due, number)) = *first;
        let flow = &mut self.flows[number];
        // Flows in step would fill a FIFO's free places in a fixed order.
        let jitter =
            if flow.kind.is_voice() { flow.gap.0 / 2 } else { self.random.u64(..=flow.gap.0) };
        // Time in which this thread was kept from its CPU is not made up in a burst.
        *first = Reverse((due.max(now - LATE) + Nanos(flow.gap.0 / 2 + jitter), number));
        let stamp = u128::from(now.0) << 64 | number as u128;
        *flow.frame.last_chunk_mut::<STAMP_BYTES>()? = stamp.to_be_bytes();
        Some((number, &flow.frame))
    }
}

/// The number of the flow that has this key.
pub(super) fn number_of(key: &FlowKey) -> Option<usize> {
    let (IpAddr::V4(source), _) = key.addresses()? else { return None };
    Some(source.octets()[3].into())
}

/// A frame's flow, and when it was sent.
pub(super) fn read_stamp(frame: &[u8]) -> Option<(usize, Nanos)> {
    let stamp = u128::from_be_bytes(*frame.last_chunk::<STAMP_BYTES>()?);
    Some((stamp as u32 as usize, Nanos((stamp >> 64) as u64)))
}
