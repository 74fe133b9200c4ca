//! A UDP socket that answers from the address that was asked. A client takes no other answer, and
//! on a wildcard socket the kernel would choose the source by its routes. See ip(7) and ipv6(7).

#![expect(unsafe_code, reason = "std, rustix and socket2 do not wrap IP_PKTINFO")]

use std::io::{self, IoSlice};
use std::mem::{self, offset_of};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{MsgHdr, SockAddr, SockRef};

const HEADER_BYTES: usize = size_of::<libc::cmsghdr>();
/// Room for either family's one control message.
const CONTROL_BYTES: usize = HEADER_BYTES + size_of::<libc::in6_pktinfo>().next_multiple_of(8);

pub(super) struct Socket {
    socket: UdpSocket,
    is_ipv6: bool,
}

/// Where a datagram came from, and where it was sent to.
#[derive(Clone, Copy)]
pub(super) struct Route {
    /// On an IPv6 socket, an IPv4 client has a mapped address.
    pub(super) peer: SocketAddr,
    /// The kernel's control message, which it takes back when sending.
    control: [u8; CONTROL_BYTES],
    control_bytes: usize,
}

impl Socket {
    /// [`Self::receive`] gives up after `patience`.
    pub(super) fn new(socket: UdpSocket, patience: Duration) -> io::Result<Self> {
        let is_ipv6 = socket.local_addr()?.is_ipv6();
        let (level, option) = match is_ipv6 {
            true => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
            false => (libc::IPPROTO_IP, libc::IP_PKTINFO),
        };
        let (on, size): (libc::c_int, _) = (1, size_of::<libc::c_int>() as libc::socklen_t);
        // SAFETY: the socket is open, and the kernel only reads `size` bytes of `on`.
        if unsafe {
            libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), size)
        } != 0
        {
            return Err(io::Error::last_os_error());
        }
        socket.set_read_timeout(Some(patience))?;
        // A reply that cannot leave must not hold up the others for long.
        socket.set_write_timeout(Some(patience))?;
        Ok(Self { socket, is_ipv6 })
    }

    /// What does not fit into `buffer` is cut off.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], Route)> {
        let mut control = [0; CONTROL_BYTES];
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: zeros are a valid `msghdr`. Its pointers are to buffers of the stated lengths,
        // which outlive the call, and the kernel sets the length of the address that it writes.
        let ((length, control_bytes), peer) = unsafe {
            SockAddr::try_init(|address, address_bytes| {
                let mut message: libc::msghdr = mem::zeroed();
                (message.msg_name, message.msg_namelen) = (address.cast(), *address_bytes);
                (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
                message.msg_control = control.as_mut_ptr().cast();
                message.msg_controllen = CONTROL_BYTES;
                let length = libc::recvmsg(self.socket.as_raw_fd(), &raw mut message, 0);
                let length = usize::try_from(length).map_err(|_| io::Error::last_os_error())?;
                *address_bytes = message.msg_namelen;
                Ok((length, message.msg_controllen))
            })
        }?;
        let peer = peer.as_socket().ok_or(io::ErrorKind::InvalidData)?;
        Ok((&buffer[..length], Route { peer, control, control_bytes }))
    }

    pub(super) fn reply(&self, datagram: &[u8], mut route: Route) -> io::Result<()> {
        // Without an interface, the reply takes the best way back, which need not be the way here.
        let interface = match self.is_ipv6 {
            true => offset_of!(libc::in6_pktinfo, ipi6_ifindex),
            false => offset_of!(libc::in_pktinfo, ipi_ifindex),
        };
        route.control[HEADER_BYTES + interface..][..size_of::<libc::c_int>()].fill(0);
        let (peer, parts) = (route.peer.into(), [IoSlice::new(datagram)]);
        let control = &route.control[..route.control_bytes];
        let message = MsgHdr::new().with_addr(&peer).with_buffers(&parts).with_control(control);
        SockRef::from(&self.socket).sendmsg(&message, 0).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_comes_from_the_address_that_was_asked() {
        let patience = Duration::from_secs(60);
        for wildcard in ["0.0.0.0:0", "[::]:0"] {
            let server = UdpSocket::bind(wildcard).unwrap();
            let asked = SocketAddr::from(([127, 0, 0, 77], server.local_addr().unwrap().port()));
            let server = Socket::new(server, patience).unwrap();
            let (client, mut buffer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 4]);
            client.set_read_timeout(Some(patience)).unwrap();
            client.send_to(b"too long", asked).unwrap();
            let (request, route) = server.receive(&mut buffer).unwrap();
            assert_eq!(request, b"too ");
            assert_eq!(route.peer.ip().to_canonical(), client.local_addr().unwrap().ip());
            server.reply(b"yes", route).unwrap();
            assert_eq!(client.recv_from(&mut buffer).unwrap(), (3, asked));
        }
    }
}
