//! From what weir wants to the EAL's command line.

use anyhow::{Result, bail, ensure};
use weir_files::config::Device;

use super::memory::{DMA_ENTRY_LIMIT, Demand, MIB, Memory, Pages, Supply, mbuf_room};
use super::{device, host, packet_ring};

/// From this release on, DPDK has VFIO map each page by itself.
const MAPS_PAGES_SINGLY: u32 = 2307;

#[derive(Clone, Debug, Default)]
pub(crate) struct EalSettings {
    /// The packet cores.
    pub(crate) cpus: Vec<usize>,
    /// `None` uses huge pages if enough are free.
    pub(crate) hugepages: Option<bool>,
    /// In all pools together.
    pub(crate) mbufs: u32,
    /// The largest frame that one mbuf holds.
    pub(crate) mbuf_frame_bytes: u32,
    pub(crate) devices: Vec<Device>,
    pub(crate) extra_args: Vec<String>,
    /// The name by which DPDK's tools find this process. `None` is "weir", or "weir-2" and so on.
    pub(crate) file_prefix: Option<String>,
}

/// Lcore 0 is the control thread. DPDK's tools take it too, so it must not move packets.
pub(super) fn lcore_of(index_in_cpus: usize) -> u32 {
    index_in_cpus as u32 + 1
}

impl EalSettings {
    /// The least that an mbuf must hold for the kernel interfaces that exist.
    pub(super) fn min_frame_bytes(&self) -> u32 {
        let interfaces = self.devices.iter().filter_map(|device| device::interface(device).ok()?);
        interfaces.map(|interface| packet_ring::slot_bytes(&interface)).max().unwrap_or(0)
    }

    pub(super) fn demand(&self) -> Demand {
        let room = mbuf_room(self.mbuf_frame_bytes.max(self.min_frame_bytes()));
        // SAFETY: it returns a constant.
        let overhead = unsafe { dpdk_sys::weir_mbuf_overhead() };
        Demand {
            mbufs: self.mbufs,
            mbuf_bytes: u32::from(room) + overhead,
            devices: self.devices.len(),
            dma: self.devices.iter().any(Device::uses_dma),
            private: self.devices.iter().all(device::leaves_mbufs_private),
        }
    }

    /// `can_share` says whether DPDK's tools could attach.
    pub(super) fn supply(&self, can_share: bool) -> Supply {
        // SAFETY: it returns a constant.
        let pages_count = unsafe { dpdk_sys::weir_dpdk_release() } >= MAPS_PAGES_SINGLY
            && self.devices.iter().any(device::is_behind_iommu);
        Supply {
            huge: host::free_huge_page_bytes(),
            shareable_huge: if can_share { host::free_mounted_huge_page_bytes() } else { 0 },
            ordinary: host::available_memory_bytes(),
            ordinary_page: host::page_bytes().into(),
            dma_entries: host::read_number(DMA_ENTRY_LIMIT).filter(|_| pages_count),
        }
    }

    /// The `dma_entry_limit` that a start without huge pages would need, if the host's is lower.
    pub(crate) fn dma_entries_lacking(&self) -> Option<u64> {
        self.demand().dma_entries_lacking(&self.supply(false))
    }

    /// What DPDK will take, on 2 MiB pages.
    pub(crate) fn huge_page_bytes(&self) -> u64 {
        self.demand().bytes_on_pages_of(2 * MIB)
    }

    pub(super) fn check(&self, allowed_cpus: &[usize], max_lcores: usize) -> Result<()> {
        ensure!(
            self.cpus.len() < max_lcores,
            "use fewer than {max_lcores} cores: DPDK has no more"
        );
        for (index, cpu) in self.cpus.iter().enumerate() {
            ensure!(
                allowed_cpus.contains(cpu),
                "core {cpu} is not available to this process: under [dpdk], choose among {allowed_cpus:?}"
            );
            ensure!(!self.cpus[..index].contains(cpu), "core {cpu} is named twice: name it once");
        }
        for (index, device) in self.devices.iter().enumerate() {
            let name = device.name();
            let is_new = self.devices[..index].iter().all(|earlier| earlier.name() != name);
            ensure!(is_new, "two ports name the device {name}: give each its own");
        }
        let ends_process = |argument: &&String| ["-h", "--help"].contains(&argument.as_str());
        if let Some(argument) = self.extra_args.iter().find(ends_process) {
            bail!("remove {argument} from eal_args: `dpdk-testpmd --help` lists the EAL's options");
        }
        Ok(())
    }

