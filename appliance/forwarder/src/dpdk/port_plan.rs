//! What to ask of a port, given what its driver can do.

use anyhow::{Result, ensure};
use dpdk_sys::{
    WEIR_START_NO_RX_DROP, WEIR_START_SET_MTU, weir_descriptor_limits, weir_port_info,
    weir_port_setup,
};
use weir_pipeline::FrameSizes;

use super::drivers::{Driver, Quirk};
use super::interface::HEADER_BYTES;
use super::rss::RssAddress;

pub(super) const STANDARD_MTU: u16 = 1500;
/// Room for tags, labels and PPPoE round a full packet: ixgbe allows for none of them.
const DEFAULT_MTU: u16 = 1600;
const ETHERNET_HEADER: u32 = 14;
const CHECKSUM: u32 = 4;
/// Intel NICs take a shorter frame for an attack, and stop the queue.
const SHORTEST_ON_HARDWARE: u32 = 17;
/// DPDK's own longest frame.
const LONGEST_IN_SOFTWARE: u32 = 16_128;
/// For a direction that is not used. Not every driver starts without a queue.
const IDLE_DESCRIPTORS: u16 = 128;
/// More than any driver's headers take in an mbuf. virtio's 30 bytes are the most.
const MOST_OVERHEAD: u32 = 32;
/// IPv4's least (RFC 791).
const LEAST_MTU: u16 = 68;

#[derive(Clone, Copy, Debug)]
pub(crate) struct PortSettings {
    /// 0 for a port that nothing reads.
    pub(crate) rx_queues: u16,
    pub(crate) tx_queues: u16,
    pub(crate) rx_descriptors: u16,
    pub(crate) tx_descriptors: u16,
    /// `None` is 1600, or as near as the port allows. A kernel interface keeps its own.
    pub(crate) mtu: Option<u16>,
    /// The one address to choose the receive queue by, if the device can.
    pub(crate) rss_address: Option<RssAddress>,
}

#[derive(Debug)]
pub(super) struct PortPlan {
    pub(super) setup: weir_port_setup,
    /// `WEIR_START_*`.
    pub(super) flags: u32,
    pub(super) limits: FrameSizes,
}

pub(super) fn frame_sizes_of_kernel_interface(mtu: u32) -> FrameSizes {
    let longest = mtu + ETHERNET_HEADER;
    FrameSizes { shortest: ETHERNET_HEADER, longest, longest_tagged: longest + 4 }
}

/// A power of two, without which ena refuses and Intel NICs lose their vector paths.
fn ring_size(wanted: u16, limits: weir_descriptor_limits) -> u16 {
    let wanted = wanted.max(limits.min).clamp(64, 1 << 15).next_power_of_two();
    limits.max.checked_ilog2().map_or(wanted, |bits| wanted.min(1 << bits))
}

