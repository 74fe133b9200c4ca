//! Lists of prefixes (RFC 4271, section 4.3; RFC 4760), with or without labels (RFC 8277).
//!
//! `bgpkit-parser` is not used here: it takes a list in which a default route comes before
//! another prefix for one with ADD-PATH identifiers, and so reads other prefixes than were sent.

use std::net::IpAddr;

use ipnet::IpNet;

const LABEL_BITS: u8 = 24;

/// A prefix and its labels, outermost first. Plain unicast has none.
#[derive(Debug, PartialEq)]
pub(super) struct Nlri {
    pub(super) prefix: IpNet,
    pub(super) labels: Vec<u32>,
}

#[derive(Clone, Copy)]
pub(super) struct Family {
    ipv6: bool,
    labelled: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Announce,
    Withdraw,
}

impl Family {
    pub(super) const IPV4_UNICAST: Self = Self { ipv6: false, labelled: false };

    /// None for a family that weir did not offer.
    pub(super) fn new(afi: u16, safi: u8) -> Option<Self> {
        matches!((afi, safi), (1 | 2, 1 | 4))
            .then_some(Self { ipv6: afi == 2, labelled: safi == 4 })
    }

    /// None if the list is malformed.
    pub(super) fn decode(self, mut list: &[u8], action: Action) -> Option<Vec<Nlri>> {
        let mut decoded = Vec::new();
        while let Some((&bits, rest)) = list.split_first() {
            let (entry, rest) = rest.split_at_checked(usize::from(bits.div_ceil(8)))?;
            list = rest;
            let with_labels = |count| self.entry(entry, bits, count);
            let stack = || {
                let (labels, _) = entry.as_chunks::<3>();
                with_labels(labels.iter().position(|[_, _, last]| last & 1 == 1)? as u8 + 1)
            };
            decoded.push(match action {
                _ if !self.labelled => with_labels(0),
                // One meaningless label (section 2.4), though older routers repeat the stack.
                Action::Withdraw if matches!(entry, [0x80 | 0, 0, 0, ..]) => with_labels(1),
                // Routers send stacks without negotiating them, so the bottom bit is trusted first.
                _ => stack().or_else(|| with_labels(1)),
            }?);
        }
        Some(decoded)
    }

    fn entry(self, entry: &[u8], bits: u8, labels: u8) -> Option<Nlri> {
        let length = bits.checked_sub(labels.checked_mul(LABEL_BITS)?)?;
        let (labels, prefix) = entry.split_at_checked(usize::from(labels) * 3)?;
        let address = if self.ipv6 {
            IpAddr::from(padded::<16>(prefix)?)
        } else {
            IpAddr::from(padded::<4>(prefix)?)
        };
        let label = |&[a, b, c]: &[u8; 3]| u32::from_be_bytes([0, a, b, c]) >> 4;
        Some(Nlri {
            prefix: IpNet::new(address, length).ok()?.trunc(),
            labels: labels.as_chunks().0.iter().map(label).collect(),
        })
    }
}

fn padded<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    let mut padded = [0; N];
    padded.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(padded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(safi: u8, list: &[u8], action: Action) -> Option<String> {
        let decoded = Family::new(1, safi)?.decode(list, action)?;
        Some(decoded.iter().map(|nlri| format!("{}{:?} ", nlri.prefix, nlri.labels)).collect())
    }

    #[test]
    fn a_default_route_may_come_first_and_host_bits_are_ignored() {
        let decoded = decode(1, &[0, 16, 10, 1, 7, 11], Action::Announce).unwrap();
        assert_eq!(decoded, "0.0.0.0/0[] 10.1.0.0/16[] 10.0.0.0/7[] ");
    }

    #[test]
    fn impossible_lengths_are_malformed() {
        assert_eq!(decode(1, &[33, 1, 2, 3, 4, 5], Action::Announce), None);
        assert_eq!(decode(1, &[24, 1, 2], Action::Announce), None);
        assert_eq!(decode(4, &[16, 1, 2], Action::Announce), None);
    }

    #[test]
    fn labels_end_at_the_bottom_of_the_stack() {
        let stack = [64, 0, 0x06, 0x40, 0, 0x0c, 0x81, 10, 1];
        for action in [Action::Announce, Action::Withdraw] {
            assert_eq!(decode(4, &stack, action).unwrap(), "10.1.0.0/16[100, 200] ");
            let short = [56, 0, 0x06, 0x40, 0, 0x0c, 0x81, 10];
            assert_eq!(decode(4, &short, action).unwrap(), "10.0.0.0/8[100, 200] ");
        }
        let no_bottom = [40, 0, 0x06, 0x40, 10, 1];
        assert_eq!(decode(4, &no_bottom, Action::Announce).unwrap(), "10.1.0.0/16[100] ");
        let withdrawal = [48, 0x80, 0, 0, 10, 1, 1];
        assert_eq!(decode(4, &withdrawal, Action::Withdraw).unwrap(), "10.1.1.0/24[524288] ");
    }
}
