//! What the af_xdp driver needs of its kernel interface. It has a socket on each of some receive
//! queues, and frames that the NIC puts on any other go to the kernel, uncounted.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use weir_files::config::Device;

use super::drivers::{Driver, Quirk};
use super::interface::Interface;

/// An interface spreads its frames over queues that weir would not poll.
#[derive(Debug, PartialEq)]
pub(crate) struct Unpolled {
    pub(crate) summary: String,
    /// The arguments of the `ethtool` that mends it, after the interface's name.
    pub(crate) option: &'static str,
    pub(crate) setting: String,
}

fn number(device: &Device, key: &str) -> Option<u32> {
    device.argument(key)?.parse().ok()
}

fn interface(device: &Device) -> Option<Interface> {
    let name = device.carrier().filter(|_| Driver::of_virtual(device).has(Quirk::XdpSockets))?;
    Interface::find(name).ok()
}

/// `kind` is ethtool's word for the interface's channels.
fn judge(device: &Device, rx_queues: u16, busy: &BTreeSet<u32>, kind: &str) -> Option<Unpolled> {
    let first = number(device, "start_queue").unwrap_or(0);
    let count = number(device, "queue_count").unwrap_or(1).min(rx_queues.into());
    let polled = first..first.saturating_add(count);
    let unpolled = busy.iter().filter(|queue| !polled.contains(queue)).count();
    let (option, setting) = match first {
        0 => ("-L", format!("{kind} {count}")),
        _ => ("-X", format!("start {first} equal {count}")),
    };
    let (name, busy) = (device.carrier()?, busy.len());
    let summary = format!(
        "weir would not poll {unpolled} of the {busy} queues on which {name} receives, and their \
         frames would be lost"
    );
    (unpolled > 0).then_some(Unpolled { summary, option, setting })
}

/// `None` for any other kind of device.
pub(crate) fn unpolled_queues(device: &Device, rx_queues: u16) -> Option<Unpolled> {
    let interface = interface(device)?;
    let kind = if let (_, 0) = interface.channels() { "rx" } else { "combined" };
    judge(device, rx_queues, &interface.busy_queues(), kind)
}

/// Fails if frames would vanish, and warns if tags would.
pub(super) fn check(device: &Device, rx_queues: u16) -> Result<()> {
    let Some(interface) = interface(device) else { return Ok(()) };
    let name = &interface.name;
    if let Some(Unpolled { summary, option, setting }) = unpolled_queues(device, rx_queues) {
        bail!(
            "{summary}: run `ethtool {option} {name} {setting}`, or raise the device's queue_count \
             and the port's rx_queues"
        );
    }
    if interface.strips_tags() {
        tracing::warn!(interface = %name, "{name} strips VLAN tags, which af_xdp then loses: run `ethtool -K {name} rxvlan off`");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_queue_that_gets_frames_needs_a_socket_and_a_core() {
        for (arguments, rx_queues, busy, remedy) in [
            ("", 4, 0..1, None),
            ("", 4, 0..8, Some("-L combined 1")),
            (",queue_count=8", 8, 0..8, None),
            (",queue_count=8", 2, 0..8, Some("-L combined 2")),
            (",start_queue=4,queue_count=2", 2, 4..6, None),
            (",start_queue=4,queue_count=2", 2, 0..8, Some("-X start 4 equal 2")),
        ] {
            let device = format!("net_af_xdp0,iface=eth1{arguments}").parse().unwrap();
            let found = judge(&device, rx_queues, &busy.collect(), "combined");
            assert_eq!(found.map(|it| format!("{} {}", it.option, it.setting)).as_deref(), remedy);
        }
    }
}
