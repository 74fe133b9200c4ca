//! Makes DPDK's af_packet driver a faithful wire. The rings are those of packet(7), version 2.
//!
//! The driver's socket joins a fanout group that reassembles fragments and hears the host's own
//! frames, and a socket cannot leave its group. So a plain socket with the same rings takes its
//! place. Looking at those rings just before the driver does then shows what it would hide: a
//! tag's real type, a cut-off frame, and a full transmit ring, on which it would block.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io, mem, ptr, thread};

use anyhow::{Context, Result};
use libc::{SOL_PACKET, tpacket2_hdr};
use weir_pipeline::{BURST, Frames, Handle};

use super::host;
use super::interface::{HEADER_BYTES, Interface};
use super::mbufs::{AFTER_ADDRESSES, Mbufs};

/// What precedes a frame in a slot, on receive and on transmit.
const RX_OFFSET: u32 = 66;
const TX_OFFSET: u32 = 32;
/// 25 ms of full frames at 1 Gbit/s, which rides out a time slice lost to another process.
const SLOTS: u32 = 2048;
const SLOT_STEP: u32 = 1024;

/// The kernel offers a frame that its device refuses for ever, ahead of all others. A busy device
/// soon takes it, so one that is refused for this long is given up.
const PATIENCE: Duration = Duration::from_millis(10);
/// For this long after giving up on a frame, a refused one of that length or more is given up at once.
const IMPATIENT_FOR: Duration = Duration::from_secs(1);

/// The driver refuses a pool whose mbufs are smaller than this.
pub(super) fn slot_bytes(interface: &Interface) -> u32 {
    (RX_OFFSET + HEADER_BYTES + interface.mtu).next_multiple_of(SLOT_STEP)
}

fn geometry(interface: &Interface) -> libc::tpacket_req {
    // The driver assumes no gap between blocks, which are whole pages.
    let slots_per_block = host::page_bytes() / SLOT_STEP;
    libc::tpacket_req {
        tp_block_size: slot_bytes(interface) * slots_per_block,
        tp_block_nr: SLOTS / slots_per_block,
        tp_frame_size: slot_bytes(interface),
        tp_frame_nr: SLOTS,
    }
}

pub(super) fn driver_arguments(interface: &Interface) -> String {
    let libc::tpacket_req { tp_block_size, tp_frame_size, .. } = geometry(interface);
    let name = &interface.name;
    format!("iface={name},blocksz={tp_block_size},framesz={tp_frame_size},framecnt={SLOTS}")
}

fn succeeded(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn set_option<T>(socket: &OwnedFd, level: c_int, option: c_int, value: T) -> io::Result<c_int> {
    let (pointer, size) = ((&raw const value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the value's own size is passed.
    succeeded(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, size) })
}

pub(super) fn packet_socket() -> io::Result<OwnedFd> {
    let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { Ok(OwnedFd::from_raw_fd(succeeded(libc::socket(libc::AF_PACKET, kind, 0))?)) }
}

fn plain_socket(interface: &Interface, receives: bool) -> io::Result<OwnedFd> {
    let socket = packet_socket()?;
    set_option(&socket, SOL_PACKET, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2)?;
    for flag in [libc::PACKET_LOSS, libc::PACKET_QDISC_BYPASS, libc::PACKET_IGNORE_OUTGOING] {
        set_option(&socket, SOL_PACKET, flag, 1)?;
    }
    for ring in [libc::PACKET_RX_RING, libc::PACKET_TX_RING] {
        set_option(&socket, SOL_PACKET, ring, geometry(interface))?;
    }
    // Unlike the driver's flag, this promiscuous mode ends with the process, however it ends.
    let promiscuous = libc::packet_mreq {
        mr_ifindex: interface.index,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(&socket, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, promiscuous)?;
    // With a smaller buffer the tail of a burst waits for the next one. It is only a help.
    let buffer = SLOTS * slot_bytes(interface);
    let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, buffer)
        .or_else(|_| set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUF, buffer));

    // SAFETY: zeroes are a valid address, and its own size is passed.
    succeeded(unsafe {
        let mut address: libc::sockaddr_ll = mem::zeroed();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = if receives { (libc::ETH_P_ALL as u16).to_be() } else { 0 };
        address.sll_ifindex = interface.index;
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    })?;
    Ok(socket)
}

