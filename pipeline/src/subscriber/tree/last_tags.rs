//! Where a busy claim last stood in the order of each site that has held it up.
//!
//! Its one request is often elsewhere, at the link or at another site, while the order moves on.
//! With its last tag and all that it has sent since, it takes up its place as if it had never left.

/// A claim that is held up at more sites than this keeps its place at the first ones and the latest.
const KEPT: usize = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct LastTag {
    pub(super) tag: i64,
    /// The cost of all that the claim had sent by then. It wraps.
    pub(super) sent: u32,
    site: u32,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct LastTags([LastTag; KEPT]);

impl LastTags {
    /// The place at `site`, and whether it had one. So many are `in_use`.
    #[inline(always)]
    pub(super) fn at(&mut self, site: u32, in_use: &mut u8) -> (&mut LastTag, bool) {
        let found = self.0.iter().take((*in_use).into()).position(|last_tag| last_tag.site == site);
        let index = found.unwrap_or(usize::from(*in_use).min(KEPT - 1));
        (*in_use, self.0[index].site) = ((*in_use).max(index as u8 + 1), site);
        (&mut self.0[index], found.is_some())
    }
}
