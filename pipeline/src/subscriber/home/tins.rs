//! The four tins of CAKE's `diffserv4`, which sort a home's traffic by DSCP. A tin has priority
//! over best effort while it keeps below its threshold, and beyond that gets only what best effort
//! leaves.
//!
//! CAKE's thresholds are parts of a fixed rate. Here time is counted in the bytes that the home has
//! sent, so they are parts of whatever it gets, be that its plan or less.
//!
//! Source: Høiland-Jørgensen, Täht and Morton, "Piece of CAKE", section III-C, with the code points
//! of tc-cake(8).

use crate::packet::Dscp;

/// From the lowest priority up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tin {
    BestEffort,
    Bulk,
    Video,
    Voice,
}

pub(super) const TINS: usize = 4;

/// For each tin, the inverse of its threshold.
const STRIDES: [u64; TINS] = [0, 16, 2, 4];

impl Tin {
    const BY_PRIORITY: [Self; TINS] = [Self::Voice, Self::Video, Self::Bulk, Self::BestEffort];

    const BY_DSCP: [Self; 64] = {
        let (mut tins, mut dscp) = ([Self::BestEffort; 64], 0);
        while dscp < 64 {
            tins[dscp] = match dscp {
                1 | 8 => Self::Bulk,
                4 | 16 | 18 | 20 | 22 | 24 | 26 | 28 | 30 | 34 | 36 | 38 => Self::Video,
                32 | 40 | 44 | 46 | 48 | 56 => Self::Voice,
                _ => Self::BestEffort,
            };
            dscp += 1;
        }
        tins
    };

    #[inline(always)]
    pub(super) fn of(dscp: Dscp) -> Self {
        Self::BY_DSCP[usize::from(dscp.0 % 64)]
    }
}

/// For each tin, how many bytes the home must send before the tin is due again. Below zero it has
/// been kept waiting, and may make that up.
#[derive(Clone, Copy, Default)]
pub(super) struct TinClocks([i32; TINS]);

/// A tin may make up for waiting behind two full frames.
const MAX_OWED: i32 = -2 * crate::packet::FULL_FRAME as i32;

impl TinClocks {
    #[inline]
    pub(super) fn is_due(&self, tin: Tin) -> bool {
        self.0[tin as usize] <= 0
    }

    /// The first busy tin that is due, or else the one that soonest will be.
    #[inline]
    pub(super) fn choose(&self, is_busy: impl Fn(Tin) -> bool) -> Option<Tin> {
        Tin::BY_PRIORITY
            .into_iter()
            .filter(|&tin| is_busy(tin))
            .min_by_key(|&tin| self.0[tin as usize].max(0))
    }

    /// A tin may send before it is due, if no other has packets. That puts it at most one packet
    /// ahead.
    #[inline]
    pub(super) fn charge(&mut self, tin: Tin, cost: u32) {
        let (clock, span) =
            (&mut self.0[tin as usize], (u64::from(cost) * STRIDES[tin as usize]) as i32);
        *clock = if *clock <= 0 { *clock + span } else { span.max(*clock) };
        self.0.iter_mut().for_each(|clock| *clock = (*clock - cost as i32).max(MAX_OWED));
    }
}
