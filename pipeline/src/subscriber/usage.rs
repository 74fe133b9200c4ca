//! What is counted for each site and subscriber.
//!
//! To add a counter, add a line to the list at the end of this file, and call `Tree::count` where
//! the thing happens. Its storage, its sum over shards and [`Usage::COUNTERS`] follow from the
//! list.

use crate::{counters::Volume, units::Nanos};

/// Describes one counter of [`Usage`], for code that shows them all.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct UsageCounter {
    /// Its field in JSON. Its metric's name ends in this and `_total`.
    pub name: &'static str,
    /// Its metric's help text.
    pub help: &'static str,
    pub get: fn(&Usage) -> u64,
}

/// Declares [`Usage`] and [`ColdCounters`] with the listed counters. The fields that are written
/// out here change with most packets, so the tree keeps those in its hot cache lines.
macro_rules! usage_counters {
    ($($name:ident: $help:literal,)*) => {
        /// What a site or a subscriber has done since the start.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Usage {
            pub sent: Volume,
            pub dropped_packets: u64,
            $(#[doc = $help] pub $name: u64,)*
            /// The queueing delays of the sent packets, added up.
            pub total_delay: Nanos,
            /// Zero for a site.
            pub queued_packets: u64,
        }

        impl Usage {
            /// Every field but `total_delay`, which is a time, and `queued_packets`, which can
            /// fall.
            pub const COUNTERS: &[UsageCounter] = &[
                UsageCounter {
                    name: "sent_packets",
                    help: "Packets sent.",
                    get: |usage| usage.sent.packets,
                },
                UsageCounter {
                    name: "sent_bytes",
                    help: "Bytes sent.",
                    get: |usage| usage.sent.bytes,
                },
                UsageCounter {
                    name: "dropped_packets",
                    help: "Packets dropped from the queue.",
                    get: |usage| usage.dropped_packets,
                },
                $(UsageCounter { name: stringify!($name), help: $help, get: |usage| usage.$name },)*
            ];

            /// Adds what another shard has counted for the same site or subscriber.
            pub fn merge(&mut self, other: &Self) {
                self.sent.add(other.sent);
                self.dropped_packets += other.dropped_packets;
                $(self.$name += other.$name;)*
                self.total_delay += other.total_delay;
                self.queued_packets += other.queued_packets;
            }
        }

        /// The listed counters, as a shard stores them for one site or subscriber.
        #[derive(Clone, Copy, Default)]
        pub(super) struct ColdCounters {
            $(pub(super) $name: u64,)*
        }

        impl ColdCounters {
            /// The other fields are zero.
            pub(super) fn usage(&self) -> Usage {
                Usage { $($name: self.$name,)* ..Usage::default() }
            }
        }
    };
}

usage_counters! {
    marked_packets: "Packets marked with ECN.",
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[allow(clippy::needless_update, reason = "the list of counters can grow")]
    fn each_counter_reads_its_own_field_and_shards_add_up() {
        let shard = Usage {
            sent: Volume { packets: 1, bytes: 2 },
            dropped_packets: 3,
            marked_packets: 4,
            total_delay: Nanos(5),
            queued_packets: 6,
            ..ColdCounters::default().usage()
        };
        let mut sum = shard;
        sum.merge(&shard);
        let read = Usage::COUNTERS.iter().map(|counter| (counter.name, (counter.get)(&sum)));
        assert_eq!(
            Vec::from_iter(read.take(4)),
            [("sent_packets", 2), ("sent_bytes", 4), ("dropped_packets", 6), ("marked_packets", 8)]
        );
        assert_eq!((sum.total_delay, sum.queued_packets), (Nanos(10), 12));
    }
}
