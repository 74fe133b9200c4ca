//! How frames go back to the driver: paced, and then sent or freed a burst at a time.

mod accounting;
mod pacer;
mod sojourn_times;
mod tx_buffer;

pub(crate) use accounting::Accounting;
pub(crate) use pacer::{Pacer, STALL_CREDIT};
pub(crate) use tx_buffer::{STALL_TIMEOUT, TxBuffer};
