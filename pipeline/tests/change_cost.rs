//! What one change allocates among few subscribers and among many. It has a program of its own,
//! because it replaces the allocator.

#![allow(clippy::unwrap_used)]

mod support;

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use support::*;
use weir_pipeline::{Change::*, *};

thread_local! {
    /// Calls and bytes.
    static ALLOCATED: Cell<[usize; 2]> = const { Cell::new([0; 2]) };
}

struct Counting;

#[allow(unsafe_code, reason = "an allocator cannot be written without")]
// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let [calls, bytes] = ALLOCATED.get();
        ALLOCATED.set([calls + 1, bytes + layout.size()]);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: `alloc` got this memory from the system's allocator.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// What each change allocates, from [`Link::changed`] until the link runs by it.
fn costs(keys: &str, count: u32) -> Vec<(&'static str, [usize; 2])> {
    let sites = count / 100;
    let members = (0..count).map(|n| plan(Some(n % sites), 1.0, 50.0)).collect();
    let plans = subscribers(vec![plan(None, 0.0, 1000.0); sites as usize], members);
    let mut link = VirtualLink::<()>::new(tree(keys, &plans));
    let slower = |member: &Member| Member { ceiling: Some(Rate(20_000_000)), ..member.clone() };
    let newcomer = Member { identity: 1, ..plan(Some(0), 1.0, 50.0) };
    let set = |member| SetSubscriber { member, has_tins: true };
    let changes = [
        ("changing a subscriber", vec![set(slower(&plans.subscribers[7]))]),
        ("adding a subscriber", vec![set(newcomer.clone()), Assign(prefix(count), Some(count))]),
        ("removing a subscriber", vec![Assign(prefix(7), None), Remove(Place::Subscriber(7))]),
        ("changing a site", vec![SetSite(slower(&plans.sites[1]))]),
        ("adding a site", vec![SetSite(newcomer)]),
        ("removing a site", vec![Remove(Place::Site(sites))]),
    ];
    Vec::from(changes.map(|(name, changes)| {
        ALLOCATED.set([0; 2]);
        link.reconfigure(link.link().changed(&changes).unwrap());
        (name, ALLOCATED.get())
    }))
}

#[test]
fn one_change_allocates_about_the_same_among_200_000_subscribers_as_among_200() {
    for keys in
        ["rate = '10gbit'", "rate = '10gbit'\nshards = 2\nadmission.min_fair_rate = '1mbit'"]
    {
        for ((name, few), (_, many)) in costs(keys, 200).into_iter().zip(costs(keys, 200_000)) {
            // One more byte for each subscriber would be 200 kB.
            let is_alike = many[0] <= 2 * few[0] && many[1] <= (2 * few[1]).min(few[1] + 100_000);
            assert!(is_alike, "{name} under {keys:?}: {few:?} became {many:?}");
        }
    }
}
