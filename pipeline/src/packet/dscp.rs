//! Differentiated Services code points (RFC 2474, 2597, 3246, 5865 and 8622).

use std::str::FromStr;

use crate::{counters::Colour, units::deserialize_from_text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dscp(pub(crate) u8);

impl Dscp {
    /// From 0 to 63.
    pub fn value(self) -> u8 {
        self.0
    }

    /// Of an Assured Forwarding code point. Any other is green.
    #[inline]
    pub(crate) fn drop_precedence(self) -> Colour {
        match (self.0 >> 3, self.0 & 7) {
            (1..=4, 4) => Colour::Yellow,
            (1..=4, 6) => Colour::Red,
            _ => Colour::Green,
        }
    }
}

impl FromStr for Dscp {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        let name = input.trim().to_ascii_lowercase();
        let value = match name.as_bytes() {
            b"be" | b"default" => Some(0),
            b"le" => Some(1),
            b"va" => Some(44),
            b"ef" => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some((class - b'0') << 3 | (drop - b'0') << 1)
            }
            _ => name.parse().ok().filter(|&value| value < 64),
        };
        value.map(Self).ok_or_else(|| {
            format!("{input:?} is not a DSCP: use 0 to 63, ef, af11 to af43, cs0 to cs7, le or va")
        })
    }
}

deserialize_from_text!(Dscp);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_have_their_rfc_values() {
        for (name, value) in [("EF", 46), ("af11", 10), ("af43", 38), ("cs6", 48), ("63", 63)] {
            assert_eq!(name.parse(), Ok(Dscp(value)));
        }
        assert!("af44".parse::<Dscp>().is_err() && "64".parse::<Dscp>().is_err());
    }
}
