//! What each NIC needs beyond its binding, by the table of drivers. See docs/cards.md.

use weir_files::config::PortConfig;

use super::finding::{Finding, Verdict};
use super::subject::Subject;
use super::sysfs::{PCI_DEVICES, names};
use crate::dpdk::drivers::Quirk;

const CHECK: &str = "card";
const DDP_FOLDERS: [&str; 2] =
    ["/lib/firmware/updates/intel/ice/ddp", "/lib/firmware/intel/ice/ddp"];

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let ports = subject.config.into_iter().flat_map(|config| &config.ports);
    let mut findings = Vec::new();
    for (name, port) in ports.filter(|(_, port)| port.device.is_pci()) {
        let mut own = examine(subject, port);
        own.iter_mut().for_each(|it| it.summary = format!("port {name}: {}", it.summary));
        findings.extend(own);
    }
    findings
}

fn examine(subject: &Subject, port: &PortConfig) -> Vec<Finding> {
    let address = port.device.name();
    let Some([vendor, device, ..]) = Subject::pci_id(address) else { return Vec::new() };
    let Some((name, driver)) = subject.driver_of(address) else {
        let summary =
            format!("no installed driver of DPDK's knows the card {vendor:04x}:{device:04x}");
        return vec![Verdict::Warning.on(CHECK, summary).mend("apt install librte-meta-allpmds")];
    };
    let cards = if driver.cards.is_empty() { "a card" } else { driver.cards };
    let known = Verdict::Ok.on(CHECK, format!("{cards}, for {name}; {}", driver.tried.describe()));
    [known].into_iter().chain(driver.quirks().filter_map(|quirk| need(quirk, port))).collect()
}

/// `None` if the need is met, or does not arise.
fn need(quirk: Quirk, port: &PortConfig) -> Option<Finding> {
    let (device, advice) = (&port.device, quirk.advice()?);
    let found =
        |is_fatal| if is_fatal { Verdict::Failure } else { Verdict::Warning }.on(CHECK, advice);
    match quirk {
        // The check of the binding sees to it.
        Quirk::KeepsKernelDriver(_) => None,
        Quirk::MayKeepLink if !port.down_with_peer => None,
        Quirk::PortsShareAddress if device.argument("port").is_some() => None,
        Quirk::PortsShareAddress => {
            match names(format!("{PCI_DEVICES}/{}/net", device.name())).len() {
                1 => None,
                // The kernel shows no port of a card that it does not drive.
                ports => Some(found(ports > 1)),
            }
        }
        Quirk::NeedsDdpPackage => {
            let files = DDP_FOLDERS.map(names).concat();
            // One that is named for a card's serial number may be another card's, and not every
            // DPDK can unpack a compressed one.
            let may_do = |file: &String| {
                file.starts_with("ice.pkg.") || file.len() == "ice-0123456789abcdef.pkg".len()
            };
            let may_start =
                files.iter().any(may_do) || device.argument("safe-mode-support") == Some("1");
            let install = "apt install firmware-intel-misc || apt install firmware-misc-nonfree";
            (!files.iter().any(|file| file == "ice.pkg")).then(|| found(!may_start).mend(install))
        }
        _ => Some(found(false)),
    }
}
