//! The round trip to a client, as the kernel has measured it.

use std::time::Duration;

use tokio::net::TcpStream;

/// No crate that we use wraps `TCP_INFO`.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn of(stream: &TcpStream) -> Option<Duration> {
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
pub(super) fn of(_: &TcpStream) -> Option<Duration> {
    None
}