/// The set-up of a port whose mbufs hold `room` bytes each. `kernel_mtu` is that of the kernel
/// interface under it.
pub(super) fn plan(
    driver: &Driver,
    info: &weir_port_info,
    wanted: &PortSettings,
    room: u32,
    kernel_mtu: Option<u16>,
) -> Result<PortPlan> {
    let most = if driver.has(Quirk::OneQueue) { 1 } else { u16::MAX };
    let mut rx_queues = wanted.rx_queues.clamp(1, most).min(info.max_rx_queues);
    let mut tx_queues = wanted.tx_queues.clamp(1, most).min(info.max_tx_queues);
    ensure!(rx_queues > 0 || wanted.rx_queues == 0, "it cannot receive: check its arguments");
    ensure!(tx_queues > 0 || wanted.tx_queues == 0, "it cannot transmit: check its arguments");
    if driver.has(Quirk::PowerOfTwoQueues) && rx_queues > 0 {
        rx_queues = 1 << rx_queues.ilog2();
    }
    if driver.has(Quirk::PairedQueues) {
        // Traffic would be steered to any extra receive queue, which nobody polls.
        tx_queues = if wanted.rx_queues == 0 { tx_queues } else { rx_queues };
        tx_queues = tx_queues.min(info.max_rx_queues).min(info.max_tx_queues);
        rx_queues = tx_queues;
    }

    // The same allowance by which DPDK judges an MTU.
    let overhead = match info.max_rx_frame.checked_sub(info.max_mtu.into()) {
        Some(overhead @ 1..) if info.max_mtu != u16::MAX => overhead,
        _ => ETHERNET_HEADER + CHECKSUM,
    };
    let mut longest = info.max_rx_frame.saturating_sub(overhead).min(info.max_mtu.into());
    // virtio gives one longest frame whatever its MTU, so that gap need not be a header's size.
    // ixgbe keeps room for two tags besides.
    let longest_unchained = room.saturating_sub(overhead.min(MOST_OVERHEAD) + 8);
    if !(info.rx_chains && info.tx_chains) {
        longest = longest.min(longest_unchained);
    }
    let has_mtu = !driver.has(Quirk::NoMtu);
    let (shortest, longest) = (info.min_mtu, longest as u16);
    ensure!(
        !has_mtu || longest >= shortest.max(LEAST_MTU),
        "it allows an MTU of only {longest}: check its arguments, or its settings on the host"
    );
    if let Some(mtu) = wanted.mtu.filter(|_| has_mtu) {
        ensure!(
            (shortest..=longest).contains(&mtu),
            "it cannot have an MTU of {mtu}: choose from {shortest} to {longest}"
        );
    }
    let mtu = wanted.mtu.or(kernel_mtu).unwrap_or(DEFAULT_MTU).max(shortest).min(longest);
    let chains = has_mtu && u32::from(mtu) > longest_unchained;

    let descriptors = |queues, count| if queues == 0 { IDLE_DESCRIPTORS } else { count };
    let least_rx = if driver.has(Quirk::RefillsLate) { 128 } else { 0 };
    let setup = weir_port_setup {
        mtu,
        rx_queues,
        tx_queues,
        rx_descriptors: ring_size(
            descriptors(wanted.rx_queues, wanted.rx_descriptors).max(least_rx),
            info.rx_descriptors,
        ),
        tx_descriptors: ring_size(
            descriptors(wanted.tx_queues, wanted.tx_descriptors),
            info.tx_descriptors,
        ),
        rss: info.rss && rx_queues > 1,
        rx_chains: chains,
        tx_chains: chains,
    };
    // A kernel interface is changed only on request.
    let sets_mtu = driver.has(Quirk::MtuByCall)
        && kernel_mtu.is_none_or(|own| wanted.mtu.is_some_and(|mtu| mtu != own));
    let flags = if sets_mtu { WEIR_START_SET_MTU } else { 0 }
        | if driver.has(Quirk::QueueDropsUncounted) { WEIR_START_NO_RX_DROP } else { 0 };
    if !has_mtu {
        let limits = FrameSizes::between(ETHERNET_HEADER, LONGEST_IN_SOFTWARE);
        return Ok(PortPlan { setup, flags, limits });
    }
    // Every segment of a chain but the last is full, so a length also bounds the segments.
    let segments = match info.max_tx_segments {
        _ if !chains => 1,
        0 => u16::MAX,
        most => most,
    };
    let longest = (u32::from(mtu) + HEADER_BYTES).min(u32::from(segments) * room);
    Ok(PortPlan { setup, flags, limits: FrameSizes::between(SHORTEST_ON_HARDWARE, longest) })
}

#[cfg(test)]
mod tests {
    use super::*;

    const WANTED: PortSettings = PortSettings {
        rx_queues: 6,
        tx_queues: 2,
        rx_descriptors: 1000,
        tx_descriptors: 256,
        mtu: None,
        rss_address: None,
    };
    const JUMBO: PortSettings = PortSettings { mtu: Some(9000), ..WANTED };

    fn plan(
        driver: &str,
        info: &weir_port_info,
        wanted: &PortSettings,
        room: u32,
    ) -> Result<(weir_port_setup, FrameSizes)> {
        let plan = super::plan(Driver::named(driver), info, wanted, room, None)?;
        Ok((plan.setup, plan.limits))
    }

    fn i40e() -> weir_port_info {
        let limits = weir_descriptor_limits { min: 64, max: 4096 };
        weir_port_info {
            max_rx_frame: 9728,
            min_mtu: 68,
            max_mtu: 9702,
            max_rx_queues: 64,
            max_tx_queues: 64,
            max_tx_segments: 8,
            rx_descriptors: limits,
            tx_descriptors: limits,
            rss: true,
            rx_chains: true,
            tx_chains: true,
            ..Default::default()
        }
    }

    #[test]
    fn by_default_a_nic_gets_rss_and_no_offload() {
        let (setup, limits) = plan("net_i40e", &i40e(), &WANTED, 2048).unwrap();
        assert_eq!((setup.mtu, setup.rx_queues, setup.tx_queues), (1600, 6, 2));
        assert_eq!((setup.rx_descriptors, setup.tx_descriptors), (1024, 256));
        assert!(setup.rss && !setup.rx_chains && !setup.tx_chains);
        assert_eq!(limits, FrameSizes::between(17, 1622));
    }

    #[test]
    fn jumbo_frames_are_chained_only_if_they_must_be() {
        let (setup, limits) = plan("net_i40e", &i40e(), &JUMBO, 2048).unwrap();
        assert!(setup.rx_chains && setup.tx_chains && limits.longest == 9022);
        let two_segments = weir_port_info { max_tx_segments: 2, ..i40e() };
        assert_eq!(plan("net_i40e", &two_segments, &JUMBO, 2048).unwrap().1.longest, 4096);
        assert!(!plan("net_i40e", &i40e(), &JUMBO, 9216).unwrap().0.rx_chains);
        let unchained = weir_port_info { rx_chains: false, ..i40e() };
        assert!(plan("net_other", &unchained, &JUMBO, 2048).is_err());
    }

