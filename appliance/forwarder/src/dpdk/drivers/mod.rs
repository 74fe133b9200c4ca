//! What weir knows of DPDK's drivers, in one table. The port code, `weir doctor` and docs/cards.md
//! all follow it. It comes from the sources of DPDK 22.11 and 24.11.

#[cfg(test)]
mod manual;
mod quirk;

use weir_files::config::Device;

pub(crate) use quirk::Quirk;
use quirk::Quirk::*;

pub(crate) struct Driver {
    /// As a port or its plug-in gives them. The first is the usual one.
    pub(crate) names: &'static [&'static str],
    pub(crate) cards: &'static str,
    pub(crate) tried: Tried,
    quirks: &'static [Quirk],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tried {
    Never,
    Emulated,
    Virtual,
}

impl Tried {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Never => "not tried",
            Self::Emulated => "tried in QEMU",
            Self::Virtual => "tried",
        }
    }
}

const fn driver(
    names: &'static [&'static str],
    cards: &'static str,
    tried: Tried,
    quirks: &'static [Quirk],
) -> Driver {
    Driver { names, cards, tried, quirks }
}

/// A driver that is not listed is taken at its word.
const OTHER: Driver = driver(&[], "", Tried::Never, &[]);

#[rustfmt::skip]
const DRIVERS: &[Driver] = {
    use Tried::{Emulated, Never, Virtual};
    &[
        driver(&["net_ixgbe"], "Intel 82599, X520, X540, X550", Never, &[DropsInQueueErrors, MayKeepLink]),
        // It takes the flow rules of ice, but into registers that all the ports of a card share
        // (`GLQF_HASH_INSET`). The port for the other direction would hash by the far end's address.
        driver(&["net_i40e"], "Intel X710, XL710, XXV710", Never, &[]),
        driver(&["net_ice"], "Intel E810", Never, &[NeedsDdpPackage, RefillsLate, RssByFlowRules]),
        driver(&["net_e1000_igb"], "Intel 82576, I210, I350", Never, &[NegotiatesPause, QueueDropsUncounted]),
        driver(&["net_igc"], "Intel I225, I226", Never, &[NegotiatesPause, QueueDropsUncounted]),
        driver(&["net_e1000_em"], "Intel 82574, I219 (e1000, e1000e)", Emulated, &[NegotiatesPause, LinkByStopping, ChainsUnasked]),
        driver(&["net_iavf"], "A virtual function of an X710 or E810", Never, &[NeedsTrust, RssByFlowRules]),
        driver(&["net_ixgbe_vf", "net_e1000_igb_vf"], "A virtual function of an older Intel card", Never, &[NeedsTrust]),
        driver(&["mlx5_pci", "mlx5_auxiliary", "mlx5_eth"], "NVIDIA (Mellanox) ConnectX-4 and later", Never, &[KeepsKernelDriver("mlx5_core"), RssPortsIfNamed]),
        driver(&["net_mlx4"], "Mellanox ConnectX-3", Never, &[KeepsKernelDriver("mlx4_core"), PortsShareAddress]),
        driver(&["net_bnxt"], "Broadcom NetXtreme-C and -E", Never, &[FalseStripFlag, NegotiatesPause]),
        driver(&["net_nfp_pf"], "Netronome Agilio", Never, &[PortsShareAddress]),
        driver(&["net_cn9k", "net_cn10k"], "Marvell OCTEON 9 and 10", Never, &[RssPortsIfNamed]),
        driver(&["net_virtio"], "virtio (KVM, Proxmox)", Emulated, &[PairedQueues]),
        driver(&["net_vmxnet3"], "VMware vmxnet3", Never, &[NeedsOpenSwitch, PowerOfTwoQueues]),
        driver(&["net_ena"], "Amazon ENA", Never, &[NeverPromiscuous, MtuByCall, WatchdogNeedsTimers]),
        driver(&["net_af_packet"], "A kernel interface", Virtual, &[NoMtu, PrivateMbufs]),
        driver(&["net_af_xdp"], "A kernel interface, by AF_XDP", Virtual, &[XdpSockets, MtuByCall, PairedQueues]),
        driver(&["net_tap"], "A tap interface", Never, &[PairedQueues, PrivateMbufs]),
        driver(&["net_memif"], "Shared memory with another program", Virtual, &[NoMtu, OneQueue, UnmapsAtDisconnect, PrivateMbufs]),
        driver(&["net_vhost"], "The host's end of a virtio port", Never, &[NoMtu, OneQueue, PrivateMbufs]),
        driver(&["net_virtio_user"], "The guest's end, in a process", Never, &[PairedQueues]),
        driver(&["net_pcap"], "Capture files", Virtual, &[NoMtu, PrivateMbufs]),
        driver(&["net_ring"], "A ring in memory", Virtual, &[NoMtu, PairedQueues, KeepsMbufsAtClose, PrivateMbufs]),
        driver(&["net_null"], "A source and sink of blank frames", Virtual, &[NoMtu, PrivateMbufs]),
    ]
};

