//! What the kernel knows of a client's connection.

use std::os::fd::RawFd;
use std::time::Duration;

use tokio::net::TcpStream;

/// No crate that we use wraps `TCP_INFO`.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn round_trip(stream: &TcpStream) -> Option<Duration> {
    use std::os::fd::AsRawFd;

    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the structure is all integers, so zeros are valid, and the kernel writes no more than `length` bytes.
    let (result, info) = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let place = (&raw mut info).cast();
        (libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &raw mut length), info)
    };
    (result == 0).then(|| Duration::from_micros(info.tcpi_rtt.into()))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn round_trip(_: &TcpStream) -> Option<Duration> {
    None
}

/// The bytes that have been written to a socket and that its peer has yet to acknowledge.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn unacknowledged(socket: RawFd) -> u64 {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one integer, or fails, whatever the descriptor is.
    let result = unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut bytes) };
    if result == 0 { bytes.unsigned_abs().into() } else { 0 }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn unacknowledged(_: RawFd) -> u64 {
    0
}
