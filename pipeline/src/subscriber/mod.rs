//! Subscribers: who they are, and the scheduler that holds them to their plans.
//!
//! - [`model`] and [`policy`] are what the driver gives, and [`usage`] what it reads back.
//! - [`plans`] is the configuration, built off the packet cores and shared by them.
//! - [`tree`] shares the link among sites and subscribers. Each shard has its own.
//! - [`home`] shares what one subscriber gets among their hosts and flows.

pub(crate) mod home;
pub(crate) mod model;
pub(crate) mod plans;
pub(crate) mod policy;
pub(crate) mod tree;
pub(crate) mod usage;