/// The driver's socket on `interface`, and the address at which it has mapped `bytes` of rings.
fn find_driver_socket(interface: &Interface, bytes: usize) -> Option<(RawFd, usize)> {
    let maps = fs::read_to_string("/proc/self/maps").ok()?;
    fs::read_dir("/proc/self/fd").ok()?.flatten().find_map(|entry| {
        let socket: RawFd = entry.file_name().to_str()?.parse().ok()?;
        // SAFETY: zeroes are a valid address, and its own size is passed.
        let address = unsafe {
            let mut address: libc::sockaddr_ll = mem::zeroed();
            let mut size = size_of_val(&address) as libc::socklen_t;
            libc::getsockname(socket, (&raw mut address).cast(), &mut size);
            address
        };
        if (address.sll_family, address.sll_ifindex) != (libc::AF_PACKET as u16, interface.index) {
            return None;
        }
        let name = fs::read_link(entry.path()).ok()?.into_os_string().into_string().ok()?;
        let line = maps.lines().find(|line| line.ends_with(&name))?;
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
        (end? - start? == bytes).then_some((socket, start?))
    })
}

/// One interface's rings. The driver owns the mapping, so they are valid while its port is open.
pub(super) struct PacketRings {
    pub(super) interface: Interface,
    socket: OwnedFd,
    address: usize,
    slot_bytes: u32,
    missed: AtomicU64,
    cut_off: AtomicU64,
    refused: AtomicU64,
    saw_unfinished_checksum: AtomicBool,
}

impl PacketRings {
    /// # Safety
    /// The driver has probed `interface` with [`driver_arguments`] and has not used its rings yet.
    /// The result is used only while that port is open.
    pub(super) unsafe fn take_over(interface: Interface, receives: bool) -> Result<Self> {
        let slot_bytes = slot_bytes(&interface);
        let bytes = 2 * SLOTS as usize * slot_bytes as usize;
        let (theirs, address) = find_driver_socket(&interface, bytes)
            .context("the af_packet driver's socket was not found: check that /proc is mounted")?;
        let socket = plain_socket(&interface, receives)?;
        // SAFETY: the driver keeps its socket open.
        let replaced = unsafe { BorrowedFd::borrow_raw(theirs) }.try_clone_to_owned()?;
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
        // SAFETY: the mapping and the descriptor are idle, and are replaced by their like.
        unsafe {
            let at = ptr::with_exposed_provenance_mut(address);
            if libc::mmap(at, bytes, access, kind, socket.as_raw_fd(), 0) == libc::MAP_FAILED {
                return Err(io::Error::last_os_error().into());
            }
            succeeded(libc::dup3(socket.as_raw_fd(), theirs, libc::O_CLOEXEC))?;
        }
        // The last close of a packet socket sleeps for tens of milliseconds. If no thread can be
        // had, it is closed here.
        let _ = thread::Builder::new().name("weir-close".into()).spawn(|| drop(replaced));
        let (missed, cut_off, refused, saw_unfinished_checksum) = Default::default();
        Ok(Self {
            interface,
            socket,
            address,
            slot_bytes,
            missed,
            cut_off,
            refused,
            saw_unfinished_checksum,
        })
    }

    /// The receive ring's slots come first, then the transmit ring's.
    fn slot(&self, ring: u32, position: u32) -> *mut tpacket2_hdr {
        let index = ring * SLOTS + position % SLOTS;
        ptr::with_exposed_provenance_mut(self.address + index as usize * self.slot_bytes as usize)
    }

    fn status(&self, ring: u32, position: u32) -> u32 {
        // SAFETY: the slot is mapped, and starts with the word by which the kernel hands it over.
        unsafe { AtomicU32::from_ptr(self.slot(ring, position).cast()) }.load(Ordering::Acquire)
    }

    /// Frames that the kernel dropped because the receive ring was full.
    pub(super) fn missed(&self) -> u64 {
        let mut since = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut size = size_of_val(&since) as libc::socklen_t;
        let (socket, value) = (self.socket.as_raw_fd(), (&raw mut since).cast());
        // SAFETY: the value's own size is passed.
        unsafe { libc::getsockopt(socket, SOL_PACKET, libc::PACKET_STATISTICS, value, &mut size) };
        let drops = u64::from(since.tp_drops);
        self.missed.fetch_add(drops, Ordering::Relaxed) + drops
    }

    /// Frames dropped because they were longer than a slot.
    pub(super) fn cut_off(&self) -> u64 {
        self.cut_off.load(Ordering::Relaxed)
    }

    /// Frames given up because the device would not take them.
    pub(super) fn refused(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }

    pub(super) fn saw_offloaded_frames(&self) -> bool {
        self.cut_off() > 0 || self.saw_unfinished_checksum.load(Ordering::Relaxed)
    }
}

/// Follows the driver round one of the rings.
pub(super) struct Cursor {
    rings: Arc<PacketRings>,
    position: u32,
    /// The transmit slot at which the kernel is stuck, and since when.
    stuck: Option<(u32, Instant)>,
    /// The length of the last frame that was given up, and when.
    given_up: Option<(u32, Instant)>,
}

impl Cursor {
    pub(super) fn new(rings: Arc<PacketRings>) -> Self {
        Self { rings, position: 0, stuck: None, given_up: None }
    }

