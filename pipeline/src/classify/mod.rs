//! Puts packets into classes, and finds addresses in tables of prefixes.

mod aggregate;
mod decision_tree;
mod prefix;
mod prefix_table;
mod rule;

pub(crate) use aggregate::Aggregate;
pub(crate) use decision_tree::DecisionTree;
pub(crate) use prefix::Prefix;
pub(crate) use prefix_table::PrefixTable;
pub(crate) use rule::{Fields, Rule};
