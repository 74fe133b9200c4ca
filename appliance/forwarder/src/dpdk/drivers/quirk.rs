//! The ways in which a driver differs from what DPDK's interface leads one to expect.

/// Each names the place in DPDK's `drivers/net/` that shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    /// The name of that driver.
    KeepsKernelDriver(&'static str),
    /// `ice_load_pkg`
    NeedsDdpPackage,
    /// `iavf_config_promisc`, `ixgbevf_dev_promiscuous_enable`
    NeedsTrust,
    NeedsOpenSwitch,
    /// `ena_dev_ops`
    NeverPromiscuous,
    /// `mlx4_pci_probe`, `nfp_init_app_fw_nic`
    PortsShareAddress,
    /// `ixgbe_dev_set_link_down`
    MayKeepLink,
    /// `rte_pmd_af_xdp_probe`
    XdpSockets,
    /// `bnxt_init_ol_flags_tables`
    FalseStripFlag,
    /// `eth_igb_flow_ctrl_get`, `igb_hardware_init`
    NegotiatesPause,
    /// `ixgbe_dev_stats_get`
    DropsInQueueErrors,
    /// `eth_igb_stats_get`, `eth_igc_stats_get`
    QueueDropsUncounted,
    /// `_ice_recv_raw_pkts_vec_avx2`
    RefillsLate,
    /// `ena_mtu_set`, and af_xdp's `eth_dev_mtu_set`
    MtuByCall,
    /// `ena_timer_wd_callback`
    WatchdogNeedsTimers,
    /// `eth_em_stop`
    LinkByStopping,
    /// `em_rctl_bsize`
    ChainsUnasked,
    /// Other drivers hash only the packet types that are named, and leave the ports out when given
    /// one address.
    RssPortsIfNamed,
    /// `ice_hash.c`, `iavf_hash.c`
    RssByFlowRules,
    /// `vmxnet3_dev_configure`
    PowerOfTwoQueues,
    PairedQueues,
    OneQueue,
    NoMtu,
    /// `memif_disconnect`
    UnmapsAtDisconnect,
    /// The ring driver's `eth_dev_close`
    KeepsMbufsAtClose,
    PrivateMbufs,
}

impl Quirk {
    /// What the operator must do or know. `None` if weir deals with it alone.
    pub(crate) fn advice(self) -> Option<&'static str> {
        Some(match self {
            Self::KeepsKernelDriver(_) => "Leave it bound to the kernel's driver.",
            Self::NeedsDdpPackage => {
                "It needs the firmware file `/lib/firmware/intel/ice/ddp/ice.pkg`."
            }
            Self::NeedsTrust => "On the host, run `ip link set PF vf N trust on spoofchk off`.",
            Self::NeedsOpenSwitch => {
                "Let its port group accept promiscuous mode and forged transmits."
            }
            Self::NeverPromiscuous => {
                "It has no promiscuous mode, so it gets only frames addressed to it."
            }
            Self::PortsShareAddress => {
                "A card with several ports at one PCI address can give weir only one, and only if \
                 its driver takes `,port=N` after the address, as mlx4 does."
            }
            Self::MayKeepLink => {
                "`down_with_peer` has no effect on X552 and X553 SFP+ ports, on backplanes, or while \
                 management firmware shares the port."
            }
            Self::XdpSockets => {
                "weir must poll every queue on which the interface receives, and `rxvlan` must be off."
            }
            _ => return None,
        })
    }
}
