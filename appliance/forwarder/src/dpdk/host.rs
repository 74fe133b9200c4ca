//! What the machine allows this process: CPUs, memory and huge pages.

use std::path::{Path, PathBuf};
use std::{fs, io, mem, thread};

/// The CPUs that the calling thread may run on. Ask before [`super::Eal::start`], which takes the
/// packet cores out of them.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    // SAFETY: a zeroed set is valid, its size is passed, and every index is below its capacity.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

/// The CPUs that a thread may ask for. With `isolcpus`, processes start without the very ones that
/// are meant for packet cores.
pub(super) fn attainable_cpus() -> Vec<usize> {
    let ask_for_all = || {
        // The kernel keeps those that the control group allows. If it refuses, nothing changes.
        let _ = run_on(&Vec::from_iter(0..libc::CPU_SETSIZE as usize));
        allowed_cpus()
    };
    let asked = thread::Builder::new().spawn(ask_for_all);
    asked.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(allowed_cpus)
}

pub(crate) fn run_on(cpus: &[usize]) -> io::Result<()> {
    // SAFETY: a zeroed set is valid, its size is passed, and `CPU_SET` checks its index.
    let result = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn is_root() -> bool {
    // SAFETY: it has no preconditions.
    unsafe { libc::getuid() == 0 }
}

pub(super) fn page_bytes() -> u32 {
    // SAFETY: it has no preconditions.
    u32::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096)
}

pub(super) fn read_number(path: impl AsRef<Path>) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn meminfo_bytes(key: &str) -> Option<u64> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(key))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// The tightest value of `file` in this process's control group and those above it.
fn cgroup_limit(file: &str) -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or("");
    let limit = |group| read_number(Path::new("/sys/fs/cgroup").join(group).join(file));
    Path::new(own).ancestors().filter_map(limit).min().unwrap_or(u64::MAX)
}

pub(super) fn available_memory_bytes() -> u64 {
    meminfo_bytes("MemAvailable:").unwrap_or(u64::MAX).min(cgroup_limit("memory.max"))
}

/// Free huge pages of every size. DPDK takes them through `memfd_create`, which any user may call.
pub(crate) fn free_huge_page_bytes() -> u64 {
    [2 << 20, 32 << 20, 512 << 20, 1 << 30].into_iter().map(free_bytes_in_pages_of).sum()
}

fn free_bytes_in_pages_of(page: u64) -> u64 {
    let folder = PathBuf::from(format!("/sys/kernel/mm/hugepages/hugepages-{}kB", page >> 10));
    let count = |file| read_number(folder.join(file)).unwrap_or(0);
    let size =
        if page < 1 << 30 { format!("{}MB", page >> 20) } else { format!("{}GB", page >> 30) };
    let free = count("free_hugepages").saturating_sub(count("resv_hugepages")) * page;
    free.min(cgroup_limit(&format!("hugetlb.{size}.max")))
}

/// Where hugetlbfs is mounted, with each mount's page size.
pub(super) fn huge_page_mounts() -> Vec<(PathBuf, u64)> {
    let mount = |line: &str| {
        let [_, path, "hugetlbfs", options, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let size = options.split(',').find_map(|option| option.strip_prefix("pagesize="))?;
        Some((PathBuf::from(path), size.strip_suffix('M')?.parse::<u64>().ok()? << 20))
    };
    fs::read_to_string("/proc/mounts").unwrap_or_default().lines().filter_map(mount).collect()
}

/// Free huge pages that can be had as files, which is how DPDK's tools share them.
pub(super) fn free_mounted_huge_page_bytes() -> u64 {
    let mut sizes: Vec<u64> = huge_page_mounts().into_iter().map(|(_, size)| size).collect();
    sizes.sort_unstable();
    sizes.dedup();
    sizes.into_iter().map(free_bytes_in_pages_of).sum()
}
