//! What one core counts for one link. Received = sent + dropped + queued, always.

mod unparsed;

pub use unparsed::Unparsed;
pub(crate) use unparsed::{Obstacle, UnparsedVolumes};

use crate::units::Nanos;

/// Declares an enum whose variants index an array of counters and name a metric label.
macro_rules! labelled {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

labelled! {
    /// Why a packet was dropped: the stage, then the cause.
    DropReason {
        AdmissionRefused = "admission_refused",
        SubscriberUnknown = "subscriber_unknown",
        MeterExceeded = "meter_exceeded",
        /// Its label's time to live ran out.
        MplsTtl = "mpls_ttl",
        /// Its last label was to be popped, and what lay beneath was not IP.
        MplsPayload = "mpls_payload",
        QueueFull = "queue_full",
        QueueWred = "queue_wred",
        QueueCodel = "queue_codel",
        /// Its flow was over its threshold in a FIFO with headroom.
        QueueThreshold = "queue_threshold",
        /// Its label was above the fair share of CSFQ, or the colour threshold of RFQ.
        QueueFairShare = "queue_fair_share",
        /// Shorter or longer than the outgoing port can send.
        PortFrameSize = "port_frame_size",
        /// Flow control is between neighbours. Passed on, it would stop the router beyond.
        PortPauseFrame = "port_pause_frame",
        PortStalled = "port_stalled",
        /// A transmitting core was too far behind to take the packet.
        CoreBehind = "core_behind",
        Shutdown = "shutdown",
        /// A later TCP acknowledgement said all that it did.
        QueueAckFilter = "queue_ack_filter",
        /// Its flow waits for a place, and the trickle had no room for it.
        AdmissionDeferred = "admission_deferred",
        /// New flows together offered more than the protected ones could spare.
        AdmissionCrowd = "admission_crowd",
        /// Its sequenced wire was changing queues, and it would have overtaken the old one.
        SequenceMoved = "sequence_moved",
        /// Its member of a bond was full while another had room.
        MemberFull = "member_full",
    }
}

labelled! {
    /// What happened to a packet or a flow, short of a drop.
    Event {
        FlowProtected = "flow_protected",
        FlowDiverted = "flow_diverted",
        PacketDiverted = "packet_diverted",
        /// Let through, but not protected: the list had no room.
        FlowListFull = "flow_list_full",
        /// In `observe` mode, a flow that `enforce` would have refused.
        FlowWouldBeRefused = "flow_would_be_refused",
        ControlExempted = "control_exempted",
        UnknownAddress = "unknown_address",
        DscpMarked = "dscp_marked",
        DscpCleared = "dscp_cleared",
        EcnMarked = "ecn_marked",
        /// An edge received a frame that had a core-stateless label, and covered it with its own.
        LabelDistrusted = "label_distrusted",
        /// A core or an egress received a frame without a label of its scheduler's kind.
        LabelMissing = "label_missing",
        /// A packet of a reserved flow kept within its token bucket, or went on as best effort.
        ReservationUsed = "reservation_used",
        ReservationExceeded = "reservation_exceeded",
        /// A flow began to wait for a place, or got one after waiting.
        FlowDeferred = "flow_deferred",
        FlowPromoted = "flow_promoted",
        /// A frame of a bond's member, such as LACP, went round the link's stages and queues.
        LinkLocalPassed = "link_local_passed",
    }
}

labelled! {
    /// Whether a packet had priority, or waited among the backlogged flows.
    Lane {
        Priority = "priority",
        Backlogged = "backlogged",
    }
}

labelled! {
    /// A meter's verdict.
    Colour {
        Green = "green",
        Yellow = "yellow",
        Red = "red",
    }
}

/// Packets and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub packets: u64,
    pub bytes: u64,
}

impl Volume {
    #[inline]
    pub fn add(&mut self, other: Self) {
        self.packets = self.packets.wrapping_add(other.packets);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }

    #[inline]
    pub(crate) fn count(&mut self, bytes: u32) {
        self.add(Self { packets: 1, bytes: bytes.into() });
    }
}

/// A histogram of queueing delays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delays {
    counts: [u64; Self::BOUNDS.len() + 1],
    total: u128,
}

impl Delays {
    /// Each is at least twice the last, so that no power of two holds more than one.
    const BOUNDS: [u64; 17] = {
        let mut bounds = [0; 17];
        let mut index = 0;
        while index < bounds.len() {
            bounds[index] = [10_000, 25_000, 50_000][index % 3] * 10u64.pow(index as u32 / 3);
            index += 1;
        }
        bounds
    };

    /// For each power of two, how many bounds lie below it.
    const BELOW: [u8; 64] = {
        let mut below = [0; 64];
        let mut index = 0;
        while index < Self::BOUNDS.len() {
            let mut power = Self::BOUNDS[index].ilog2() as usize + 1;
            while power < 64 {
                below[power] += 1;
                power += 1;
            }
            index += 1;
        }
        below
    };

    /// For each power of two, the first bound that does not lie below it.
    const NEXT_BOUND: [u64; 64] = {
        let (mut bounds, mut power) = ([u64::MAX; 64], 0);
        while (Self::BELOW[power] as usize) < Self::BOUNDS.len() {
            bounds[power] = Self::BOUNDS[Self::BELOW[power] as usize];
            power += 1;
        }
        bounds
    };

