//! How a frame's length becomes the bytes that it is charged: the `overhead` key.

use std::str::FromStr;

use super::{Burst, Selection};
use crate::units::deserialize_from_text;

/// What a full-size Ethernet frame costs on the wire.
pub(crate) const FULL_FRAME: u32 = 1538;

/// An access line's framing: a number of bytes for each frame, or the name of a kind of line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wire {
    overhead: i32,
    /// A shorter frame is charged as if it were this long.
    shortest: u32,
    coding: Coding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Coding {
    Plain,
    /// Whole cells of 53 bytes, which each carry 48.
    Atm,
    /// VDSL2's 64/65-octet coding.
    Ptm,
}

/// The names and figures of tc-cake(8), which counts overhead from the IP header.
const NAMES: [(&str, i32, Coding); 13] = [
    ("ethernet", 38, Coding::Plain),
    ("docsis", 18, Coding::Plain),
    ("pppoe-ptm", 30, Coding::Ptm),
    ("bridged-ptm", 22, Coding::Ptm),
    ("pppoa-vcmux", 10, Coding::Atm),
    ("pppoa-llc", 14, Coding::Atm),
    ("pppoe-vcmux", 32, Coding::Atm),
    ("pppoe-llcsnap", 40, Coding::Atm),
    ("bridged-vcmux", 24, Coding::Atm),
    ("bridged-llcsnap", 32, Coding::Atm),
    ("ipoa-vcmux", 8, Coding::Atm),
    ("ipoa-llcsnap", 16, Coding::Atm),
    ("conservative", 48, Coding::Atm),
];

/// The medium alone stands for its costliest encapsulation.
const MEDIA: [(&str, &str); 2] = [("atm", "conservative"), ("ptm", "pppoe-ptm")];

const ETHERNET_HEADER: i32 = 14;

impl Wire {
    /// Preamble, checksum and the gap between frames.
    pub(crate) const ETHERNET: Self = Self::plain(24);

    pub(crate) const fn plain(overhead: u16) -> Self {
        Self { overhead: overhead as i32, shortest: Burst::MIN_FRAME, coding: Coding::Plain }
    }

    /// A frame's *cost*: the bytes that shapers and schedulers charge for it.
    #[inline(always)]
    pub(crate) fn cost(self, length: u32) -> u32 {
        let bytes = self.uncoded_cost(length);
        if self.has_coding() { self.coded(bytes) } else { bytes }
    }

    #[inline(always)]
    pub(crate) fn uncoded_cost(self, length: u32) -> u32 {
        length.max(self.shortest).wrapping_add_signed(self.overhead)
    }

    #[inline(always)]
    pub(crate) fn has_coding(self) -> bool {
        self.coding != Coding::Plain
    }

    /// What a frame costs at least, beyond its length.
    #[inline(always)]
    pub(crate) fn least_overhead(self) -> i32 {
        self.overhead
    }

    #[cold]
    fn coded(self, bytes: u32) -> u32 {
        if self.coding == Coding::Atm {
            bytes.div_ceil(48) * 53
        } else {
            bytes + bytes.div_ceil(64)
        }
    }

    #[inline]
    pub(crate) fn cost_of_burst(self, burst: &Burst) -> u32 {
        self.cost_of_some(burst, Selection::first(burst.len))
    }

    #[inline]
    pub(crate) fn cost_of_some(self, burst: &Burst, chosen: Selection) -> u32 {
        if self.coding == Coding::Plain && chosen == Selection::first(burst.len) {
            burst.padded_bytes as u32 + burst.len as u32 * self.overhead as u32
        } else {
            chosen.into_iter().map(|index| self.cost(burst.packets[index].length)).sum()
        }
    }
}

impl FromStr for Wire {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        let text = input.trim().to_ascii_lowercase();
        if let Ok(bytes) = text.parse() {
            return Ok(Self::plain(bytes));
        }
        let name = MEDIA.iter().find(|medium| medium.0 == text).map_or(&*text, |medium| medium.1);
        let Some(&(_, from_ip, coding)) = NAMES.iter().find(|known| known.0 == name) else {
            let names = MEDIA.map(|medium| medium.0).into_iter().chain(NAMES.map(|known| known.0));
            let names = Vec::from_iter(names).join(", ");
            return Err(format!("{input:?} is not 0 to 65535 bytes, nor one of {names}"));
        };
        // DSL does not pad frames, but none is less than its own header.
        let shortest =
            if coding == Coding::Plain { Burst::MIN_FRAME } else { ETHERNET_HEADER as u32 };
        Ok(Self { overhead: from_ip - ETHERNET_HEADER, shortest, coding })
    }
}

deserialize_from_text!(Wire);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_line_charges_what_tc_cake_says() {
        // For IP packets of 40 and 1500 bytes.
        for (name, costs) in [
            ("24", [84, 1538]),
            ("ethernet", [84, 1538]),
            ("DOCSIS", [64, 1518]),
            ("pppoe-ptm", [70 + 2, 1530 + 24]),
            ("ptm", [70 + 2, 1530 + 24]),
            ("ipoa-vcmux", [53, 32 * 53]),
            ("pppoe-llcsnap", [2 * 53, 33 * 53]),
            ("atm", [2 * 53, 33 * 53]),
        ] {
            let wire: Wire = name.parse().unwrap();
            assert_eq!([54, 1514].map(|length| wire.cost(length)), costs, "{name}");
        }
        assert!("adsl".parse::<Wire>().unwrap_err().contains("pppoa-vcmux"));
        assert!("-4".parse::<Wire>().is_err());
    }
}
