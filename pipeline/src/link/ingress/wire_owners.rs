//! Chooses the one slot in which all frames of a sequenced wire wait, on a link with subscribers.
//! Later fragments and ARP show no address, and would otherwise overtake the rest.
//!
//! A wire belongs to the subscriber whose addresses it carries. If it carries several subscribers',
//! it can follow none of their plans, and waits with the frames that have no IP. When a wire moves
//! to another slot, its frames are dropped until those in the old one should have left.
//!
//! The method is weir's own.

use crate::{
    packet::{FlowId, Sequence},
    subscriber::plans::{
        FIRST_SUBSCRIBER, FIRST_UNKNOWN, MIN_BUFFER, Plans, UNKNOWN_ADDRESS,
        built_in::{MULTICAST, NOT_IP},
    },
    table::{NIL, four_ways::WAYS},
    units::{Nanos, Rate},
};

const SETS: usize = 4096;

/// How long a silent wire is remembered, and a subscriber who was seen on one.
const MEMORY: Nanos = Nanos::from_secs(60);

/// The egress may serve a queue this much later than its rate alone would.
const SLACK: Nanos = Nanos::from_millis(2);

#[derive(Clone, Copy)]
struct Wire {
    id: FlowId,
    expires: Nanos,
    /// Where its frames wait, or [`NIL`] before the first.
    slot: u32,
    /// The last that was seen on it, or [`NIL`].
    subscriber: u32,
    /// Until then, another subscriber on it makes two.
    claimed_until: Nanos,
    shared_until: Nanos,
    /// When `slot` will have sent all its frames, if it sends at its ceiling.
    busy_until: Nanos,
    /// From when no frame of it is left to overtake.
    may_move_at: Nanos,
}

impl Wire {
    const UNUSED: Self = Self {
        id: FlowId(0),
        expires: Nanos::ZERO,
        slot: NIL,
        subscriber: NIL,
        claimed_until: Nanos::ZERO,
        shared_until: Nanos::ZERO,
        busy_until: Nanos::ZERO,
        may_move_at: Nanos::ZERO,
    };

    fn see(&mut self, subscriber: u32, is_session: bool, now: Nanos) {
        if subscriber != self.subscriber && now < self.claimed_until {
            // A forged address must not free a session of its plan.
            if is_session {
                return;
            }
            self.shared_until = now + MEMORY;
        }
        (self.subscriber, self.claimed_until) = (subscriber, now + MEMORY);
    }

    fn charge(&mut self, cost: u32, rate: Rate, buffer: Nanos, now: Nanos) {
        let longest_wait = buffer.max(rate.time_for(MIN_BUFFER));
        let leaves = self.busy_until.clamp(now, now + longest_wait);
        self.may_move_at = if leaves > now { leaves + SLACK } else { now };
        self.busy_until = leaves + rate.time_for(cost.into());
    }
}

pub(super) enum Owner {
    Slot(u32),
    /// It waits outside every plan.
    Shared,
    /// The frame must be dropped.
    Moving,
}

/// A frame of a sequenced wire.
pub(super) struct Numbered {
    pub(super) sequence: Sequence,
    /// The keyed hashes of the sequence's two names.
    pub(super) wire: FlowId,
    pub(super) bundle: FlowId,
    /// What the frame would get by itself.
    pub(super) slot: u32,
    pub(super) length: u32,
}

/// An entry in use is never evicted. A wire that finds no room is taken to be shared, and a
/// session's frames each go by their own address.
pub(super) struct WireOwners {
    sets: Box<[[Wire; WAYS]]>,
    /// The plans' `address_moves` when the wires were given their subscribers.
    generations: Box<[u32]>,
}

pub(super) fn is_subscriber(slot: u32) -> bool {
    (FIRST_SUBSCRIBER..UNKNOWN_ADDRESS).contains(&slot)
}

