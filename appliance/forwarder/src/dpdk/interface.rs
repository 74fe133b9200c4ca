//! A kernel network interface. It is asked by ioctl, since sysfs may show another namespace's.

use std::collections::BTreeSet;
use std::ffi::{c_char, c_int, c_short};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::{io, mem};

use anyhow::{Result, bail, ensure};

/// An Ethernet header and two tags.
pub(super) const HEADER_BYTES: u32 = 22;

// From linux/ethtool.h.
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_GGRO: u32 = 0x2b;
const ETHTOOL_GRXFHINDIR: u32 = 0x38;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

#[derive(Clone, Debug)]
pub(super) struct Interface {
    pub(super) name: String,
    pub(super) index: c_int,
    pub(super) mtu: u32,
}

fn ask(
    name: &str,
    what: libc::Ioctl,
    fill: impl FnOnce(&mut libc::ifreq),
) -> io::Result<libc::ifreq> {
    // SAFETY: zeroes are a valid request.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as c_char;
    }
    fill(&mut request);
    let socket = UnixDatagram::unbound()?;
    // SAFETY: every request in this file takes an `ifreq`, and what it points to outlives the call.
    if unsafe { libc::ioctl(socket.as_raw_fd(), what, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(request)
}

fn flags(name: &str) -> io::Result<c_short> {
    let reply = ask(name, libc::SIOCGIFFLAGS, |_| ())?;
    // SAFETY: the request fills this member.
    Ok(unsafe { reply.ifr_ifru.ifru_flags })
}

/// An interface that is deleted and made again keeps its name, and gets another index.
pub(super) fn index_of(name: &str) -> Option<c_int> {
    let reply = ask(name, libc::SIOCGIFINDEX, |_| ()).ok()?;
    // SAFETY: the request fills this member.
    Some(unsafe { reply.ifr_ifru.ifru_ifindex })
}

pub(super) fn has_carrier(name: &str) -> bool {
    flags(name).is_ok_and(|flags| flags & libc::IFF_RUNNING as c_short != 0)
}

pub(super) fn set_up(name: &str, up: bool) -> io::Result<()> {
    let bit = libc::IFF_UP as c_short;
    let flags = flags(name)? & !bit | if up { bit } else { 0 };
    ask(name, libc::SIOCSIFFLAGS, |request| request.ifr_ifru.ifru_flags = flags).map(drop)
}

impl Interface {
    /// Fails unless it exists, is Ethernet, and is up.
    pub(super) fn find(name: &str) -> Result<Self> {
        let Some(index) = index_of(name) else {
            bail!("there is no network interface {name}: `ip -brief link` lists them");
        };
        let mtu = ask(name, libc::SIOCGIFMTU, |_| ())?.ifr_ifru;
        let address = ask(name, libc::SIOCGIFHWADDR, |_| ())?.ifr_ifru;
        // SAFETY: each request fills the member that is read.
        let (mtu, kind) = unsafe { (mtu.ifru_mtu, address.ifru_hwaddr.sa_family) };
        ensure!(kind == libc::ARPHRD_ETHER, "{name} is not Ethernet: use a NIC or a veth");
        let interface = Self { name: name.to_owned(), index, mtu: mtu.unsigned_abs() };
        let is_up = flags(name)? & libc::IFF_UP as c_short != 0;
        ensure!(is_up, "the interface {name} is down: run `ip link set {name} up`");
        Ok(interface)
    }

    /// `words` are one of ethtool's structures, which begins with the command.
    fn ethtool(&self, words: &mut [u32]) -> bool {
        let data = words.as_mut_ptr().cast();
        ask(&self.name, libc::SIOCETHTOOL, |request| request.ifr_ifru.ifru_data = data).is_ok()
    }

    fn ethtool_value(&self, command: u32) -> u32 {
        let mut value = [command, 0];
        if self.ethtool(&mut value) { value[1] } else { 0 }
    }

    /// Whether the kernel or the NIC joins received frames (GRO, LRO) into ones too long to send.
    pub(super) fn merges_frames(&self) -> bool {
        self.ethtool_value(ETHTOOL_GGRO) != 0
            || self.ethtool_value(ETHTOOL_GFLAGS) & ETH_FLAG_LRO != 0
    }

    pub(super) fn strips_tags(&self) -> bool {
        self.ethtool_value(ETHTOOL_GFLAGS) & ETH_FLAG_RXVLAN != 0
    }

    /// The receive queues that may get frames: those in its RSS table, or without one, all.
    pub(super) fn busy_queues(&self) -> BTreeSet<u32> {
        // Asked for no entries, the kernel says how many there are.
        let mut size = [ETHTOOL_GRXFHINDIR, 0];
        if self.ethtool(&mut size) && size[1] > 0 {
            let mut table = size.to_vec();
            table.resize(2 + size[1] as usize, 0);
            if self.ethtool(&mut table) {
                return table.drain(2..).collect();
            }
        }
        let (rx, combined) = self.channels();
        (0..(rx + combined).max(1)).collect()
    }

    /// Those that only receive, and those that also transmit.
    pub(super) fn channels(&self) -> (u32, u32) {
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        self.ethtool(&mut channels);
        let [.., rx, _tx, _other, combined] = channels;
        (rx, combined)
    }
}
