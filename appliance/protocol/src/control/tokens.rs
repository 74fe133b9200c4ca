//! The API's tokens, as the control socket shows them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// May read
    View,
    /// May read and change
    Admin,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenHolder {
    pub name: String,
    pub role: Role,
}

/// The answer to `add-token`, which is the only time that the token is told.
#[derive(Serialize, Deserialize)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
    pub token: String,
}

/// The answer to `tokens`, and to `remove-token`.
#[derive(Serialize, Deserialize)]
pub struct TokenList {
    pub tokens: Vec<TokenHolder>,
}