impl Driver {
    pub(crate) fn named(name: &str) -> &'static Self {
        DRIVERS.iter().find(|driver| driver.names.contains(&name)).unwrap_or(&OTHER)
    }

    /// DPDK knows a virtual device's driver by the start of the device's name.
    pub(crate) fn of_virtual(device: &Device) -> &'static Self {
        let own = device.port_name();
        let names = DRIVERS.iter().flat_map(|driver| driver.names);
        let longest = names.filter(|&name| own.starts_with(name)).max_by_key(|name| name.len());
        longest.map_or(&OTHER, |name| Self::named(name))
    }

    pub(super) fn all_with(quirk: Quirk) -> impl Iterator<Item = &'static Self> {
        DRIVERS.iter().filter(move |driver| driver.has(quirk))
    }

    pub(crate) fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    pub(crate) fn quirks(&self) -> impl Iterator<Item = Quirk> {
        self.quirks.iter().copied()
    }

    /// The kernel's driver with which it shares the card, if it does.
    pub(crate) fn kernel_driver(&self) -> Option<&'static str> {
        self.quirks().find_map(|quirk| match quirk {
            KeepsKernelDriver(name) => Some(name),
            _ => None,
        })
    }

    /// Whether DPDK can use a card that is bound to this driver of the kernel's.
    pub(crate) fn can_share_with(kernel_driver: &str) -> bool {
        DRIVERS.iter().any(|driver| driver.kernel_driver() == Some(kernel_driver))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dpdk::Plugins;

    /// The ids are those of the PCI ID Repository.
    #[test]
    fn the_installed_dpdk_gives_each_common_card_to_the_driver_of_its_row() {
        let plugins = Plugins::installed();
        for (vendor, device, card) in [
            (0x8086, 0x10fb, "82599"),
            (0x8086, 0x1572, "Intel X710"),
            (0x8086, 0x159b, "Intel E810"),
            (0x8086, 0x1521, "I350"),
            (0x8086, 0x15f2, "I225"),
            (0x8086, 0x10d3, "82574"),
            (0x8086, 0x1889, "function of an X710"),
            (0x8086, 0x10ed, "function of an older"),
            (0x15b3, 0x1017, "ConnectX-4 and later"),
            (0x15b3, 0x1007, "ConnectX-3"),
            (0x14e4, 0x16d7, "NetXtreme"),
            (0x19ee, 0x4000, "Agilio"),
            (0x1af4, 0x1041, "virtio"),
            (0x15ad, 0x07b0, "vmxnet3"),
            (0x1d0f, 0xec20, "ENA"),
        ] {
            let mut drivers = plugins.drivers_of([vendor, device, 0, 0]).map(Driver::named);
            assert!(
                drivers.any(|driver| driver.cards.contains(card)),
                "{card}; is librte-meta-allpmds installed?"
            );
        }
        assert_eq!(plugins.drivers_of([0x10ec, 0x8139, 0, 0]).next(), None);
    }

    #[test]
    fn a_virtual_device_is_known_by_the_start_of_its_name() {
        for (device, driver) in [
            ("eth0", Some("net_af_packet")),
            ("net_af_xdp7,iface=eth0", Some("net_af_xdp")),
            ("net_virtio_user0,path=a", Some("net_virtio_user")),
            ("net_other0,a=b", None),
            ("01:00.0", None),
        ] {
            assert_eq!(Driver::of_virtual(&device.parse().unwrap()).names.first().copied(), driver);
        }
    }
}
