//! How frames go back to the driver: paced, and then sent or freed a burst at a time.

mod ledger;
mod outbox;
mod pacer;
mod waits;

pub(crate) use ledger::Ledger;
pub(crate) use outbox::Outbox;
pub(crate) use pacer::{Pacer, STALL_CREDIT};
