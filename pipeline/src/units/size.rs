//! Sizes in bytes.

use std::{fmt, str::FromStr};

use super::text;

/// A size in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        let size = text::quantity(input, r#""5kB" or "64KiB""#, |unit| {
            ["bytes", "byte", "b"].iter().find_map(|end| text::prefix(unit.strip_suffix(end)?))
        })?;
        if size > 1 << 40 {
            return Err(format!("{input:?} is more than 1 TiB, the limit"));
        }
        Ok(Self(size))
    }
}

text::deserialize_from_text!(Bytes);

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        text::show(self.0, &["B", "kB", "MB", "GB", "TB"], out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes() {
        assert_eq!("5kB".parse(), Ok(Bytes(5_000)));
        assert_eq!("64KiB".parse(), Ok(Bytes(65_536)));
        assert_eq!("1.5 MB".parse(), Ok(Bytes(1_500_000)));
        assert!("5kbit".parse::<Bytes>().is_err());
    }
}
