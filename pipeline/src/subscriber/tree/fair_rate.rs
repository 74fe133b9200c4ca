//! Estimates the rate that each account is due at a congested site: its guarantee, plus its weight
//! times a common *level*. The level is what the waiting requests are getting, less their
//! guarantees, divided by their weights. So only the guarantees of busy subscribers count.
//!
//! The site sends whenever it has credit, and these rates only set the order. A wrong level
//! therefore wastes nothing, and among accounts without guarantees it does not change the shares.
//!
//! This is weighted max-min fairness with minimum rates. The estimator is weir's own.

use super::{account::ShareAccount, moving_sums::MovingSums};
use crate::{shard::Rates, units::Nanos};

/// Guarantees fit while they take less than this part of what the site sends. Beyond it they shrink
/// in proportion. The rest is within the tolerance of the rates themselves.
const FITS: f64 = 0.98;

/// A change in the guaranteed part that is smaller than this may be noise, and is followed slowly.
const NOISE: f64 = 0.1;

/// Where guarantees do not fit, nobody gets less than this part of an equal share: a quarter, and a
/// margin for errors of measurement.
const MIN_PART: f64 = 0.265;

/// A request keeps the tag that it was given, so one measurement that came out far too low would
/// hold it up for long. Each may therefore only halve the level, which stays above this.
const MIN_LEVEL: f32 = 1e-9;

/// Indexes into the sums. The first four are those of the waiting requests' [`Demand`], integrated
/// over time.
const ASKED: usize = 0;
const GUARANTEED: usize = 1;
const WEIGHT: usize = 2;
const COUNT: usize = 3;
/// The bytes served to those who waited.
const SERVED: usize = 4;
/// The bytes of those who owed nothing, and the part of them that was guaranteed.
const PASSED: usize = 5;
const PASSED_GUARANTEED: usize = 6;

/// What one waiting request adds to its site's sums: its rate, guarantee and weight, and a count
/// of one. All are zero for a request that owes nothing, which the site is not holding back.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand([f32; 3]);

impl Demand {
    #[inline(always)]
    pub(super) fn new(account: &ShareAccount, rate: f32) -> Self {
        Self([rate, account.guarantee, account.weight])
    }

    #[inline(always)]
    pub(super) fn rate(self) -> f32 {
        self.0[ASKED]
    }

