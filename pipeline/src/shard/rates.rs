//! A few rates that each shard measures for itself, and that all of them need the totals of.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    units::Nanos,
};

const MAX_RATES: usize = 7;

/// One shard's. A reader may see some rates of one measurement and some of the next.
#[repr(align(64))]
struct Row {
    expiry: AtomicU64,
    rates: [AtomicU64; MAX_RATES],
}

pub(crate) struct Rates(Box<[Row]>);

impl Rates {
    pub(super) fn new(shards: usize) -> Self {
        let row = |_| Row { expiry: AtomicU64::new(0), rates: [0; _].map(AtomicU64::new) };
        Self((0..shards).map(row).collect())
    }

    /// Shows the others this shard's rates until `expiry`, and returns the totals.
    pub(crate) fn exchange<const N: usize>(
        &self,
        shard: usize,
        own: [f64; N],
        expiry: Nanos,
        now: Nanos,
    ) -> [f64; N] {
        const { assert!(N <= MAX_RATES) };
        self.0[shard]
            .rates
            .iter()
            .zip(own)
            .for_each(|(word, rate)| word.store(rate.to_bits(), Relaxed));
        self.0[shard].expiry.store(expiry.0, Relaxed);
        let rows = self.0.iter().filter(|row| row.expiry.load(Relaxed) > now.0);
        rows.fold([0.0; N], |totals, row| {
            std::array::from_fn(|nth| totals[nth] + f64::from_bits(row.rates[nth].load(Relaxed)))
        })
    }
}
