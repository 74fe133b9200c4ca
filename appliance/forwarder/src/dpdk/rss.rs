//! How to make a NIC choose the receive queue by one address alone, so that a subscriber's packets
//! all reach one core. It only saves work: any hash gives the same shaping.

use std::fmt;

use dpdk_sys::{WEIR_RSS_L3_DST_ONLY_BIT, WEIR_RSS_L3_SRC_ONLY_BIT, WEIR_RSS_RULES};

use super::drivers::{Driver, Quirk};

const IP: u64 = dpdk_sys::WEIR_RSS_IP as u64;
const TCP_AND_UDP: u64 = (dpdk_sys::WEIR_RSS_TCP | dpdk_sys::WEIR_RSS_UDP) as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RssAddress {
    Source,
    Destination,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// Start the port with this `rss_hf`.
    HashFunctions(u64),
    /// Start it as usual, and add flow rules with this `RTE_ETH_RSS_L3_*_ONLY`.
    FlowRules(u64),
}

impl RssAddress {
    /// The address that all of a port's links want, if they agree.
    pub(crate) fn common(mut wanted: impl Iterator<Item = Option<Self>>) -> Option<Self> {
        let first = wanted.next()?;
        first.filter(|_| wanted.all(|other| other == first))
    }

    /// `offloads` is the device's `flow_type_rss_offloads`. `None` leaves it the usual hash.
    pub(super) fn method(self, driver: &Driver, offloads: u64) -> Option<Method> {
        let side = match self {
            Self::Source => 1 << WEIR_RSS_L3_SRC_ONLY_BIT,
            Self::Destination => 1 << WEIR_RSS_L3_DST_ONLY_BIT,
        };
        let transports = if driver.has(Quirk::RssPortsIfNamed) { 0 } else { TCP_AND_UDP };
        let types = offloads & (IP | transports);
        match types {
            0 => None,
            _ if offloads & side != 0 => Some(Method::HashFunctions(types | side)),
            _ => driver.has(Quirk::RssByFlowRules).then_some(Method::FlowRules(side)),
        }
    }
}

/// What a port that was asked for one address hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Address(RssAddress),
    /// Rules that were taken stay: removing one may leave its packets with no hash at all.
    Partly(RssAddress),
    Flow(RssAddress),
}

impl Outcome {
    pub(super) fn of_rules(address: RssAddress, added: u32) -> Self {
        match added {
            0 => Self::Flow(address),
            WEIR_RSS_RULES => Self::Address(address),
            _ => Self::Partly(address),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Address(address) | Self::Partly(address) | Self::Flow(address)) = self;
        let side = if *address == RssAddress::Source { "source" } else { "destination" };
        match self {
            Self::Address(_) => write!(out, "RSS hashes the subscriber's ({side}) address alone"),
            Self::Partly(_) => {
                write!(out, "RSS hashes the {side} address alone for only some kinds of packet")
            }
            Self::Flow(_) => write!(
                out,
                "RSS cannot hash the {side} address alone, so subscribers' packets may change cores"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::RssAddress::{Destination, Source};
    use super::*;

    const USUAL: u64 = IP | TCP_AND_UDP;
    // The bits of rte_ethdev.h.
    const SOURCE: u64 = 1 << 63;
    const DESTINATION: u64 = 1 << 62;
    const ESP: u64 = 1 << 27;
    const IPV4_TCP: u64 = 1 << 4;

    #[test]
    fn a_device_that_offers_one_address_is_asked_for_it_without_ports() {
        let offloads = USUAL | ESP | SOURCE | DESTINATION;
        for (address, side) in [(Source, SOURCE), (Destination, DESTINATION)] {
            let asked = |types| Some(Method::HashFunctions(types | side));
            assert_eq!(address.method(Driver::named("mlx5_pci"), offloads), asked(IP));
            assert_eq!(address.method(Driver::named("net_hns3"), offloads), asked(USUAL));
            assert_eq!(
                address.method(Driver::named("net_other"), IPV4_TCP | side),
                asked(IPV4_TCP)
            );
        }
    }

    #[test]
    fn ice_and_iavf_get_flow_rules() {
        assert_eq!(Source.method(Driver::named("net_ice"), USUAL), Some(Method::FlowRules(SOURCE)));
        assert_eq!(
            Destination.method(Driver::named("net_iavf"), USUAL),
            Some(Method::FlowRules(DESTINATION))
        );
        let outcomes = [0, 3, 6].map(|added| Outcome::of_rules(Source, added));
        assert_eq!(outcomes, [Outcome::Flow, Outcome::Partly, Outcome::Address].map(|o| o(Source)));
    }

    #[test]
    fn any_other_device_keeps_the_usual_hash() {
        for driver in ["net_i40e", "net_ixgbe", "net_bnxt", "net_virtio", "net_null"] {
            assert_eq!(Destination.method(Driver::named(driver), USUAL), None, "{driver}");
        }
        assert_eq!(Destination.method(Driver::named("net_other"), USUAL | SOURCE), None);
        assert_eq!(Destination.method(Driver::named("net_other"), DESTINATION), None);
        // Without its DDP package, ice offers no RSS.
        assert_eq!(Destination.method(Driver::named("net_ice"), 0), None);
    }

    #[test]
    fn all_the_links_of_a_port_must_agree() {
        let common = |links: &[Option<RssAddress>]| RssAddress::common(links.iter().copied());
        assert_eq!(common(&[Some(Source)]), Some(Source));
        for links in [&[][..], &[None], &[Some(Source), None], &[Some(Source), Some(Destination)]] {
            assert_eq!(common(links), None);
        }
    }
}
