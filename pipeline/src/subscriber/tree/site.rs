//! A site, or the link: a pacer, and the requests that wait while it is out of credit.
//!
//! Requests are served in the order of their tags. A tag is the virtual time at which the account's
//! fair rate will have paid its debt, so equal accounts are served round robin.
//!
//! On a link of several shards, each has a copy of the site. The copies add up their charges in one
//! shared clock, and a shard whose tags are ahead of another's sends only when credit is spare.
//!
//! Source: Goyal, Vin and Cheng, "Start-time Fair Queueing".

use std::sync::Arc;

use super::{
    VISIT,
    account::{ShareAccount, bytes_per_nano},
    fair_rate::{Demand, FairRate},
    group::SiteGroup,
    last_tags::{LastTag, LastTags},
    record::{idle_credit, lag},
};
use crate::{
    counters::Volume,
    packet::FULL_FRAME,
    port::Pacer,
    shard::{Replica, SPARE, SharedShaper},
    subscriber::{
        plans::members::Plan,
        usage::{ColdCounters, Usage},
    },
    table::tag_queue::{TagLinks, TagQueue},
    units::{ByteTime, Nanos, Rate},
};

/// Stands in for the ceiling of a site that has none.
const UNLIMITED: Rate = Rate(1_000_000_000_000);

/// A debt takes at most this long to pay, whatever the fair rate was thought to be.
const LONGEST_WAIT: f32 = 60e9;

/// A shard tells the others of its charges once they come to a visit's bytes divided by this.
const UNSHARED_PART: u32 = 8;

/// How far a shard's tags may lead another's, so that they need not alternate at every request.
const LEAD: u64 = VISIT.0 / 2;

/// A request that owes nothing gets a tag this far before virtual time, so that it goes first.
const HEAD_START: u64 = LEAD / 2;

/// Each such request advances virtual time by its bytes' time divided by this. So even a stream of
/// them, as when the fair rate is overestimated, starves nobody.
const FRESH_PART: u32 = 16;

/// An account or a shard that falls behind, as when its core stalls, may make up at most this much.
const MAX_OWED: u64 = 8 * LEAD;

/// Counters beyond the first take whole pairs of cache lines, so that a [`Site`] keeps an odd
/// number.
const COUNTER_PADDING: usize = {
    let more = size_of::<ColdCounters>() / size_of::<u64>() - 1;
    more.next_multiple_of(16) - more
};

/// A packet that goes straight through needs only the first cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct Site {
    pub(super) clock: Pacer,
    pub(super) sent: Volume,
    pub(super) parent: u32,
    /// How much unused time it may make up, in nanoseconds: when idle, and for requests.
    credit: u32,
    lag: u32,
    /// The most that one visit may send.
    pub(super) visit_bytes: u32,
    /// Bytes that requests were charged in advance and did not send.
    refund: u32,
    /// Requests wait here, on any shard; or it is a group with a request on the way up.
    pub(super) is_congested: bool,
    pub(super) is_group: bool,
    /// It is in the timing wheel, or is being served.
    pub(super) is_scheduled: bool,

    pub(super) total_delay: Nanos,
    pub(super) dropped_packets: u64,
    pub(super) counters: ColdCounters,
    _padding: [u64; COUNTER_PADDING],
    pub(super) waiting: TagQueue,
    queued: u32,
    pub(super) virtual_time: u64,
    /// When a request last came or went.
    moved: Nanos,
    shared: Option<Shared>,
    pub(super) fair_rate: FairRate,
    /// These four are used only if it is a group.
    pub(super) account: ShareAccount,
    pub(super) last_tags: LastTags,
    pub(super) sent_cost: u32,
    pub(super) group: SiteGroup,
    identity: Option<u64>,
}

/// An odd number of cache lines, so that the sites' first lines spread over the whole cache.
const _: () = assert!(size_of::<Site>() / 64 % 2 == 1);

struct Shared {
    shared_shaper: Arc<SharedShaper>,
    shard: usize,
    unshared: Replica,
    /// The smallest tag that waits on another shard.
    others_first: Option<u64>,
}

impl Site {
    /// Applies a plan, and keeps the waiting requests. A new identity starts its counters afresh.
    pub(super) fn configure(
        &mut self,
        plan: &Plan,
        weighs_one: bool,
        shared_shaper: Option<(&Arc<SharedShaper>, usize)>,
    ) {
        let (ceiling, byte_time) =
            (plan.ceiling().unwrap_or(UNLIMITED), ByteTime::at(plan.ceiling()));
        self.fair_rate.ceiling = bytes_per_nano(ceiling);
        if self.identity.replace(plan.identity) != Some(plan.identity) {
            (self.sent, self.total_delay, self.dropped_packets, self.counters) = Default::default();
            self.fair_rate.start();
            self.account.weight = 1.0;
        }
        let nanos = |span: Nanos| u32::try_from(span.0).unwrap_or(u32::MAX);
        (self.clock.byte_time, self.parent) = (byte_time, plan.parent);
        (self.credit, self.lag) = (nanos(idle_credit(byte_time)), nanos(lag(byte_time)));
        self.visit_bytes = ceiling.min(UNLIMITED).bytes_in(VISIT).0 as u32;
        self.is_group = weighs_one || plan.guarantee.0 > 0;
        (self.group.weighs_one, self.group.ceiling) = (weighs_one, bytes_per_nano(ceiling));
        self.group.guarantee = bytes_per_nano(plan.guarantee);
        if let (None, Some((shared_shaper, shard))) = (&self.shared, shared_shaper) {
            let (shared_shaper, unshared) = (Arc::clone(shared_shaper), Replica::default());
            self.shared = Some(Shared { shared_shaper, shard, unshared, others_first: None });
        }
    }

