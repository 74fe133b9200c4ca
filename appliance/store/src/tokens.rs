//! The API's tokens. Only their hashes are kept.

use std::collections::BTreeMap;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use weir_files::text::nearest;
use weir_protocol::control::{Refusal, RefusalKind, Role, TokenHolder};

use crate::journal::Journal;

pub(crate) const KIND: &str = "token";
const MAX_TOKENS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Token {
    role: Role,
    /// A token has 256 random bits, so a slow or a salted hash would add nothing.
    sha256: String,
}

#[derive(Default)]
pub(crate) struct Tokens(BTreeMap<CompactString, Token>);

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Tokens {
    /// Returns the token.
    pub(crate) fn add(
        &mut self,
        name: &str,
        role: Role,
        journal: &mut Journal,
    ) -> Result<String, String> {
        if self.0.contains_key(name) {
            return Err(format!(
                "name: there is a token {name:?} already; remove it first, or choose another name"
            ));
        }
        if self.0.len() >= MAX_TOKENS {
            return Err(format!("there are {MAX_TOKENS} tokens, the limit"));
        }
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| format!("no random numbers: {error}"))?;
        // The prefix lets a person, or a scanner of secrets, tell what it is.
        let token = format!("weir_{}", hex(&secret));
        let record = Token { role, sha256: hex(&Sha256::digest(&token)) };
        journal.record(KIND, name, None, Some(&record));
        self.0.insert(name.into(), record);
        Ok(token)
    }

    pub(crate) fn remove(&mut self, name: &str, journal: &mut Journal) -> Result<(), Refusal> {
        let Some(record) = self.0.remove(name) else {
            let close = nearest(name, self.0.keys().map(CompactString::as_str));
            let advice = close.map(|name| format!("; did you mean {name:?}?")).unwrap_or_default();
            return Err(Refusal::new(
                RefusalKind::NotFound,
                format!("there is no token {name:?}{advice}"),
            ));
        };
        journal.record(KIND, name, Some(&record), None);
        Ok(())
    }

    /// Hashes are compared, so the time that this takes says nothing of any token.
    pub(crate) fn holder(&self, token: &str) -> Option<TokenHolder> {
        let sha256 = hex(&Sha256::digest(token));
        self.0.iter().find(|(_, record)| record.sha256 == sha256).map(holder)
    }

    pub(crate) fn holders(&self) -> Vec<TokenHolder> {
        self.0.iter().map(holder).collect()
    }

    /// Sets or removes a record, with no journal.
    pub(crate) fn restore(&mut self, name: &str, record: Option<Token>) {
        self.0.remove(name);
        self.0.extend(record.map(|record| (name.into(), record)));
    }
}

fn holder((name, record): (&CompactString, &Token)) -> TokenHolder {
    TokenHolder { name: name.to_string(), role: record.role }
}
