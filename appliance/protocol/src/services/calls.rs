//! What the API and RADIUS ask of the forwarder.

use serde::{Deserialize, Serialize};

use super::radius::AccountingEvent;
use crate::control::{Refusal, TokenHolder};

/// The most channels for calls that the services process may have open.
pub const MAX_CALL_CHANNELS: usize = 16;

#[derive(Serialize, Deserialize)]
pub enum Call {
    Authenticate {
        token: String,
    },
    /// A request of the control socket, as JSON. Only those about subscribers and sites are taken.
    Control {
        /// For the log: who asks.
        by: String,
        request: String,
    },
    /// In the order that they arrived.
    Account(Vec<AccountingEvent>),
}

#[derive(Serialize, Deserialize)]
pub enum CallReply {
    /// `None` if there is no such token.
    Holder(Option<TokenHolder>),
    /// A request's result, as JSON.
    Result(String),
    /// The events are on the disk and in force.
    Recorded,
    Refused(Refusal),
}