    pub(super) fn usage(&self) -> Usage {
        let Self { sent, dropped_packets, total_delay, counters, .. } = *self;
        Usage { sent, dropped_packets, total_delay, ..counters.usage() }
    }

    /// Whether a packet or a request can go by without a look at anybody's share.
    #[inline(always)]
    pub(super) fn is_clear(&self, now: Nanos) -> bool {
        !self.is_congested & self.clock.allows(now)
    }

    /// Whether an account below its share may send a packet now. The site's own visits overdraw its
    /// pacer by up to one visit or one frame, so that much is allowed for.
    #[inline]
    pub(super) fn may_lend(&self, now: Nanos) -> bool {
        self.clock.allows(now + VISIT + self.clock.byte_time.span(3 * FULL_FRAME))
    }

    /// For a packet that was not queued.
    #[inline(always)]
    pub(super) fn charge_packet(&mut self, length: u32, cost: u32, now: Nanos) {
        let credit = if self.is_congested { self.lag } else { self.credit };
        self.clock.catch_up(now, Nanos(credit.into()));
        self.clock.charge(cost);
        self.sent.count(length);
    }

    /// Takes back [`Self::charge_packet`].
    #[cold]
    pub(super) fn refund_packet(&mut self, length: u32, cost: u32) {
        self.clock.refund(cost);
        self.sent.packets = self.sent.packets.wrapping_sub(1);
        self.sent.bytes = self.sent.bytes.wrapping_sub(length.into());
    }

    /// For a request. Returns the bytes that the clock was charged.
    #[inline(always)]
    pub(super) fn charge_request(&mut self, cost: u32, now: Nanos) -> u32 {
        let mut charged = cost;
        if self.refund > 0 {
            charged = cost.saturating_sub(self.refund);
            self.refund -= cost - charged;
        }
        self.clock.catch_up(now, Nanos(self.lag.into()));
        self.clock.charge(charged);
        charged
    }

    #[inline(always)]
    pub(super) fn refund(&mut self, bytes: u32) {
        self.refund = self.refund.saturating_add(bytes);
    }

    /// Queues a request for `account`. Returns what it adds to the site's demand, and its fair
    /// rate. If its `last_tag` here `is_known`, the new tag follows from that and from what it has
    /// `sent` since.
    #[inline(always)]
    pub(super) fn park(
        &mut self,
        request: u32,
        (account, last_tag, is_known, sent): (&mut ShareAccount, &mut LastTag, bool, u32),
        links: &mut [TagLinks],
        now: Nanos,
    ) -> (Demand, f32) {
        if self.shared.is_some() && self.waiting.is_empty() {
            self.exchange(links);
        }
        // Between two departures, virtual time keeps pace with the clock, short of the next tag.
        let elapsed = now - std::mem::replace(&mut self.moved, now);
        if elapsed > Nanos::ZERO && account.elapsed(now) > 0.0 && !self.account.has_request {
            let others_first = self.shared.as_ref().and_then(|shared| shared.others_first);
            let next =
                self.waiting.first(links).map(|(_, tag)| tag).into_iter().chain(others_first).min();
            self.advance(
                next.map_or(0, |next| next.saturating_sub(1)).min(self.virtual_time + elapsed.0),
            );
        }
        let rate = self.fair_rate.of(account);
        let (span, most) = (|bytes: f32| (bytes / rate).min(LONGEST_WAIT) as i64, MAX_OWED as i64);
        let (mut tag, mut demand) = (self.virtual_time, Demand::default());
        let lead = if is_known {
            // What it sent while the site was clear is held against it only for a few visits.
            let due = last_tag.tag + span(sent.wrapping_sub(last_tag.sent) as f32);
            (due - tag as i64).clamp(-most, span(3.0 * account.debt as f32) + most)
        } else {
            span(account.owed(rate, now)).max(0)
        };
        (last_tag.tag, last_tag.sent) = (tag as i64 + lead, sent);
        if lead > 0 {
            tag += lead as u64;
            demand = Demand::new(account, rate);
            self.fair_rate.join(demand, now);
        } else {
            tag = tag.saturating_sub(HEAD_START);
            self.advance(
                self.virtual_time + self.clock.byte_time.span(account.debt / FRESH_PART).0 + 1,
            );
            self.note_within_share(account, account.debt, now);
        }
        if self.is_group {
            account.is_greedy = lead > 0;
        }
        self.waiting.push(request, tag, links);
        self.queued += 1;
        self.is_congested = true;
        (demand, rate)
    }

