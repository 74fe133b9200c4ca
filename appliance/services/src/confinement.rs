//! Gives up what the services process has inherited from the forwarder.

use std::fs;
use std::io;
use std::os::fd::RawFd;

use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{
    CapabilitySet, CapabilitySets, remove_capability_from_bounding_set, set_capabilities, set_name,
    set_no_new_privs,
};

/// DPDK leaves its descriptors open across an exec: its memory, its ports and its devices.
///
/// # Safety
/// Nothing in the process may own a descriptor beyond the standard three.
#[expect(unsafe_code, reason = "descriptors that were inherited have no owner to drop")]
pub(crate) unsafe fn close_inherited_descriptors() -> io::Result<()> {
    let entries = fs::read_dir("/proc/self/fd")?.collect::<io::Result<Vec<_>>>()?;
    let numbers = entries.into_iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    // Collected first, since the listing has a descriptor of its own until it is dropped.
    let numbers: Vec<RawFd> = numbers.collect();
    for number in numbers.into_iter().filter(|&number| number > libc::STDERR_FILENO) {
        // SAFETY: the caller's promise. One that is closed already only gives an error.
        unsafe { libc::close(number) };
    }
    Ok(())
}

/// Capabilities belong to a thread, so call it before any other is started.
pub(crate) fn drop_privileges() -> io::Result<()> {
    set_name(c"weir-services")?;
    // The unit shields the forwarder from the OOM killer. With the same shield, this process could
    // grow and have the forwarder killed in its place. It can serve even if this fails.
    let _ = fs::write("/proc/self/oom_score_adj", "0");
    // Without this, root would get every capability back by running a program.
    set_no_new_privs(true)?;
    for number in 0..u64::BITS {
        // It needs CAP_SETPCAP, which the unit withholds, and adds nothing to the line above.
        let _ = remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << number));
    }
    let none = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    // A closed channel would not end a process that is stopped or hung.
    Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
}
