//! The generalized TTL security mechanism (RFC 5082). A neighbour sends a TTL of 255, so whatever
//! arrives with much less has come from afar. The kernel does the checking.

use std::io;

use socket2::Socket;

use super::socket_option::set_option;

const MAX_TTL: u32 = 255;

/// Has the socket, and the connections that it accepts from now on, send the highest TTL and
/// ignore segments below `least`.
pub(super) fn set(socket: &Socket, least: u8) -> io::Result<()> {
    let least = libc::c_int::from(least);
    // An IPv6 socket takes IPv4 connections too, and those go by IPv4's options.
    socket.set_ttl_v4(MAX_TTL)?;
    set_option(socket, (libc::IPPROTO_IP, libc::IP_MINTTL), &least)?;
    if socket.local_addr()?.is_ipv6() {
        socket.set_unicast_hops_v6(MAX_TTL)?;
        set_option(socket, (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT), &least)?;
    }
    Ok(())
}
