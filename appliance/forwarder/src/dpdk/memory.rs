//! How much memory DPDK needs, and which kind it gets.

use std::fmt;

use anyhow::{Result, bail, ensure};

pub(super) const MIB: u64 = 1 << 20;
pub(crate) const DMA_ENTRY_LIMIT: &str = "/sys/module/vfio_iommu_type1/parameters/dma_entry_limit";
/// For descriptor rings, drivers' tables and a capture's own pool.
const BASE_BYTES: u64 = 64 * MIB;
const BYTES_PER_DEVICE: u64 = 8 * MIB;

/// The frame bytes in one mbuf. Intel NICs use whole kibibytes of a buffer, and most drivers
/// expect at least two.
pub(super) fn mbuf_room(frame_bytes: u32) -> u16 {
    frame_bytes.clamp(2 << 10, 63 << 10).next_multiple_of(1 << 10) as u16
}

pub(super) struct Demand {
    pub(super) mbufs: u32,
    /// With its header and headroom.
    pub(super) mbuf_bytes: u32,
    pub(super) devices: usize,
    /// If so, no mbuf may straddle two pages.
    pub(super) dma: bool,
    /// No device or other process reaches into the mbufs, so they need not be in DPDK's memory.
    pub(super) private: bool,
}

impl Demand {
    pub(super) fn bytes_on_pages_of(&self, page: u64) -> u64 {
        let (mbufs, each) = (u64::from(self.mbufs), u64::from(self.mbuf_bytes));
        let pool = match page / each {
            _ if !self.dma => mbufs * each,
            0 => mbufs * each.next_multiple_of(page),
            per_page => mbufs.div_ceil(per_page) * page,
        };
        (pool + self.bytes_beside_mbufs()).next_multiple_of(2 * MIB)
    }

    pub(super) fn bytes_beside_mbufs(&self) -> u64 {
        let free_list = (u64::from(self.mbufs) + 1).next_power_of_two() * 8;
        free_list + BASE_BYTES + self.devices as u64 * BYTES_PER_DEVICE
    }

    /// The `dma_entry_limit` that ordinary pages would need, if the host's is lower.
    pub(super) fn dma_entries_lacking(&self, supply: &Supply) -> Option<u64> {
        let pages = self.bytes_on_pages_of(supply.ordinary_page) / supply.ordinary_page;
        supply.dma_entries.is_some_and(|limit| pages > limit).then_some(pages)
    }
}

