//! RADIUS accounting, as values.

use serde::{Deserialize, Serialize};

/// One Accounting-Request that came from a known client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountingEvent {}
