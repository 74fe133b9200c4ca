//! What a port's `device` names: a PCI function, a DPDK virtual device, or a kernel interface.

use std::path::Path;
use std::str::FromStr;
use std::{fmt, fs};

use anyhow::{Result, bail, ensure};

/// The drivers that make ports, by the start of a device's name, and their Debian packages.
const VIRTUAL_DRIVERS: [(&str, &str); 11] = [
    ("net_af_packet", "af-packet"),
    ("net_af_xdp", "af-xdp"),
    ("net_failsafe", "failsafe"),
    ("net_memif", "memif"),
    ("net_null", "null"),
    ("net_pcap", "pcap"),
    ("net_ring", "ring"),
    ("net_tap", "tap"),
    ("net_vhost", "vhost"),
    ("net_virtio_user", "virtio"),
    ("virtio_user", "virtio"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Pci,
    Virtual,
    Kernel,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    kind: Kind,
    name: String,
    arguments: Vec<String>,
}

/// The full, lower-case form of `[DOMAIN:]BUS:DEVICE.FUNCTION`.
fn pci_address(text: &str) -> Option<String> {
    let hex = |digits| u32::from_str_radix(digits, 16).ok();
    let (rest, function) = text.split_once('.')?;
    let (rest, slot) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus, slot, function) = (hex(domain)?, hex(bus)?, hex(slot)?, hex(function)?);
    (bus < 256 && slot < 32 && function < 8)
        .then(|| format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}"))
}

fn known_driver(name: &str) -> Option<&'static str> {
    VIRTUAL_DRIVERS.iter().find(|(start, _)| name.starts_with(start)).map(|(_, package)| *package)
}

impl FromStr for Device {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let arguments: Vec<_> = parts.filter(|part| !part.is_empty()).map(str::to_owned).collect();
        let is_word = !name.is_empty()
            && !name.contains(|c: char| c.is_whitespace() || "/:=".contains(c))
            && !text.contains(char::is_control);
        if let Some(name) = pci_address(name).filter(|_| !text.contains(char::is_control)) {
            return Ok(Self { kind: Kind::Pci, name, arguments });
        }
        // That driver looks for members that weir has not probed, and lets LACP lapse while idle.
        ensure!(
            !name.starts_with("net_bonding"),
            "weir cannot use DPDK's bonding driver: put a pair of ports into each member of the \
             bond, and let the routers' LACP pass through"
        );
        // An interface may be called net_a too, but it has no arguments.
        let is_virtual =
            known_driver(name).is_some() || name.starts_with("net_") && !arguments.is_empty();
        ensure!(
            is_word && (is_virtual || arguments.is_empty() && name.len() < libc::IFNAMSIZ),
            "{text:?} is not a device: write a PCI address (\"0000:01:00.0\"), a kernel interface \
             (\"eth0\") or a DPDK virtual device (\"net_memif0,role=server\")"
        );
        let kind = if is_virtual { Kind::Virtual } else { Kind::Kernel };
        Ok(Self { kind, name: name.to_owned(), arguments })
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.name)?;
        self.arguments.iter().try_for_each(|argument| write!(out, ",{argument}"))
    }
}

