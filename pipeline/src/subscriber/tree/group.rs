//! A *group* is a site that competes as one at the sites above it: under `share = "site"`, or
//! because it has a guarantee of its own. It has at most one request on the way up, which uses the
//! group's [`ShareAccount`] instead of the subscriber's. The other requests wait in the group.
//!
//! The group's weight and guarantee follow from what its children have lately been served. On a
//! link of several shards, each shard takes the part of them that brings its children to the same
//! level as the other shards'.

use super::{account::ShareAccount, fair_rate::Demand, moving_sums::MovingSums};
use crate::{packet::FULL_FRAME, shard::Rates, table::NIL, units::Nanos};

/// A child that sends in bursts may save up this many nanoseconds of its guarantee, and four
/// frames.
const UNUSED_GUARANTEE: f32 = 20e6;

/// A shard whose children weigh less than this has none that is held back.
const NO_WEIGHT: f64 = 1e-6;

#[derive(Clone, Copy)]
pub(super) struct SiteGroup {
    /// Whether it weighs as one subscriber, and not as its busy ones together.
    pub(super) weighs_one: bool,
    /// The site's own guarantee and ceiling, in bytes a nanosecond.
    pub(super) guarantee: f32,
    pub(super) ceiling: f32,
    /// The next group down that its request came through, or [`NIL`].
    pub(super) below: u32,
    /// What that request added to its demand.
    pub(super) demand: Demand,
    changed: Nanos,
    /// Four sums: all bytes served; those within children's guarantees; the other bytes of children
    /// who are not held back; and the weights of those who are, integrated over time.
    served: MovingSums<4>,
}

impl Default for SiteGroup {
    fn default() -> Self {
        let (demand, changed, served) = Default::default();
        Self {
            weighs_one: true,
            guarantee: 0.0,
            ceiling: f32::MAX,
            below: NIL,
            demand,
            changed,
            served,
        }
    }
}

impl SiteGroup {
    /// Notes the bytes of a child that is about to be charged for them. True if it is time to
    /// [`Self::measure`].
    #[inline]
    pub(super) fn note(&mut self, child: &mut ShareAccount, bytes: u32, now: Nanos) -> bool {
        let (bytes, elapsed) = (child.with_borrowed(bytes) as f32, child.elapsed(now));
        let earned = child.guarantee * elapsed;
        let added = if std::mem::take(&mut child.is_greedy) {
            [bytes, earned, 0.0, child.weight * elapsed]
        } else {
            let most = child.guarantee * UNUSED_GUARANTEE + 4.0 * FULL_FRAME as f32;
            let unused = (child.unused_guarantee + earned).min(most);
            let covered = unused.min(bytes);
            child.unused_guarantee = unused - covered;
            [bytes, covered, bytes - covered, 0.0]
        };
        self.served.resume(std::mem::replace(&mut self.changed, now), now);
        (0..4).for_each(|sum| self.served.sums[sum] += f64::from(added[sum]));
        self.served.count(now)
    }

    /// Sets the weight and guarantee in the group's `account` from the averages.
    #[inline(never)]
    pub(super) fn measure(
        &mut self,
        account: &mut ShareAccount,
        shared: Option<(&Rates, usize)>,
        now: Nanos,
    ) {
        let averages = self.served.average(shared, now);
        let [served, guaranteed, light, weight] = averages.all_shards;
        let [_, own_guaranteed, own_light, own_weight] = averages.own;
        let level = (served - guaranteed - light).max(0.0) / weight.max(NO_WEIGHT);
        let is_held_back = own_weight >= NO_WEIGHT;
        let (weight, guarantee) = if self.weighs_one {
            let whole = guaranteed + light + weight * level;
            let own = own_guaranteed + own_light + own_weight * level;
            // A shard that is not held back gets room to grow, which costs nobody anything.
            let part = if is_held_back { own / whole } else { (2.0 * own + level) / whole };
            let part = if part > 0.0 { part.min(1.0) } else { 1.0 };
            (part, part * guaranteed.max(self.guarantee.into()).min(self.ceiling.into()))
        } else {
            // Children who are not held back keep what they have, and the others weigh as they
            // would alone.
            let spare = (f64::from(self.guarantee) - guaranteed - light).max(0.0);
            let own = own_guaranteed + own_light;
            if is_held_back {
                (own_weight, own + spare * own_weight / weight)
            } else {
                (1.0, own + spare)
            }
        };
        (account.weight, account.guarantee) = (weight as f32, guarantee as f32);
    }
}
