//! Hash tables, lists and the timing wheel. They hold no policy.

pub(crate) mod active_list;
pub(crate) mod bucket_ring;
pub(crate) mod cow_vec;
pub(crate) mod flow_table;
pub(crate) mod four_ways;
pub(crate) mod hash_index;
pub(crate) mod heavy_hitters;
pub(crate) mod indexed_heap;
pub(crate) mod longest_backlog;
pub(crate) mod paged_vec;
pub(crate) mod tag_queue;
pub(crate) mod timing_wheel;

/// The end of a list, or no item at all.
pub(crate) const NIL: u32 = u32::MAX;