/// What the host has free, in bytes.
pub(super) struct Supply {
    pub(super) huge: u64,
    /// The part of `huge` that other processes could map.
    pub(super) shareable_huge: u64,
    pub(super) ordinary: u64,
    pub(super) ordinary_page: u64,
    /// How many ordinary pages the IOMMU will map, if each counts.
    pub(super) dma_entries: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pages {
    /// Files on hugetlbfs, to which dpdk-dumpcap can attach.
    SharedHuge,
    PrivateHuge,
    Ordinary,
    /// Ordinary, with the mbufs in weir's own memory.
    OrdinaryPrivate,
}

impl Pages {
    pub(super) fn are_huge(self) -> bool {
        matches!(self, Self::SharedHuge | Self::PrivateHuge)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Memory {
    pub(super) pages: Pages,
    pub(super) bytes: u64,
}

impl Memory {
    pub(super) fn choose(demand: &Demand, supply: &Supply, huge: Option<bool>) -> Result<Self> {
        let bytes = demand.bytes_on_pages_of(2 * MIB);
        if huge != Some(false) && bytes <= supply.huge {
            let shared = bytes <= supply.shareable_huge;
            let pages = if shared { Pages::SharedHuge } else { Pages::PrivateHuge };
            return Ok(Self { pages, bytes });
        }
        let mbufs = demand.mbufs;
        if huge == Some(true) {
            bail!(
                "{mbufs} mbufs need {} MiB of huge pages and {} MiB are free: add {} to \
                 /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages, or under [dpdk] lower \
                 mbufs or set hugepages = false",
                bytes / MIB,
                supply.huge / MIB,
                (bytes - supply.huge).div_ceil(2 * MIB),
            );
        }
        let bytes = demand.bytes_on_pages_of(supply.ordinary_page);
        ensure!(
            bytes <= supply.ordinary,
            "{mbufs} mbufs need {} MiB of memory and {} MiB are available: lower mbufs under \
             [dpdk], or the links' buffers",
            bytes / MIB,
            supply.ordinary / MIB,
        );
        if let Some(entries) = demand.dma_entries_lacking(supply) {
            bail!(
                "{mbufs} mbufs are too many for the IOMMU to map without huge pages: reserve those \
                 as `weir doctor` advises, or run `echo {entries} > {DMA_ENTRY_LIMIT}`"
            );
        }
        Ok(Self {
            pages: if demand.private { Pages::OrdinaryPrivate } else { Pages::Ordinary },
            bytes,
        })
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let pages = if self.pages.are_huge() { "huge" } else { "ordinary" };
        write!(out, "{} MiB of {pages} pages", self.bytes / MIB)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEMAND: Demand =
        Demand { mbufs: 65_535, mbuf_bytes: 2560, devices: 2, dma: false, private: false };

    fn choose(demand: &Demand, huge: u64, shareable: u64, wish: Option<bool>) -> Result<Memory> {
        let (huge, shareable_huge) = (huge * MIB, shareable * MIB);
        let supply = Supply {
            huge,
            shareable_huge,
            ordinary: 1024 * MIB,
            ordinary_page: 4096,
            dma_entries: None,
        };
        Memory::choose(demand, &supply, wish)
    }

    #[test]
    fn huge_pages_are_used_when_there_are_enough() {
        // 160 MiB of mbufs, half a MiB of free list and 80 MiB besides make 242 in whole pages.
        for (huge, shareable, wish, pages) in [
            (242, 242, None, Pages::SharedHuge),
            (242, 0, Some(true), Pages::PrivateHuge),
            (240, 240, None, Pages::Ordinary),
            (999, 999, Some(false), Pages::Ordinary),
        ] {
            let memory = choose(&DEMAND, huge, shareable, wish).unwrap();
            assert_eq!(memory, Memory { pages, bytes: 242 * MIB });
        }
    }

    #[test]
    fn dma_on_ordinary_pages_takes_a_page_for_each_mbuf() {
        let memory = choose(&Demand { dma: true, ..DEMAND }, 0, 0, None).unwrap();
        assert_eq!(memory.bytes, (256 + 82) * MIB);
    }

    #[test]
    fn ordinary_pages_must_be_few_enough_for_the_iommu() {
        // 65,535 entries map a page less than 256 MiB. 82 MiB go to the rest, and a page to an mbuf.
        let supply = |huge| Supply {
            huge,
            shareable_huge: 0,
            ordinary: u64::MAX,
            ordinary_page: 4096,
            dma_entries: Some(65_535),
        };
        let demand = |mbufs| Demand { mbufs, dma: true, ..DEMAND };
        assert!(Memory::choose(&demand(44_000), &supply(0), None).is_ok());
        let error = Memory::choose(&demand(65_535), &supply(0), None).unwrap_err().to_string();
        assert!(error.contains(&format!("echo {} > /sys", 338 * 256)), "{error}");
        assert!(Memory::choose(&demand(65_535), &supply(u64::MAX), None).is_ok());
    }

    #[test]
    fn a_shortage_says_what_to_change() {
        let error = choose(&DEMAND, 200, 0, Some(true)).unwrap_err().to_string();
        assert!(error.contains("add 21 to"), "{error}");
        let error = choose(&Demand { mbufs: u32::MAX, ..DEMAND }, 0, 0, None).unwrap_err();
        assert!(error.to_string().contains("lower mbufs"), "{error}");
    }
}
