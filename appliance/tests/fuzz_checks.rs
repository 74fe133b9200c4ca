//! The fuzz targets' checks, on seeded mutations.

#[path = "../../fuzz/checks/mod.rs"]
mod checks;