impl Device {
    /// The device without its arguments. Two ports cannot share one.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_pci(&self) -> bool {
        self.kind == Kind::Pci
    }

    pub fn pci_address(&self) -> Option<&str> {
        self.is_pci().then_some(&self.name)
    }

    pub fn interface_name(&self) -> Option<&str> {
        (self.kind == Kind::Kernel).then_some(&self.name)
    }

    /// The value of one of its driver's arguments.
    pub fn argument(&self, key: &str) -> Option<&str> {
        self.arguments.iter().find_map(|argument| argument.strip_prefix(key)?.strip_prefix('='))
    }

    /// Whether hardware may read and write its mbufs.
    pub fn uses_dma(&self) -> bool {
        self.is_pci() || self.kind == Kind::Virtual && self.name.starts_with("net_af_xdp")
    }

    /// Makes the paths of its capture files relative to `folder`.
    pub(crate) fn relative_to(mut self, folder: &Path) -> Self {
        for argument in &mut self.arguments {
            if let Some((key @ ("rx_pcap" | "tx_pcap"), path)) = argument.split_once('=') {
                *argument = format!("{key}={}", folder.join(path).display());
            }
        }
        self
    }

    /// The capture files that it receives from.
    pub fn captures(&self) -> impl Iterator<Item = &str> {
        self.arguments.iter().filter_map(|text| text.strip_prefix("rx_pcap="))
    }

    pub fn check_files(&self) -> Result<()> {
        for path in self.captures() {
            if let Err(error) = fs::metadata(path) {
                bail!("{} cannot read {path}: {error}; correct rx_pcap", self.name);
            }
        }
        Ok(())
    }

    /// The kernel interface whose link is this device's. Their drivers report "up" regardless.
    pub fn carrier(&self) -> Option<&str> {
        let is_socket = matches!(known_driver(&self.name), Some("af-xdp" | "af-packet"));
        self.interface_name().or(self.argument("iface").filter(|_| is_socket))
    }

    /// DPDK's name for its port.
    pub fn port_name(&self) -> String {
        match self.kind {
            // DPDK takes a name for its own prefixes, so the end is marked.
            Kind::Kernel => format!("net_af_packet_{}_", self.name),
            Kind::Pci | Kind::Virtual => self.name.clone(),
        }
    }

    /// What to do when DPDK has no driver for it.
    pub fn driver_advice(&self) -> String {
        let package = match known_driver(&self.port_name()) {
            Some(driver) => format!("librte-net-{driver}*"),
            None => "librte-meta-allpmds".to_owned(),
        };
        format!("install its driver (Debian: `apt install '{package}'`)")
    }

    /// What to do when its driver made no port of it.
    pub fn probe_advice(&self) -> String {
        match self.kind {
            Kind::Pci => format!(
                "{} and any firmware it needs, and check the IOMMU and `ulimit -l` with `weir doctor`",
                self.driver_advice()
            ),
            Kind::Kernel => "raise the limit on locked memory (`ulimit -l`)".to_owned(),
            Kind::Virtual => "check its arguments, and that this user may open it".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_meaning() {
        for (text, kind, canonical) in [
            ("0000:01:00.0", Kind::Pci, "0000:01:00.0"),
            (" 3B:00.1, safe-mode-support=1", Kind::Pci, "0000:3b:00.1,safe-mode-support=1"),
            ("10000:01:1f.7", Kind::Pci, "10000:01:1f.7"),
            ("net_null0", Kind::Virtual, "net_null0"),
            ("net_other0,a=b", Kind::Virtual, "net_other0,a=b"),
            ("virtio_user0,path=/a:b.c", Kind::Virtual, "virtio_user0,path=/a:b.c"),
            ("eth0.100", Kind::Kernel, "eth0.100"),
            ("net_lan", Kind::Kernel, "net_lan"),
        ] {
            let device: Device = text.parse().unwrap();
            assert_eq!((device.kind, device.to_string().as_str()), (kind, canonical));
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "01:00", "01:20.0", "eth0,a=b", "a b", "sixteen-letters-", "net_null0,\0"]
        {
            assert!(text.parse::<Device>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn a_bond_of_dpdks_is_refused_with_what_to_do_instead() {
        let error = "net_bonding0,mode=4,slave=0000:01:00.0".parse::<Device>().unwrap_err();
        assert!(error.to_string().contains("each member"), "{error}");
    }

    #[test]
    fn only_relative_capture_paths_move() {
        let device: Device = "net_pcap0,rx_pcap=a,tx_pcap=/b,infinite_rx=1".parse().unwrap();
        let moved = device.relative_to(Path::new("/etc/weir")).to_string();
        assert_eq!(moved, "net_pcap0,rx_pcap=/etc/weir/a,tx_pcap=/b,infinite_rx=1");
    }
}