/// A wire of no subscriber keeps the slot with the highest claim that any of its frames has had.
fn claim(slot: u32, plans: &Plans) -> u8 {
    match slot {
        NIL => 0,
        NOT_IP => 1,
        MULTICAST => 3,
        UNKNOWN_ADDRESS.. if !plans.drops_unknown => 4,
        FIRST_UNKNOWN.. => 0,
        _ => 2,
    }
}

impl WireOwners {
    /// One that is not `wanted` has a single set.
    pub(super) fn new(wanted: bool) -> Self {
        let sets = if wanted { SETS } else { 1 };
        Self { sets: vec![[Wire::UNUSED; WAYS]; sets].into(), generations: vec![0; sets].into() }
    }

    /// Takes `next`'s memory if that is larger.
    pub(super) fn reconfigure(&mut self, next: &mut Self) {
        if next.sets.len() > self.sets.len() {
            std::mem::swap(self, next);
        }
    }

    pub(super) fn owner(
        &mut self,
        frame: &Numbered,
        (plans, generation): (&Plans, u32),
        now: Nanos,
    ) -> Owner {
        let of_bundle = self.subscriber_of_bundle(frame, generation, now);
        let Some(wire) = self.entry(frame.wire, generation, now) else {
            return match frame.sequence.is_session {
                true => Owner::Slot(frame.slot),
                false => Owner::Shared,
            };
        };
        // A reload may have removed them.
        if plans.subscribers.index(wire.subscriber).is_none() {
            (wire.subscriber, wire.claimed_until) = (NIL, Nanos::ZERO);
        }
        if is_subscriber(frame.slot) {
            wire.see(frame.slot, frame.sequence.is_session, now);
        } else if wire.subscriber == NIL {
            wire.subscriber = of_bundle;
        }
        let is_shared = now < wire.shared_until;
        let slot = match wire.slot {
            _ if is_shared => NOT_IP,
            _ if plans.subscribers.index(wire.subscriber).is_some() => wire.subscriber,
            slot if claim(slot, plans) >= claim(frame.slot, plans) => slot,
            _ => frame.slot,
        };
        if slot != wire.slot {
            if now < wire.may_move_at {
                return Owner::Moving;
            }
            (wire.slot, wire.busy_until) = (slot, now);
        }
        let plan = if slot < UNKNOWN_ADDRESS { slot } else { FIRST_UNKNOWN };
        if let Some(ceiling) = plans.subscribers.plans[plan as usize].ceiling() {
            wire.charge(plans.rules.wire.cost(frame.length), ceiling, plans.rules.buffer, now);
        }
        if is_shared { Owner::Shared } else { Owner::Slot(slot) }
    }

    /// One link of a bundle may carry nothing but later fragments.
    fn subscriber_of_bundle(&mut self, frame: &Numbered, generation: u32, now: Nanos) -> u32 {
        if frame.bundle == frame.wire {
            return NIL;
        }
        let Some(bundle) = self.entry(frame.bundle, generation, now) else { return NIL };
        if is_subscriber(frame.slot) {
            bundle.subscriber = frame.slot;
        }
        bundle.subscriber
    }

    fn entry(&mut self, id: FlowId, generation: u32, now: Nanos) -> Option<&mut Wire> {
        let position = id.0 as usize % self.sets.len();
        let set = &mut self.sets[position];
        if std::mem::replace(&mut self.generations[position], generation) != generation {
            // An address that a reload gave to someone else is not a second subscriber.
            set.iter_mut().for_each(|wire| wire.claimed_until = Nanos::ZERO);
        }
        let known = set.iter().position(|wire| wire.id == id && now < wire.expires);
        let wire = &mut set[known.or_else(|| set.iter().position(|wire| wire.expires <= now))?];
        if known.is_none() {
            *wire = Wire { id, ..Wire::UNUSED };
        }
        wire.expires = now + MEMORY;
        Some(wire)
    }
}