    pub(super) fn control_cpus(&self, allowed: &[usize]) -> Vec<usize> {
        let spare: Vec<_> =
            allowed.iter().copied().filter(|cpu| !self.cpus.contains(cpu)).collect();
        if spare.is_empty() { allowed.to_vec() } else { spare }
    }

    pub(super) fn arguments(
        &self,
        main_cpu: usize,
        memory: Memory,
        prefix: &str,
    ) -> Result<Vec<String>> {
        let workers = self.cpus.iter().enumerate();
        let workers: String =
            workers.map(|(index, cpu)| format!(",{}@{cpu}", lcore_of(index))).collect();
        let mut arguments = vec![
            "weir".to_owned(),
            format!("--lcores=0@{main_cpu}{workers}"),
            "--main-lcore=0".to_owned(),
            format!("--file-prefix={prefix}"),
        ];
        // Huge pages are taken as they are needed, on the node that needs them.
        let bytes = match memory.pages {
            Pages::OrdinaryPrivate => self.demand().bytes_beside_mbufs(),
            _ => memory.bytes,
        };
        let megabytes = bytes.div_ceil(MIB).to_string();
        let mut flags = match memory.pages {
            Pages::SharedHuge => vec![],
            Pages::PrivateHuge => vec!["--in-memory"],
            Pages::Ordinary | Pages::OrdinaryPrivate => {
                vec!["--no-huge", "--no-shconf", "-m", &megabytes]
            }
        };
        // virtio-user can hand its peer only eight files.
        let is_virtio_user = |device: &Device| device.name().contains("virtio_user");
        if memory.pages.are_huge() && self.devices.iter().any(is_virtio_user) {
            flags.push("--single-file-segments");
        }
        if !self.devices.iter().any(Device::is_pci) {
            flags.extend(["--no-pci", "--iova-mode=va"]);
        }
        arguments.extend(flags.into_iter().map(str::to_owned));
        for device in &self.devices {
            arguments.push(device::eal_argument(device)?);
        }
        arguments.extend(self.extra_args.iter().cloned());
        Ok(arguments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(cpus: &[usize], devices: &[&str]) -> EalSettings {
        let devices = devices.iter().map(|text| text.parse().unwrap()).collect();
        EalSettings { cpus: cpus.to_vec(), devices, ..Default::default() }
    }

    fn line(settings: &EalSettings, pages: Pages) -> String {
        settings.arguments(4, Memory { pages, bytes: 100 * MIB }, "p").unwrap().join(" ")
    }

    #[test]
    fn only_named_nics_are_probed_and_high_cpus_get_low_lcores() {
        assert_eq!(
            line(&settings(&[200, 0], &["01:00.0"]), Pages::SharedHuge),
            "weir --lcores=0@4,1@200,2@0 --main-lcore=0 --file-prefix=p --allow=0000:01:00.0"
        );
    }

    #[test]
    fn ordinary_pages_avoid_the_options_that_conflict_with_them() {
        let line = line(&settings(&[1], &["virtio_user0"]), Pages::Ordinary);
        let end = "=p --no-huge --no-shconf -m 100 --no-pci --iova-mode=va --vdev=virtio_user0";
        assert!(line.ends_with(end), "{line}");
    }

    #[test]
    fn the_control_thread_shares_packet_cores_only_when_it_must() {
        assert_eq!(settings(&[1], &[]).control_cpus(&[0, 1, 2]), [0, 2]);
        assert_eq!(settings(&[1, 0], &[]).control_cpus(&[0, 1]), [0, 1]);
    }

    #[test]
    fn missing_and_repeated_resources_are_named() {
        for (wrong, expected) in [
            (settings(&[2], &[]), "core 2 is not available"),
            (settings(&[1, 1], &[]), "core 1 is named twice"),
            (settings(&[1], &["01:00.0", "0000:01:00.0,a=b"]), "two ports name"),
        ] {
            assert!(wrong.check(&[0, 1], 128).unwrap_err().to_string().starts_with(expected));
        }
    }
}
