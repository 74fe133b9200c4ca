//! What the algorithms need of the processor: atomics, prefetching and random numbers.

pub(crate) mod prefetch;
pub(crate) mod random;
pub(crate) mod sync;
