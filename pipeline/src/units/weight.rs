//! The weight of a flow or a class.

use std::str::FromStr;

use super::text;

/// A share, relative to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Weight(pub(crate) u32);

impl Default for Weight {
    fn default() -> Self {
        Self(1)
    }
}

impl FromStr for Weight {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        match input.trim().parse() {
            Ok(weight @ 1..=1000) => Ok(Self(weight)),
            _ => Err(format!("{input:?} is not a whole number from 1 to 1000")),
        }
    }
}

text::deserialize_from_text!(Weight);
