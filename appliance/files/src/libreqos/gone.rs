//! Tells an export that has failed halfway from a real change, by how many subscribers it lacks.

use std::hash::BuildHasher;

use anyhow::{Result, ensure};
use hashbrown::{DefaultHashBuilder, HashSet};

use super::MIN_TO_REFUSE;
use super::inventory::{Circuit, Inventory};

/// The circuits that can get traffic.
fn served(inventory: &Inventory) -> impl Iterator<Item = &Circuit> + Clone {
    let circuits = (0..).zip(&inventory.circuits);
    circuits
        .filter(move |(index, it)| !it.prefixes.is_empty() || inventory.is_tied(*index))
        .map(|(_, it)| it)
}

/// Refuses `next` if more than half of those in `before` are gone from it. One whose ID has changed
/// is not gone while an address of theirs is there, and one who has lost every address is.
pub fn check_gone(before: &Inventory, next: &Inventory, drops_unknown: bool) -> Result<()> {
    // Hashes take a fraction of the memory, and a collision spares only one subscriber in the count.
    let hasher = DefaultHashBuilder::default();
    let ids: HashSet<_> = served(next).map(|circuit| hasher.hash_one(&circuit.id)).collect();
    let mut gone =
        Vec::from_iter(served(before).filter(|it| !ids.contains(&hasher.hash_one(&it.id))));
    let had = served(before).count();
    let is_too_many = |gone: usize| gone >= MIN_TO_REFUSE && 2 * gone > had;
    if is_too_many(gone.len()) {
        let prefixes = next.circuits.iter().flat_map(|circuit| &circuit.prefixes);
        let prefixes: HashSet<_> = prefixes.map(|prefix| hasher.hash_one(prefix)).collect();
        gone.retain(|it| {
            !it.prefixes.iter().any(|prefix| prefixes.contains(&hasher.hash_one(prefix)))
        });
    }
    let advice = "if that is meant, run `weir reload --force`";
    ensure!(
        !(drops_unknown && ids.is_empty() && had > 0),
        "it has no subscribers and `unknown` is \"drop\", which would cut everyone off; {advice}"
    );
    ensure!(
        !is_too_many(gone.len()),
        "{} of the {had} subscribers are gone from it, which is more than half; {advice}",
        gone.len()
    );
    Ok(())
}