    /// When the first request may go, if there is one.
    #[inline(always)]
    pub(super) fn due(&self, links: &[TagLinks]) -> Option<Nanos> {
        let (_, tag) = self.waiting.first(links)?;
        let others_first = self.shared.as_ref().and_then(|shared| shared.others_first);
        let is_ahead = others_first.is_some_and(|first| tag > first + LEAD);
        Some(if is_ahead { self.clock.ready + SPARE } else { self.clock.ready })
    }

    /// Takes out the first request, and says how many nanoseconds before its time that is.
    /// `demand_of` gives what [`Self::park`] returned for it.
    #[inline(always)]
    pub(super) fn release(
        &mut self,
        demand_of: impl FnOnce(u32) -> Demand,
        links: &mut [TagLinks],
        now: Nanos,
    ) -> Option<(u32, i64)> {
        let (request, tag) = self.waiting.pop(links)?;
        self.queued -= 1;
        let early = tag.wrapping_sub(self.virtual_time + (now - self.moved).0) as i64;
        self.advance(tag);
        self.moved = now;
        if self.is_group {
            // In a group, the request counts as waiting until its visit is over.
            self.group.demand = demand_of(request);
        } else {
            self.end_wait(demand_of(request), now);
        }
        self.update_congestion();
        Some((request, early))
    }

    #[inline(always)]
    fn advance(&mut self, to: u64) {
        let progress = to.saturating_sub(self.virtual_time);
        self.virtual_time += progress;
        self.fair_rate.advance(progress);
    }

    #[inline(always)]
    pub(super) fn end_wait(&mut self, demand: Demand, now: Nanos) {
        if self.fair_rate.leave(demand, now) {
            self.measure_fair_rate(now);
        }
    }

    /// Notes bytes of an account that owed nothing while the site was congested.
    #[inline]
    pub(super) fn note_within_share(&mut self, account: &ShareAccount, bytes: u32, now: Nanos) {
        if self.fair_rate.pass(account, bytes, now) {
            self.measure_fair_rate(now);
        }
    }

    fn measure_fair_rate(&mut self, now: Nanos) {
        let shared =
            self.shared.as_ref().map(|shared| (&shared.shared_shaper.demand, shared.shard));
        self.fair_rate.measure(self.queued.max(self.has_queue().into()), shared, now);
    }

    /// As a group, notes bytes that `child` is about to be charged for.
    #[inline]
    pub(super) fn note_child(&mut self, child: &mut ShareAccount, bytes: u32, now: Nanos) {
        if self.group.note(child, bytes, now) {
            let shared =
                self.shared.as_ref().map(|shared| (&shared.shared_shaper.served, shared.shard));
            self.group.measure(&mut self.account, shared, now);
        }
    }

    #[inline]
    pub(super) fn waits_on_other_shards(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| shared.others_first.is_some())
    }

    /// Whether requests wait here, on any shard.
    #[inline(always)]
    fn has_queue(&self) -> bool {
        !self.waiting.is_empty() | self.waits_on_other_shards()
    }

    #[inline(always)]
    pub(super) fn update_congestion(&mut self) {
        self.is_congested = self.has_queue() | self.account.has_request;
    }

    /// Call this after every charge to the pacer. On a link of several shards it passes the charges
    /// on in batches, so that the shared cache line is seldom written.
    #[inline(always)]
    pub(super) fn share_charge(&mut self, bytes: u32, links: &[TagLinks]) {
        let Some(shared) = &mut self.shared else { return };
        shared.unshared.bytes += bytes;
        if shared.unshared.bytes > self.visit_bytes / UNSHARED_PART {
            self.exchange(links);
        }
    }

    /// Tells the other shards which tag waits here first.
    #[inline]
    pub(super) fn publish(&self, links: &[TagLinks]) {
        if let Some(Shared { shared_shaper, shard, .. }) = &self.shared {
            let first = self.waiting.first(links).map(|(_, tag)| tag);
            shared_shaper.peers.publish(*shard, first, self.virtual_time);
        }
    }

    /// Brings this shard's copy and the others' up to date with each other.
    #[inline(never)]
    pub(super) fn exchange(&mut self, links: &[TagLinks]) {
        let Some(shared) = &mut self.shared else { return };
        shared.unshared.reconcile(&mut self.clock, &shared.shared_shaper.clock);
        let view = shared.shared_shaper.peers.view(shared.shard);
        shared.others_first = view.earliest;
        let least = view.furthest.saturating_sub(MAX_OWED);
        self.advance(self.waiting.first(links).map_or(0, |(_, first)| first.min(least)));
        self.virtual_time = self.virtual_time.max(least);
        self.publish(links);
        self.update_congestion();
    }
}
