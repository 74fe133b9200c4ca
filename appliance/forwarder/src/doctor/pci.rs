//! Whether DPDK can have the NICs: their drivers, and the IOMMU.

use weir_files::config::Device;

use super::finding::{Finding, Verdict};
use super::subject::Subject;
use super::sysfs::{PCI_DEVICES as DEVICES, linked, names, text};
use crate::dpdk::device;
use crate::dpdk::drivers::Driver;

const GROUPS: &str = "/sys/kernel/iommu_groups";
const ETHERNET_CLASS: &str = "0x0200";
const MELLANOX: &str = "0x15b3";
/// The drivers that VFIO tolerates in a group that it uses.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

fn driver(address: &str) -> Option<String> {
    linked(format!("{DEVICES}/{address}/driver"))
}

/// The kernel's driver, if DPDK shares the NIC with it.
fn shared_driver(subject: &Subject, address: &str) -> Option<&'static str> {
    let is_mellanox = text(format!("{DEVICES}/{address}/vendor")) == MELLANOX;
    // A card of theirs that DPDK does not know is likely a new one.
    let presumed = is_mellanox.then(|| Driver::named("mlx5_pci"));
    subject.driver_of(address).map(|(_, driver)| driver).or(presumed)?.kernel_driver()
}

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    if subject.config.is_none() {
        return [iommu(Verdict::Warning)].into_iter().chain(list_nics()).collect();
    }
    let nics = Vec::from_iter(subject.ports().filter(|(_, device)| device.is_pci()));
    let addresses = nics.iter().map(|(_, device)| device.name());
    let needs_iommu = |address: &&str| {
        shared_driver(subject, address).is_none()
            && !driver(address).is_some_and(|driver| driver.contains("uio"))
    };
    let behind_iommu = Vec::from_iter(addresses.filter(needs_iommu));
    let mut findings = vec![match behind_iommu[..] {
        [] => Verdict::Ok.on("iommu", "no port needs it"),
        _ => iommu(Verdict::Failure),
    }];
    findings.extend(behind_iommu.iter().filter_map(|address| group(address, &behind_iommu)));
    let through_dpdk = subject.ports().filter(|(_, device)| device.interface_name().is_none());
    findings.extend(through_dpdk.map(|(port, device)| binding(subject, port, device)));
    findings
}

fn iommu(if_off: Verdict) -> Finding {
    let is_real = |group: &String| text(format!("{GROUPS}/{group}/name")) != "vfio-noiommu";
    if names(GROUPS).iter().any(is_real) {
        return Verdict::Ok.on("iommu", "it is on");
    }
    let is_waived = text("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
    let finding = match is_waived {
        true => Verdict::Warning.on("iommu", "VFIO runs without it: NICs may write to any memory"),
        false => if_off.on(
            "iommu",
            "it is off, and vfio-pci needs it; enable VT-d or AMD-Vi in the firmware too",
        ),
    };
    // AMD's is on unless the firmware has it off.
    let is_intel = text("/proc/cpuinfo").contains("GenuineIntel");
    finding.mend_at_boot("iommu", if is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" })
}

/// VFIO takes a group whole. Those of `ports` are told to change their drivers anyway.
fn group(address: &str, ports: &[&str]) -> Option<Finding> {
    let mut others = names(format!("{DEVICES}/{address}/iommu_group/devices"));
    others.retain(|other| {
        !ports.contains(&other.as_str())
            && driver(other).is_some_and(|driver| !HARMLESS.contains(&driver.as_str()))
    });
    let others = (!others.is_empty()).then(|| others.join(" "))?;
    let summary = format!(
        "{address} shares its group with {others}, which the kernel drives; move the NIC to \
         another slot, or if the host can do without them, give them up"
    );
    Some(
        Verdict::Failure
            .on("iommu", summary)
            .mend(format!("dpdk-devbind.py --bind=vfio-pci {others}")),
    )
}

fn bind(finding: Finding, address: &str, driver: &str) -> Finding {
    finding
        .mend(format!("modprobe {driver} && dpdk-devbind.py --bind={driver} {address}"))
        .mend(format!("driverctl set-override {address} {driver}  # for every boot"))
}

fn binding(subject: &Subject, port: &str, device: &Device) -> Finding {
    let found = |verdict: Verdict, text: &str| verdict.on("driver", format!("port {port}: {text}"));
    let Some(address) = device.pci_address() else {
        return match device::check_present(device) {
            Ok(()) => found(Verdict::Ok, "a virtual device needs no binding"),
            Err(error) => found(Verdict::Failure, &format!("{error:#}")),
        };
    };
    if !names(DEVICES).iter().any(|name| name == address) {
        let text = format!("there is no PCI device {address}; choose a NIC from this list");
        return found(Verdict::Failure, &text).mend("dpdk-devbind.py --status-dev net");
    }
    let driver = driver(address).unwrap_or("no driver".into());
    let text = format!("{address} is bound to {driver}");
    if let Some(shared) = shared_driver(subject, address).filter(|&shared| shared != driver) {
        bind(found(Verdict::Failure, &text), address, shared)
    } else if device::check_present(device).is_err() {
        bind(found(Verdict::Failure, &text), address, "vfio-pci")
    } else if driver.contains("uio") {
        let text = format!("{text}, for which weir.service has too few privileges");
        bind(found(Verdict::Warning, &text), address, "vfio-pci")
    } else {
        found(Verdict::Ok, &text)
    }
}

/// Lists the NICs. Which of them carries the operator's own session is not for weir to guess.
fn list_nics() -> Vec<Finding> {
    let is_nic =
        |address: &String| text(format!("{DEVICES}/{address}/class")).starts_with(ETHERNET_CLASS);
    let nics = Vec::from_iter(names(DEVICES).into_iter().filter(is_nic));
    let is_ready = |address: &String| {
        address.parse::<Device>().is_ok_and(|device| device::check_present(&device).is_ok())
    };
    let mut findings = Vec::from_iter(nics.iter().map(|address| {
        let mut words = vec![driver(address).unwrap_or("no driver".into())];
        words.extend(names(format!("{DEVICES}/{address}/net")));
        let whose =
            if is_ready(address) { "DPDK can use it" } else { "bind it anew if weir is to use it" };
        Verdict::Ok.on("driver", format!("{address} is bound to {}; {whose}", words.join(", as ")))
    }));
    if !nics.iter().any(is_ready) {
        let summary = "no NIC is bound for DPDK; name two in a configuration, and check that";
        findings
            .push(Verdict::Warning.on("driver", summary).mend("weir doctor /etc/weir/weir.toml"));
    }
    findings
}
