//! The checks that the fuzz targets run.

#[path = "../checks/mod.rs"]
pub mod checks;