    #[inline]
    pub(crate) fn record(&mut self, delay: Nanos) {
        let below = usize::from(Self::BELOW[(delay.0 | 1).ilog2() as usize]);
        let above = delay.0 > Self::NEXT_BOUND[(delay.0 | 1).ilog2() as usize];
        self.counts[below + usize::from(above)] += 1;
        self.total += u128::from(delay.0);
    }

    /// Records several packets at once. `longer_than` counts those that waited longer than a bound.
    /// The search starts at the bucket `likely`, and returns the lowest that got a packet, for the
    /// next call to start at.
    #[inline(always)]
    pub(crate) fn record_many(
        &mut self,
        (packets, total): (u32, Nanos),
        likely: usize,
        longer_than: impl Fn(Nanos) -> u32,
    ) -> usize {
        self.total += u128::from(total.0);
        let beyond =
            |bucket| Self::BOUNDS.get(bucket).map_or(0, |&bound| longer_than(Nanos(bound)));
        let mut count = |bucket: usize, packets: u32| self.counts[bucket] += u64::from(packets);
        let (mut bucket, beyond_likely) = (likely, beyond(likely));
        let (mut lowest, mut counted) = (likely, beyond_likely);
        while counted < packets {
            let more = if bucket == 0 { packets } else { beyond(bucket - 1) };
            count(bucket, more - counted);
            (counted, lowest, bucket) = (more, bucket, bucket.saturating_sub(1));
        }
        (bucket, counted) = (likely, beyond_likely);
        while counted > 0 {
            bucket += 1;
            let fewer = beyond(bucket);
            count(bucket, counted - fewer);
            lowest = if counted == packets { bucket } else { lowest };
            counted = fewer;
        }
        lowest
    }

    /// Records packets that were sent without waiting.
    #[inline]
    pub(crate) fn record_none(&mut self, packets: u64) {
        self.counts[0] += packets;
    }

    /// Each upper bound, with the packets that waited no longer than that.
    pub fn buckets(&self) -> impl Iterator<Item = (Nanos, u64)> {
        Self::BOUNDS.into_iter().zip(self.counts).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((Nanos(bound), *sum))
        })
    }

    pub fn packets(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn total_seconds(&self) -> f64 {
        self.total as f64 / 1e9
    }
}

/// What one ingress or egress has counted. [`Self::merge`] adds them up for a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub(crate) received: Volume,
    pub(crate) sent: Volume,
    dropped: [u64; DropReason::ALL.len()],
    events: [u64; Event::ALL.len()],
    pub(crate) delays: [Delays; Lane::ALL.len()],
}

impl Counters {
    pub fn received(&self) -> Volume {
        self.received
    }

    pub fn sent(&self) -> Volume {
        self.sent
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize]
    }

    pub fn all_dropped(&self) -> u64 {
        self.dropped.iter().fold(0, |sum, &count| sum.wrapping_add(count))
    }

    pub fn events(&self, event: Event) -> u64 {
        self.events[event as usize]
    }

    pub fn delays(&self, lane: Lane) -> &Delays {
        &self.delays[lane as usize]
    }

    /// The packets inside weir. It holds for a whole link's counters, if the egresses were read
    /// before the ingresses.
    pub fn queued(&self) -> u64 {
        self.received.packets.wrapping_sub(self.sent.packets).wrapping_sub(self.all_dropped())
    }

    pub fn merge(&mut self, other: &Self) {
        fn add(ours: &mut [u64], theirs: &[u64]) {
            ours.iter_mut()
                .zip(theirs)
                .for_each(|(ours, &theirs)| *ours = ours.wrapping_add(theirs));
        }
        self.received.add(other.received);
        self.sent.add(other.sent);
        add(&mut self.dropped, &other.dropped);
        add(&mut self.events, &other.events);
        for (ours, theirs) in self.delays.iter_mut().zip(&other.delays) {
            add(&mut ours.counts, &theirs.counts);
            ours.total += theirs.total;
        }
    }

    #[inline]
    pub(crate) fn count_drops(&mut self, reason: DropReason, packets: u64) {
        let count = &mut self.dropped[reason as usize];
        *count = count.wrapping_add(packets);
    }

    #[inline]
    pub(crate) fn count(&mut self, event: Event) {
        let count = &mut self.events[event as usize];
        *count = count.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delay_falls_in_the_first_bucket_that_holds_it() {
        let edges = Delays::BOUNDS.into_iter().flat_map(|bound| [bound - 1, bound, bound + 1]);
        for delay in edges.chain((0..64).map(|power| 1 << power)).chain([0, u64::MAX]) {
            let mut delays = Delays::default();
            delays.record(Nanos(delay));
            for (bound, packets) in delays.buckets() {
                assert_eq!(packets, u64::from(delay <= bound.0), "{delay} ns, bucket {bound}");
            }
        }
    }

    #[test]
    fn the_balance_holds_when_counters_wrap() {
        let mut counters = Counters::default();
        counters.received.packets = u64::MAX - 1;
        counters.sent.packets = u64::MAX - 1;
        (0..5).for_each(|_| counters.received.count(60));
        counters.sent.count(60);
        counters.count_drops(DropReason::QueueFull, 1);
        assert_eq!(counters.queued(), 3);
    }
}