    #[test]
    fn ixgbe_chains_as_soon_as_two_tags_would_not_fit() {
        let ixgbe = weir_port_info { max_rx_frame: 15872, max_mtu: 15854, ..i40e() };
        for (mtu, chains) in [(2022, false), (2023, true)] {
            let wanted = PortSettings { mtu: Some(mtu), ..WANTED };
            assert_eq!(plan("net_ixgbe", &ixgbe, &wanted, 2048).unwrap().0.rx_chains, chains);
        }
    }

    #[test]
    fn virtio_without_mergeable_buffers_has_its_hosts_mtu() {
        let virtio = |max_mtu| weir_port_info { max_mtu, rx_chains: false, ..i40e() };
        for (host_mtu, wanted, room, mtu) in
            [(1500, WANTED, 2048, 1500), (9000, WANTED, 2048, 1600), (9000, JUMBO, 9216, 9000)]
        {
            let (setup, limits) = plan("net_virtio", &virtio(host_mtu), &wanted, room).unwrap();
            assert_eq!((setup.mtu, limits.longest), (mtu, u32::from(mtu) + 22));
        }
        let error = plan("net_virtio", &virtio(0), &WANTED, 2048).unwrap_err().to_string();
        assert!(error.contains("an MTU of only 0"), "{error}");
    }

    #[test]
    fn the_mtu_is_set_by_a_call_where_it_must_be_but_never_unasked_on_an_interface() {
        for (driver, wanted, kernel_mtu, expected) in [
            ("net_ena", None, None, (1600, WEIR_START_SET_MTU)),
            ("net_af_xdp", None, Some(1500), (1500, 0)),
            ("net_af_xdp", Some(1500), Some(1500), (1500, 0)),
            ("net_af_xdp", Some(1800), Some(1500), (1800, WEIR_START_SET_MTU)),
            ("net_i40e", Some(1800), None, (1800, 0)),
        ] {
            let wanted = PortSettings { mtu: wanted, ..WANTED };
            let plan =
                super::plan(Driver::named(driver), &i40e(), &wanted, 2048, kernel_mtu).unwrap();
            assert_eq!((plan.setup.mtu, plan.flags), expected, "{driver}");
        }
    }

    #[test]
    fn a_full_queue_may_drop_only_where_that_is_counted() {
        for (driver, flags) in [
            ("net_e1000_igb", WEIR_START_NO_RX_DROP),
            ("net_igc", WEIR_START_NO_RX_DROP),
            ("net_ixgbe", 0),
        ] {
            let plan = super::plan(Driver::named(driver), &i40e(), &WANTED, 2048, None).unwrap();
            assert_eq!(plan.flags, flags, "{driver}");
        }
    }

    #[test]
    fn an_ice_ring_is_longer_than_the_64_descriptors_that_it_refills_at_once() {
        let wanted = PortSettings { rx_descriptors: 64, ..WANTED };
        for (driver, descriptors) in [("net_ice", 128), ("net_i40e", 64)] {
            assert_eq!(plan(driver, &i40e(), &wanted, 2048).unwrap().0.rx_descriptors, descriptors);
        }
    }

    #[test]
    fn queue_counts_suit_the_driver() {
        let small = weir_port_info { max_rx_queues: 4, max_tx_queues: 4, rss: false, ..i40e() };
        for (driver, info, expected) in [
            ("net_vmxnet3", i40e(), (4, 2, true)),
            ("net_virtio", small, (4, 4, false)),
            ("net_e1000_em", weir_port_info { max_rx_queues: 1, ..i40e() }, (1, 2, false)),
            ("net_memif", i40e(), (1, 1, false)),
        ] {
            let (setup, _) = plan(driver, &info, &WANTED, 2048).unwrap();
            assert_eq!((setup.rx_queues, setup.tx_queues, setup.rss), expected, "{driver}");
        }
    }

    #[test]
    fn an_unread_port_gets_one_small_queue() {
        let (setup, _) =
            plan("net_i40e", &i40e(), &PortSettings { rx_queues: 0, ..WANTED }, 2048).unwrap();
        assert_eq!((setup.rx_queues, setup.rx_descriptors, setup.rss), (1, 128, false));
    }

    #[test]
    fn rings_are_powers_of_two_within_the_limits() {
        for (wanted, min, max, expected) in
            [(256, 512, 4096, 512), (u16::MAX, 64, 8160, 4096), (0, 0, 0, 64)]
        {
            assert_eq!(ring_size(wanted, weir_descriptor_limits { min, max }), expected);
        }
    }

    #[test]
    fn the_default_mtu_gives_way_and_a_chosen_one_does_not() {
        let tap = weir_port_info { max_rx_frame: 1522, max_mtu: u16::MAX, ..i40e() };
        assert_eq!(plan("net_tap", &tap, &WANTED, 2048).unwrap().0.mtu, 1504);
        let error = plan("net_tap", &tap, &JUMBO, 2048).unwrap_err().to_string();
        assert!(error.ends_with("68 to 1504"), "{error}");
    }
}
