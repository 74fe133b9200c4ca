//! Whether there are enough huge pages, and weir may lock them and share them.

use super::finding::{Finding, Verdict};
use super::subject::Subject;
use super::sysfs::{NODES, list, names, number, text};
use crate::dpdk::{DMA_ENTRY_LIMIT, free_huge_page_bytes};

const CHECK: &str = "huge-pages";
const PAGE: u64 = 2 << 20;
const CAP_IPC_LOCK: u32 = 14;

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let wish = subject.config.and_then(|config| config.dpdk.hugepages);
    let mut findings = match wish {
        Some(false) => vec![Verdict::Ok.on(CHECK, "the configuration asks for none")],
        _ => [supply(subject, wish.is_some())].into_iter().chain(mount()).collect(),
    };
    findings
        .extend(subject.ports().any(|(_, device)| device.is_pci()).then(|| lock_limit(subject)));
    let has_enough = subject.is_running || free_huge_page_bytes() >= subject.memory_bytes;
    if !wish.unwrap_or(has_enough) {
        findings.extend(dma_entries(subject));
    }
    findings
}

fn dma_entries(subject: &Subject) -> Option<Finding> {
    let entries = subject.plan.as_ref()?.eal_settings(subject.config?).dma_entries_lacking()?;
    let summary =
        "without huge pages, the IOMMU will not map this many mbufs; use them, or raise its limit";
    let at_boot = format!("options vfio_iommu_type1 dma_entry_limit={entries}");
    let finding =
        Verdict::Failure.on(CHECK, summary).mend(format!("echo {entries} > {DMA_ENTRY_LIMIT}"));
    Some(finding.mend(format!("echo '{at_boot}' > /etc/modprobe.d/weir.conf")))
}

/// Of every size. `count` is `nr_hugepages` or `free_hugepages`.
fn bytes_in(folder: &str, count: &str) -> u64 {
    let bytes = |size: &String| {
        let kibibytes: u64 = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(number(format!("{folder}/{size}/{count}")) * (kibibytes << 10))
    };
    names(folder).iter().filter_map(bytes).sum()
}

fn supply(subject: &Subject, is_required: bool) -> Finding {
    let nodes = list(format!("{NODES}/online")).len().max(1) as u64;
    let node = subject.numa_node().filter(|_| nodes > 1);
    let (folder, place) = match node {
        Some(node) => (format!("{NODES}/node{node}/hugepages"), format!(" on node {node}")),
        None => ("/sys/kernel/mm/hugepages".into(), String::new()),
    };
    let (usable, state) = match subject.is_running {
        true => (bytes_in(&folder, "nr_hugepages"), "reserved"),
        false => (bytes_in(&folder, "free_hugepages").min(free_huge_page_bytes()), "free"),
    };
    let needed = subject.memory_bytes;
    let who = subject.config.map_or("10 Gbit/s each way needs", |_| "weir needs");
    let summary =
        format!("{} MiB are {state}{place}, and {who} about {}", usable >> 20, needed >> 20);
    if usable >= needed {
        return Verdict::Ok.on(CHECK, summary);
    }
    let file = format!("{folder}/hugepages-2048kB/nr_hugepages");
    let pages = number(&file) + (needed - usable).div_ceil(PAGE);
    // At boot the kernel spreads them evenly over the nodes.
    let at_boot = pages * node.map_or(1, |_| nodes);
    let cannot_start = is_required && (node.is_none() || free_huge_page_bytes() < needed);
    let verdict = if cannot_start { Verdict::Failure } else { Verdict::Warning };
    verdict
        .on(CHECK, summary)
        .mend(format!("echo {pages} > {file}"))
        .mend(format!("echo 'vm.nr_hugepages = {at_boot}' > /etc/sysctl.d/80-weir.conf"))
}

fn mount() -> Option<Finding> {
    let is_mounted =
        text("/proc/mounts").lines().any(|line| line.split(' ').nth(2) == Some("hugetlbfs"));
    (!is_mounted).then(|| {
        Verdict::Warning
            .on(CHECK, "hugetlbfs is not mounted, so dpdk-dumpcap cannot attach")
            .mend("mkdir -p /dev/hugepages && mount -t hugetlbfs nodev /dev/hugepages")
    })
}

/// VFIO pins all the memory that a NIC may reach.
fn lock_limit(subject: &Subject) -> Finding {
    let field = |file, key| {
        let rest = text(file).lines().find_map(|line| line.strip_prefix(key).map(str::to_owned));
        rest.unwrap_or_default().split_whitespace().next().unwrap_or_default().to_owned()
    };
    let capabilities = u64::from_str_radix(&field("/proc/self/status", "CapEff:"), 16).unwrap_or(0);
    let limit = field("/proc/self/limits", "Max locked memory").parse().unwrap_or(u64::MAX);
    if capabilities >> CAP_IPC_LOCK & 1 == 1 || limit >= subject.memory_bytes {
        return Verdict::Ok.on("locked-memory", "this user may lock enough");
    }
    let summary =
        format!("this user may lock {} MiB, too little outside weir.service", limit >> 20);
    let shell = std::os::unix::process::parent_id();
    Verdict::Warning
        .on("locked-memory", summary)
        .mend(format!("prlimit --memlock=unlimited --pid {shell}"))
}
