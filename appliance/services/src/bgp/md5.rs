//! TCP-MD5 keys on a listening socket (RFC 2385). The kernel signs and checks the segments.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{SockAddr, SockAddrStorage, Socket};
use weir_files::config::bgp::MAX_KEY_BYTES;

use super::socket_option::set_option;

/// Linux's `struct tcp_md5sig`.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: libc::c_int,
    key: [u8; MAX_KEY_BYTES],
}

const _: () = assert!(size_of::<Signature>() == 216);

/// Demands `key` of connections from `peer`, or, if it is empty, stops demanding one.
pub(super) fn set_key(listener: &Socket, peer: IpAddr, key: &[u8]) -> io::Result<()> {
    let peer = match peer {
        IpAddr::V4(peer) if listener.local_addr()?.is_ipv6() => peer.to_ipv6_mapped().into(),
        peer => peer,
    };
    let mut signature = Signature {
        address: SockAddr::from(SocketAddr::new(peer, 0)).as_storage(),
        flags: 0,
        prefix_length: 0,
        key_length: key.len() as u16,
        interface: 0,
        key: [0; MAX_KEY_BYTES],
    };
    signature.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    set_option(listener, (libc::IPPROTO_TCP, libc::TCP_MD5SIG), &signature)
}