    #[inline(always)]
    fn sums(self) -> [f64; 4] {
        let [rate, guarantee, weight] = self.0.map(f64::from);
        [rate, guarantee, weight, f64::from(u8::from(rate > 0.0))]
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct FairRate {
    /// An account is due `weight * level + guarantee * part_met`, and at least `floor`.
    level: f32,
    part_met: f32,
    floor: f32,
    /// The site's ceiling, in bytes a nanosecond.
    pub(super) ceiling: f32,
    /// The part of all that the site sends that the busy accounts' guarantees would take.
    guaranteed_part: f64,
    /// The smallest weight of any request that has waited here.
    least_weight: f32,
    /// The sum of the waiting requests' demands, as it has been since `changed`.
    waiting: [f64; 4],
    changed: Nanos,
    integrals: MovingSums<7>,
}

impl FairRate {
    /// Until it has been measured, everybody may have the whole ceiling.
    pub(super) fn start(&mut self) {
        (self.level, self.part_met, self.floor) = (self.ceiling, 1.0, 0.0);
        self.least_weight = 1.0;
    }

    /// In bytes a nanosecond.
    #[inline(always)]
    pub(super) fn of(&self, account: &ShareAccount) -> f32 {
        let rate = account.weight * self.level + account.guarantee * self.part_met;
        if rate > self.floor { rate } else { self.floor }
    }

    /// For a weight of one and no guarantee.
    pub(super) fn plain(&self) -> f32 {
        self.level.max(self.floor)
    }

    #[inline(always)]
    fn pass_time(&mut self, now: Nanos) {
        if self.waiting[COUNT] == 0.0 {
            self.integrals.resume(self.changed, now);
            // Clears the errors of rounding.
            self.waiting = [0.0; 4];
        } else if now > self.changed {
            let nanos = (now - self.changed).0 as i64 as f64;
            (0..4).for_each(|sum| self.integrals.sums[sum] += self.waiting[sum] * nanos);
        }
        self.changed = now;
    }

    #[inline(always)]
    pub(super) fn join(&mut self, demand: Demand, now: Nanos) {
        self.pass_time(now);
        (0..4).for_each(|sum| self.waiting[sum] += demand.sums()[sum]);
        if demand.0[WEIGHT] < self.least_weight {
            self.least_weight = demand.0[WEIGHT];
        }
    }

    /// Virtual time has moved on, and so served everybody who waits at their rate.
    #[inline(always)]
    pub(super) fn advance(&mut self, virtual_nanos: u64) {
        self.integrals.sums[SERVED] += self.waiting[ASKED] * virtual_nanos as i64 as f64;
    }

    /// True if it is time to [`Self::measure`].
    #[inline(always)]
    pub(super) fn leave(&mut self, demand: Demand, now: Nanos) -> bool {
        self.pass_time(now);
        (0..4).for_each(|sum| self.waiting[sum] -= demand.sums()[sum]);
        self.integrals.count(now)
    }

    /// Notes bytes of an account that owed nothing. It counts as busy for the part of its rate that
    /// it uses. True if it is time to [`Self::measure`].
    #[inline]
    pub(super) fn pass(&mut self, account: &ShareAccount, bytes: u32, now: Nanos) -> bool {
        self.pass_time(now);
        let (bytes, busy_for) = (bytes as f32, bytes as f32 / self.of(account));
        let sums = &mut self.integrals.sums;
        sums[ASKED] += f64::from(bytes);
        sums[COUNT] += f64::from(busy_for);
        sums[PASSED] += f64::from(bytes);
        sums[PASSED_GUARANTEED] += f64::from(bytes.min(account.guarantee * account.elapsed(now)));
        self.integrals.count(now)
    }

    /// Ends an interval, and sets the level from the averages. At least `queued` requests wait now.
    #[inline(never)]
    pub(super) fn measure(&mut self, queued: u32, shared: Option<(&Rates, usize)>, now: Nanos) {
        let rates = self.integrals.average(shared, now).all_shards;
        let (served, guaranteed, weight) = (rates[SERVED], rates[GUARANTEED], rates[WEIGHT]);
        let (before, total) = (self.plain(), served + rates[PASSED]);
        let part = (guaranteed + rates[PASSED_GUARANTEED]) / total.max(f64::MIN_POSITIVE);
        let (part, known) = (part.min(2.0), self.guaranteed_part);
        self.guaranteed_part =
            if (part - known).abs() > NOISE { part } else { known + (part - known) / 16.0 };
        let gently = |level: f64| (level as f32).max(before / 2.0).max(MIN_LEVEL);
        (self.level, self.part_met, self.floor) = if weight <= 0.0 && queued == 0 {
            ((2.0 * before).min(self.ceiling).max(before), 1.0, 0.0)
        } else if weight <= 0.0 {
            // Nobody owes anything, and yet some have to queue, so all the rates are too high.
            let least = MIN_PART * total / (rates[COUNT] + f64::from(queued));
            (gently(least), (self.part_met / 2.0).max(MIN_LEVEL), 0.0)
        } else if self.guaranteed_part < FITS || guaranteed <= 0.0 {
            let spare = (served - guaranteed).max((1.0 - FITS) / 2.0 * total);
            // If requests hardly wait, the estimate can be far above any rate that is possible, so
            // cap it.
            let most = f64::from(self.ceiling / self.least_weight);
            (gently((spare / weight).min(most)), 1.0, 0.0)
        } else {
            // The guarantees do not fit. Lifting some accounts to the floor makes the rates add up
            // to more than there is, and all then get the same part of theirs. The floor must allow
            // for that.
            let part_met = ((served / guaranteed) as f32).clamp(self.part_met / 2.0, 1.0);
            (
                0.0,
                part_met.max(MIN_LEVEL),
                gently(MIN_PART * rates[ASKED].max(total) / rates[COUNT]),
            )
        };
    }
}
