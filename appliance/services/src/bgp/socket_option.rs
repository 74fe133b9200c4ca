//! Sets the socket options that neither std nor socket2 wraps.

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::Socket;

#[expect(unsafe_code, reason = "setsockopt is a C function")]
pub(super) fn set_option<T>(
    socket: &Socket,
    (level, name): (c_int, c_int),
    value: &T,
) -> io::Result<()> {
    let (pointer, size) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and the pointer and size describe `value`, which outlives the
    // call and which the kernel only reads.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
