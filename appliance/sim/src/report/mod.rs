//! Results for people: tables for the terminal, and a page with plots.

mod html;
mod plot;
mod sheets;
mod sweep;

use weir_files::output::table;
use weir_files::text::printable;

use super::Results;
pub use html::html;

pub fn tables(results: &Results) -> String {
    let mut text = String::new();
    for variant in &results.variants {
        text += &format!("{}\n\n", printable(&sheets::heading(results, variant)));
        for sheet in sheets::of_variant(variant) {
            text += &format!("{}\n", table(&sheet, 1));
        }
    }
    let sweeps = sweep::sweeps(results);
    if sweeps.is_empty() && results.variants.len() > 1 {
        text +=
            &format!("{}\n\n{}", sheets::SIDE_BY_SIDE, table(&sheets::side_by_side(results), 1));
    }
    text.extend(sweeps.iter().map(|sweep| table(&sweep.sheet(), 1) + "\n"));
    text
}
