//! Damaged copies of a sample file, the same on every run, for the readers' tests.

/// Bytes that mean something to one of the readers.
const TELLING: &[u8] = b"\0\x01\x7f\x80\xff\n\r\t \",;#./:-{}[]\\09e";

/// `count` copies of `sample`, each with one to four changes.
pub(crate) fn mutants(sample: &[u8], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut below = move |bound: usize| rng.usize(..bound);
    (0..count).map(move |_| {
        let mut bytes = sample.to_vec();
        for _ in 0..=below(4) {
            if bytes.is_empty() {
                break;
            }
            let start = below(bytes.len());
            let end = bytes.len().min(start + 1 + below(8));
            match below(12) {
                0 => bytes.truncate(start),
                1 => drop(bytes.drain(start..end)),
                2 => bytes.extend_from_within(start..),
                3 | 4 => bytes[start..end].fill(TELLING[below(TELLING.len())]),
                5..=7 => bytes.insert(start, TELLING[below(TELLING.len())]),
                _ => bytes[start] ^= 1 << below(8),
            }
        }
        bytes
    })
}
