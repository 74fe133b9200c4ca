//! The production links on a virtual clock: the simulator, which puts traffic sources around them,
//! and the replay of a capture. It needs no DPDK. See docs/simulator.md.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

mod agenda;
mod built_in;
mod engine;
mod histogram;
mod hop;
mod measure;
mod population;
mod replay;
mod report;
mod results;
mod scenario;
mod source;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{panic, thread};

use anyhow::{Context, Result};
use weir_files::output::progress_bar;
use weir_files::text::printable;

pub use built_in::{BUILT_IN, BuiltIn};
pub use replay::Replay;
pub use report::{html, tables};
pub(crate) use results::Results;
pub use scenario::Scenario;

/// Each variant that is running holds its own links and packets.
const MAX_THREADS: usize = 8;

/// Runs the variants, several at once. Each is seeded on its own, so their order is of no account.
pub fn run(scenario: &Scenario) -> Result<Results> {
    let variants = &scenario.variants;
    let progress = progress_bar((variants.len() * measure::SAMPLES) as u64);
    let next = AtomicUsize::new(0);
    let work = || {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(variant) = variants.get(index) else { return done };
            let result = engine::run(variant, || progress.inc(1));
            if result.is_err() {
                next.store(variants.len(), Relaxed);
            }
            let place = || format!("{}, variant {}", scenario.name, printable(&variant.name));
            done.push((index, result.with_context(place)));
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    let mut done: Vec<_> = thread::scope(|scope| {
        let others = Vec::from_iter((1..threads.min(variants.len())).map(|_| scope.spawn(work)));
        let others = others.into_iter().map(|other| other.join());
        let others = others.flat_map(|done| done.unwrap_or_else(|why| panic::resume_unwind(why)));
        work().into_iter().chain(others).collect()
    });
    progress.finish_and_clear();
    done.sort_by_key(|(index, _)| *index);
    Ok(Results {
        scenario: scenario.name.clone(),
        description: scenario.description.clone(),
        variants: done.into_iter().map(|(_, result)| result).collect::<Result<_>>()?,
    })
}
