//! What to ask of a port, given what its driver can do.

use anyhow::{Result, ensure};
use dpdk_sys::{weir_descriptor_limits, weir_port_info, weir_port_setup};
use weir_pipeline::FrameSizes;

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

/// These drivers carry any frame and any chain, whatever MTU they report.
const WITHOUT_MTU: [&str; 6] =
    ["net_af_packet", "net_memif", "net_null", "net_pcap", "net_ring", "net_vhost"];
/// These drivers need as many receive as transmit queues.
const PAIRED_QUEUES: [&str; 5] =
    ["net_af_xdp", "net_ring", "net_tap", "net_virtio", "net_virtio_user"];
/// The peer decides how many queues work, and frames sent on the others would never leave.
const ONE_QUEUE: [&str; 2] = ["net_memif", "net_vhost"];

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

pub(super) fn frame_sizes_of_kernel_interface(mtu: u32) -> FrameSizes {
    let longest = mtu + ETHERNET_HEADER;
    FrameSizes { shortest: ETHERNET_HEADER, longest, longest_tagged: longest + 4 }
}

/// A power of two, without which ena refuses and Intel NICs lose their vector paths.
fn ring_size(wanted: u16, limits: weir_descriptor_limits) -> u16 {
    let wanted = wanted.max(limits.min).clamp(64, 1 << 15).next_power_of_two();
    limits.max.checked_ilog2().map_or(wanted, |bits| wanted.min(1 << bits))
}

/// The set-up of a port whose mbufs hold `room` bytes each.
pub(super) fn plan(
    driver: &str,
    info: &weir_port_info,
    wanted: &PortSettings,
    room: u32,
) -> Result<(weir_port_setup, FrameSizes)> {
    let most = if ONE_QUEUE.contains(&driver) { 1 } else { u16::MAX };
    let mut rx_queues = wanted.rx_queues.clamp(1, most).min(info.max_rx_queues);
    let mut tx_queues = wanted.tx_queues.clamp(1, most).min(info.max_tx_queues);
    ensure!(rx_queues > 0 || wanted.rx_queues == 0, "it cannot receive: check its arguments");
    ensure!(tx_queues > 0 || wanted.tx_queues == 0, "it cannot transmit: check its arguments");
    if driver == "net_vmxnet3" && rx_queues > 0 {
        rx_queues = 1 << rx_queues.ilog2();
    }
    if PAIRED_QUEUES.contains(&driver) {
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
    // ixgbe keeps room for two tags besides.
    let longest_unchained = room.saturating_sub(overhead + 8);
    if !(info.rx_chains && info.tx_chains) {
        longest = longest.min(longest_unchained);
    }
    let has_mtu = !WITHOUT_MTU.contains(&driver);
    let (shortest, longest) = (info.min_mtu, longest as u16);
    if let Some(mtu) = wanted.mtu.filter(|_| has_mtu) {
        ensure!(
            (shortest..=longest).contains(&mtu),
            "it cannot have an MTU of {mtu}: choose from {shortest} to {longest}"
        );
    }
    let mtu = wanted.mtu.unwrap_or(DEFAULT_MTU).max(shortest).min(longest);
    let chains = has_mtu && u32::from(mtu) > longest_unchained;

    let descriptors = |queues, count| if queues == 0 { IDLE_DESCRIPTORS } else { count };
    let setup = weir_port_setup {
        mtu,
        rx_queues,
        tx_queues,
        rx_descriptors: ring_size(
            descriptors(wanted.rx_queues, wanted.rx_descriptors),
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
    if !has_mtu {
        return Ok((setup, FrameSizes::between(ETHERNET_HEADER, LONGEST_IN_SOFTWARE)));
    }
    // Every segment of a chain but the last is full, so a length also bounds the segments.
    let segments = match info.max_tx_segments {
        _ if !chains => 1,
        0 => u16::MAX,
        most => most,
    };
    let longest = (u32::from(mtu) + HEADER_BYTES).min(u32::from(segments) * room);
    Ok((setup, FrameSizes::between(SHORTEST_ON_HARDWARE, longest)))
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
