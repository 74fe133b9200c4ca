//! What this host says of a configured device: whether it is there, and may be opened.

use std::path::PathBuf;
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use weir_files::config::Device;

use super::drivers::{Driver, Quirk};
use super::interface::{self, Interface};
use super::{host, packet_ring};

/// Kernel drivers that leave a NIC to DPDK.
const PCI_DRIVERS: [&str; 3] = ["vfio-pci", "uio_pci_generic", "igb_uio"];

fn sysfs(device: &Device) -> Option<PathBuf> {
    let pci = device.pci_address().map(|address| format!("/sys/bus/pci/devices/{address}"));
    let interface = device.interface_name().map(|name| format!("/sys/class/net/{name}/device"));
    pci.or(interface).map(PathBuf::from)
}

pub(crate) fn numa_node(device: &Device) -> Option<u32> {
    host::read_number(sysfs(device)?.join("numa_node"))?.try_into().ok()
}

/// Checks what can be checked without starting DPDK, and changes nothing.
pub(crate) fn check_present(device: &Device) -> Result<()> {
    if device.is_pci() { check_pci(device) } else { interface(device).and(device.check_files()) }
}

/// Fails unless it exists, is Ethernet, and is up.
pub(crate) fn check_interface(name: &str) -> Result<()> {
    Interface::find(name).map(drop)
}

/// Sets a kernel interface up. If that fails, opening it will say what is wrong.
pub(crate) fn raise_interface(device: &Device) {
    let _ = device.carrier().map(|name| interface::set_up(name, true));
}

/// The last part of the target of one of its sysfs links.
fn linked(device: &Device, link: &str) -> Option<String> {
    Some(fs::read_link(sysfs(device)?.join(link)).ok()?.file_name()?.to_str()?.to_owned())
}

/// Whether VFIO maps memory for it.
pub(super) fn is_behind_iommu(device: &Device) -> bool {
    let group = sysfs(device).and_then(|at| fs::read_to_string(at.join("iommu_group/name")).ok());
    device.is_pci()
        && linked(device, "driver").is_some_and(|driver| driver == "vfio-pci")
        && group.is_none_or(|name| name.trim() != "vfio-noiommu")
}

/// Whether its mbufs are read and written only by this process.
pub(super) fn leaves_mbufs_private(device: &Device) -> bool {
    Driver::of_virtual(device).has(Quirk::PrivateMbufs)
        && device.argument("zero-copy").is_none_or(|value| value == "no")
}

fn check_pci(device: &Device) -> Result<()> {
    let address = device.name();
    ensure!(
        sysfs(device).is_some_and(|folder| folder.exists()),
        "there is no PCI device {address}: `dpdk-devbind.py --status-dev net` lists the NICs"
    );
    let driver = linked(device, "driver").unwrap_or_else(|| "no driver".to_owned());
    ensure!(
        PCI_DRIVERS.contains(&driver.as_str()) || Driver::can_share_with(&driver),
        "{address} is bound to {driver}, so DPDK cannot use it: run `modprobe vfio-pci && \
             dpdk-devbind.py --bind=vfio-pci {address}`"
    );
    Ok(())
}

/// Checks that this user may open it.
pub(super) fn check_permission(device: &Device) -> Result<()> {
    let name = device.name();
    if device.interface_name().is_some() {
        packet_ring::packet_socket().with_context(|| {
            format!("to open {name}, run weir as root or with CAP_NET_RAW and CAP_NET_ADMIN")
        })?;
    } else if let Some(group) = linked(device, "iommu_group") {
        let path = format!("/dev/vfio/{group}");
        let opened = fs::File::options().read(true).write(true).open(&path);
        match opened.map_err(|error| error.kind()) {
            Err(io::ErrorKind::PermissionDenied) => {
                bail!("to open {name}, run weir as root or give this user {path}")
            }
            Err(io::ErrorKind::ResourceBusy) => {
                bail!("another program holds {name}: `fuser -v {path}` names it; stop it")
            }
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn interface(device: &Device) -> Result<Option<Interface>> {
    device.interface_name().map(Interface::find).transpose()
}

pub(super) fn eal_argument(device: &Device) -> Result<String> {
    Ok(match interface(device)? {
        Some(interface) => {
            format!("--vdev={},{}", device.port_name(), packet_ring::driver_arguments(&interface))
        }
        None if device.is_pci() => format!("--allow={device}"),
        None => format!("--vdev={device}"),
    })
}
