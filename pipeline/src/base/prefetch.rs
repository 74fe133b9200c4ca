//! Loading cache lines before they are needed, so that the waits for memory overlap.

/// Asks the processor to load the cache line that holds `value`. It is only a hint, and of many
/// in a row some processors drop most: use [`warm`] for those.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    safe_arch::prefetch_t0(value);
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// Reads a word from each of many cache lines. Nothing depends on the words, so the processor
/// waits for all of them at once.
#[inline(always)]
pub(crate) fn warm(words: impl IntoIterator<Item = impl Into<u64>>) {
    std::hint::black_box(words.into_iter().fold(0, |all, word| all ^ word.into()));
}
