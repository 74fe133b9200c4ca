//! The few path attributes that rules and the choice between neighbours look at.

/// One set of attributes, shared by all of a neighbour's routes that have it.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Path {
    /// As routers print it: `65001 65002 {65003,65004}`, with confederations in parentheses.
    pub(super) as_path: Box<str>,
    /// The AS path's length as RFC 4271, section 9.1.2.2, counts it.
    pub(super) hops: u16,
    pub(super) local_preference: u32,
    pub(super) communities: Box<[u32]>,
    pub(super) large_communities: Box<[[u32; 3]]>,
}

impl Path {
    /// The bytes that a neighbour can make larger.
    pub(super) fn variable_bytes(&self) -> usize {
        self.as_path.len() + size_of_val(&*self.communities) + size_of_val(&*self.large_communities)
    }
}
