//! The rate that each claim is due at a congested site: its guarantee, and its weight times a
//! common level. The level is what the waiting requests are getting, less their guarantees, over
//! their weights. So only the guarantees of those who are busy count.
//!
//! The site serves requests in the order that these rates give, whenever it has credit. A wrong
//! level therefore wastes nothing, and among claims without guarantees it does not change the shares.

use super::{claim::Claim, moving_sums::MovingSums};
use crate::{sharing::Rates, units::Nanos};

/// Guarantees that would take more than this part of what there is do not fit. They then shrink in
/// proportion. What is left over is within the tolerance of the rates themselves.
const FITS: f64 = 0.98;

/// Where guarantees do not fit, nobody gets less than this part of an equal share: a quarter, and a
/// margin for errors of measurement.
const LEAST_PART: f64 = 0.265;

/// In bytes a nanosecond, far beyond the slowest plan and the fastest link.
const LEVELS: (f64, f64) = (1e-9, 1e6);

/// What one waiting request adds to its site's sums: its rate, guarantee and weight, and a count
/// of one. All are zero for a request that owes nothing, which the site is not holding back.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand([f32; 4]);

impl Demand {
    #[inline(always)]
    pub(super) fn new(claim: &Claim, rate: f32) -> Self {
        Self([rate, claim.guarantee, claim.weight, 1.0])
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct FairRate {
    /// A claim is due `weight * level + guarantee * part_met`, and at least `floor`.
    level: f32,
    part_met: f32,
    floor: f32,
    /// The sum of the waiting requests' demands, as it has been since `changed`.
    waiting: [f64; 4],
    changed: Nanos,
    /// Those sums over time; and the rates over virtual time, which gives the bytes served.
    integrals: MovingSums<5>,
}

impl FairRate {
    /// Until it has been measured, everybody may have the whole `ceiling`.
    pub(super) fn start(&mut self, ceiling: f32) {
        (self.level, self.part_met, self.floor) = (ceiling, 1.0, 0.0);
    }

    /// In bytes a nanosecond.
    #[inline(always)]
    pub(super) fn of(&self, claim: &Claim) -> f32 {
        let rate = claim.weight * self.level + claim.guarantee * self.part_met;
        if rate > self.floor { rate } else { self.floor }
    }

    /// For a weight of one and no guarantee.
    pub(super) fn plain(&self) -> f32 {
        self.level.max(self.floor)
    }

    #[inline(always)]
    fn pass_time(&mut self, now: Nanos) {
        let nanos = (now - self.changed).0 as i64 as f64;
        (0..4).for_each(|sum| self.integrals.sums[sum] += self.waiting[sum] * nanos);
        self.changed = now;
    }

    #[inline(always)]
    pub(super) fn join(&mut self, demand: Demand, now: Nanos) {
        if self.waiting[3] == 0.0 {
            self.integrals.resume(self.changed, now);
            // Clears the errors of rounding.
            self.waiting = [0.0; 4];
        }
        self.pass_time(now);
        (0..4).for_each(|sum| self.waiting[sum] += f64::from(demand.0[sum]));
    }

    /// A request leaves, after virtual time has made some `progress`. True if it is time to
    /// [`Self::measure`].
    #[inline(always)]
    pub(super) fn leave(&mut self, demand: Demand, progress: u64, now: Nanos) -> bool {
        self.pass_time(now);
        self.integrals.sums[4] += self.waiting[0] * progress as i64 as f64;
        (0..4).for_each(|sum| self.waiting[sum] -= f64::from(demand.0[sum]));
        demand.0[3] > 0.0 && self.integrals.count(now)
    }

    /// Whether a shard that has no requests of its own here should look at the others' figures.
    #[inline]
    pub(super) fn is_stale(&self, now: Nanos) -> bool {
        self.waiting[3] == 0.0 && self.integrals.is_overdue(now)
    }

    #[inline(never)]
    pub(super) fn measure(&mut self, shared: Option<(&Rates, usize)>, now: Nanos) {
        let [asked, guaranteed, weight, count, served] =
            self.integrals.average(shared, now).all_shards;
        if served <= 0.0 {
            return;
        }
        let within = |level: f64| level.clamp(LEVELS.0, LEVELS.1) as f32;
        (self.level, self.part_met, self.floor) = if weight <= 0.0 {
            (within(f64::MAX), 1.0, 0.0)
        } else if guaranteed < FITS * served {
            (within((served - guaranteed) / weight), 1.0, 0.0)
        } else {
            // Those who are lifted to the floor make the rates add up to more than there is. All
            // then get the same part of theirs, which the floor must allow for.
            (0.0, (served / guaranteed) as f32, within(LEAST_PART * asked.max(served) / count))
        };
    }
}
