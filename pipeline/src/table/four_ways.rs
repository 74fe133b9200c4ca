//! Looks for a word among four at once.

pub(crate) const WAYS: usize = 4;

/// A bit for each of the words that is `wanted`.
#[inline(always)]
pub(crate) fn matches(words: [u32; WAYS], wanted: u32) -> u32 {
    #[cfg(target_arch = "x86_64")]
    {
        use safe_arch::{cast_to_m128_from_m128i, cmp_eq_mask_i32_m128i, m128i, move_mask_m128};
        let equal = cmp_eq_mask_i32_m128i(m128i::from(words), m128i::from([wanted; WAYS]));
        move_mask_m128(cast_to_m128_from_m128i(equal)) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..WAYS).fold(0, |bits, way| bits | u32::from(words[way] == wanted) << way)
}
