//! The last tag that a busy account had at each site where it has waited.
//!
//! Its one request is often elsewhere, at the link or at another site, while a site's virtual time
//! moves on. Its next tag follows from its last and from all that it has sent since, as if it had
//! never left. Without that, an account with a shorter way back would get more than its share.

/// An account that waits at more sites than this keeps its tags at the first ones and the latest.
const KEPT: usize = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct LastTag {
    pub(super) tag: i64,
    /// The cost of all that the account had sent by then. It wraps.
    pub(super) sent: u32,
    site: u32,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct LastTags([LastTag; KEPT]);

impl LastTags {
    /// The entry for `site`, and whether it was there already. `in_use` counts the entries.
    #[inline(always)]
    pub(super) fn at(&mut self, site: u32, in_use: &mut u8) -> (&mut LastTag, bool) {
        let found = self.0.iter().take((*in_use).into()).position(|last_tag| last_tag.site == site);
        let index = found.unwrap_or(usize::from(*in_use).min(KEPT - 1));
        (*in_use, self.0[index].site) = ((*in_use).max(index as u8 + 1), site);
        (&mut self.0[index], found.is_some())
    }
}