    /// `driver` fills a prefix of the slice that it is given, and says how long.
    #[inline(never)]
    pub(super) fn receive(
        &mut self,
        mbufs: &mut Mbufs,
        frames: &mut [Handle; BURST],
        driver: impl FnOnce(&mut [Handle]) -> usize,
    ) -> usize {
        let rings = &*self.rings;
        let mut seen = [(false, None); BURST];
        let mut ready = 0;
        for (position, (is_whole, tag_type)) in (self.position..).zip(&mut seen) {
            let status = rings.status(0, position);
            if status & libc::TP_STATUS_USER == 0 {
                break;
            }
            // SAFETY: the kernel has handed the slot over, and the driver has not yet read it.
            let header = unsafe { &*rings.slot(0, position) };
            *is_whole = header.tp_snaplen == header.tp_len;
            *tag_type =
                (status & libc::TP_STATUS_VLAN_TPID_VALID != 0).then_some(header.tp_vlan_tpid);
            if status & libc::TP_STATUS_CSUMNOTREADY != 0 {
                rings.saw_unfinished_checksum.store(true, Ordering::Relaxed);
            }
            ready += 1;
        }
        let received = driver(&mut frames[..ready]);
        self.position = (self.position + received as u32) % SLOTS;

        let mut kept = 0;
        for (index, &(is_whole, tag_type)) in seen[..received].iter().enumerate() {
            let frame = frames[index];
            if !is_whole {
                mbufs.free(&[frame]);
                rings.cut_off.fetch_add(1, Ordering::Relaxed);
                continue;
            }
            let field = mbufs.head_mut(frame).get_mut(AFTER_ADDRESSES..AFTER_ADDRESSES + 2);
            if let (Some(tag_type), Some(field)) = (tag_type, field) {
                field.copy_from_slice(&tag_type.to_be_bytes());
            }
            frames[kept] = frame;
            kept += 1;
        }
        kept
    }

    /// The oldest of the frames that the kernel has been offered and has left.
    fn first_unsent(&self) -> Option<u32> {
        let behind = (1..=BURST as u32).map(|back| (self.position + SLOTS - back) % SLOTS);
        behind.take_while(|&at| self.rings.status(1, at) & libc::TP_STATUS_SEND_REQUEST != 0).last()
    }

    /// Has the kernel take the frames that it left, or skip them. False if some remain.
    #[cold]
    fn clear_unsent(&mut self) -> bool {
        let rings = &*self.rings;
        // SAFETY: no buffer is passed.
        let offer_again =
            || unsafe { libc::send(rings.socket.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
        // The first call may do no more than clear the socket's last error.
        offer_again();
        for _ in 0..=BURST {
            let is_refused = offer_again() < 0
                && io::Error::last_os_error().raw_os_error() == Some(libc::ENOBUFS);
            let Some(position) = self.first_unsent() else { return true };
            self.stuck.take_if(|(at, _)| *at != position || !is_refused);
            let (_, since) = *self.stuck.get_or_insert_with(|| (position, Instant::now()));
            // SAFETY: the slot is mapped, and the kernel reads it only within this thread's sends.
            let length = unsafe { &mut (*rings.slot(1, position)).tp_len };
            let is_like =
                |(other, at): (u32, Instant)| *length >= other && at.elapsed() < IMPATIENT_FOR;
            if !is_refused || since.elapsed() < PATIENCE && !self.given_up.is_some_and(is_like) {
                break;
            }
            // With PACKET_LOSS, the kernel skips a frame that is too short to be one.
            self.given_up = Some((mem::replace(length, 1), Instant::now()));
            rings.refused.fetch_add(1, Ordering::Relaxed);
        }
        false
    }

    /// Offers `driver` only as many frames as there are free slots.
    #[inline(never)]
    pub(super) fn send(
        &mut self,
        mbufs: &Mbufs,
        frames: &[Handle],
        driver: impl FnOnce(&[Handle]) -> usize,
    ) -> usize {
        const BUSY: u32 = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_SENDING;
        // Frames that the kernel left, as it does while the link is down, would go out stale. So
        // no more are added until they have gone.
        if self.first_unsent().is_some() && !self.clear_unsent() {
            return 0;
        }
        self.stuck = None;
        let rings = &*self.rings;
        // Where the driver will stand after each frame. It drops an oversize one without a slot.
        let mut positions = [self.position; BURST + 1];
        let mut offered = 0;
        for &frame in frames.iter().take(BURST) {
            if rings.status(1, positions[offered]) & BUSY != 0 {
                break;
            }
            let fits = mbufs.length(frame) <= rings.slot_bytes - TX_OFFSET;
            positions[offered + 1] = (positions[offered] + u32::from(fits)) % SLOTS;
            offered += 1;
        }
        let taken = driver(&frames[..offered]);
        self.position = positions[taken];
        taken
    }
}
