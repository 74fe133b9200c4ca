//! What a bond's member does ahead of the ingress: it notes each frame's member, and sends
//! link-local frames, such as LACP, round every stage and queue.
//!
//! Each kind of link-local frame has an allowance, so that a flood neither escapes the link's rate
//! nor harms another kind or member. What exceeds it goes through the link like any other frame.

use super::{Ingress, is_pause};
use crate::{
    counters::{DropReason, Event},
    packet::{BURST, Burst, Frames, Handle, Packet, Wire, link_local},
    port::Pacer,
    units::{Nanos, Rate},
};

/// Twice what BFD sends at its fastest, every 3.3 ms.
const ALLOWANCE: Rate = Rate(512_000);
/// An allowance saves up for this long.
const ALLOWANCE_BURST: Nanos = Nanos::from_millis(250);

/// One for each receive queue of a bond's member.
pub struct MemberInput {
    member: u16,
    allowances: [Pacer; link_local::KINDS],
    burst: Burst,
}

impl MemberInput {
    /// `member` is the port's place in the link's `from`.
    pub fn new(member: usize) -> Self {
        let allowances = [Pacer::new(Some(ALLOWANCE)); link_local::KINDS];
        Self { member: member as u16, allowances, burst: Burst::default() }
    }

    /// Takes up to [`BURST`] frames, and returns in their order those that are left for
    /// [`Ingress::process`]. `deliver` is as there. `ingress` must be a bond's.
    pub fn sort<'a, F: Frames>(
        &mut self,
        received: &'a mut [Handle],
        ingress: &mut Ingress,
        now: Nanos,
        frames: &mut F,
        deliver: impl FnOnce(usize, &Burst, &mut F) -> bool,
    ) -> &'a mut [Handle] {
        assert!(received.len() <= BURST);
        let (tables, accounting) = (&*ingress.tables, &mut ingress.scratch.accounting);
        let mut left = 0;
        for index in 0..received.len() {
            let handle = received[index];
            frames.set_member(handle, self.member);
            let (frame, length) = (frames.head(handle), frames.length(handle));
            let passes = link_local::kind(frame, length).is_some_and(|kind| {
                !is_pause(frame)
                    && tables.frame_sizes.allow(frame, length)
                    && self.allows(kind, length, now)
            });
            if passes {
                self.burst.push(Packet { handle, length, ..Packet::NONE });
                accounting.counters.received.count(length);
                accounting.counters.count(Event::LinkLocalPassed);
            } else {
                received[left] = handle;
                left += 1;
            }
        }
        if !self.burst.is_empty() {
            (self.burst.arrived, self.burst.generation) = (now, tables.generation);
            if !deliver(tables.settings.link_local_egress(), &self.burst, frames) {
                for packet in self.burst.packets() {
                    accounting.drop(packet.handle, DropReason::CoreBehind, frames);
                }
                accounting.flush(frames);
            }
            self.burst.clear();
        }
        &mut received[..left]
    }

    fn allows(&mut self, kind: usize, length: u32, now: Nanos) -> bool {
        // Its clock runs ahead by the burst, so that it starts full even at time zero.
        let (allowance, now) = (&mut self.allowances[kind], now + ALLOWANCE_BURST);
        allowance.catch_up(now, ALLOWANCE_BURST);
        let allows = allowance.allows(now);
        if allows {
            allowance.charge(Wire::ETHERNET.cost(length));
        }
        allows
    }
}

impl Ingress {
    /// Counts and drops frames whose way out has no link, so that they take no share of the rate.
    pub fn discard(&mut self, received: &[Handle], frames: &mut impl Frames) {
        let accounting = &mut self.scratch.accounting;
        for &handle in received {
            accounting.counters.received.count(frames.length(handle));
            accounting.drop(handle, DropReason::PortStalled, frames);
        }
        accounting.flush(frames);
    }
}
