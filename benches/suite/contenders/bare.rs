//! The limit: a loop that reads a request without looking at it, and answers with a fixed header and a body from huge
//! pages. The suite starts itself to be this server.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::net::SocketAddr;
use std::process::Command;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use riffle_dash::ByteSize;
use rustix::fs::{MemfdFlags, memfd_create, sendfile};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use rustix::net::{SendFlags, send};

use crate::system::{MEASURED_CORE, pinned};

pub(crate) const FLAG: &str = "--bare";
const BODIES: u64 = 32;
const HUGE_PAGE: usize = 2 << 20;
/// Up to here one call that copies is cheaper than two that do not.
const MAX_COPIED: u64 = 16 * 1024;

pub(super) fn command(address: SocketAddr, size: ByteSize) -> Command {
    pinned(MEASURED_CORE, std::env::current_exe().unwrap().to_str().unwrap(), &format!("{FLAG} {address} {}", size.0))
}

pub(crate) fn serve(address: SocketAddr, size: u64) -> ! {
    let bytes = vec![1; ((BODIES * size) as usize).next_multiple_of(HUGE_PAGE)];
    let (file, head) = (in_huge_pages(&bytes), format!("HTTP/1.1 200 OK\r\ncontent-length: {size}\r\n\r\n"));
    let (mut poll, mut listener) = (Poll::new().unwrap(), TcpListener::bind(address).unwrap());
    poll.registry().register(&mut listener, Token(0), Interest::READABLE).unwrap();
    let (mut events, mut clients, mut accepted, mut turn) = (Events::with_capacity(256), HashMap::new(), 0, 0);
    let mut respond = |(socket, at, end): &mut (TcpStream, u64, u64), may_read: bool| {
        if at == end && may_read && socket.read(&mut [0; 1024])? > 0 {
            turn = (turn + 1) % BODIES;
            (*at, *end) = (turn * size, (turn + 1) * size);
            if size <= MAX_COPIED {
                let parts = [head.as_bytes(), &bytes[*at as usize..*end as usize]].map(IoSlice::new);
                *at += (socket.write_vectored(&parts)? - head.len()) as u64;
            } else {
                send(&*socket, head.as_bytes(), SendFlags::MORE)?;
            }
        }
        while at < end {
            let left = (*end - *at) as usize;
            sendfile(&*socket, &file, Some(at), left)?;
        }
        io::Result::Ok(())
    };
    loop {
        poll.poll(&mut events, None).unwrap();
        for event in &events {
            let Some(client) = clients.get_mut(&event.token()) else {
                while let Ok((mut socket, _)) = listener.accept() {
                    accepted += 1;
                    socket.set_nodelay(true).unwrap();
                    poll.registry()
                        .register(&mut socket, Token(accepted), Interest::READABLE | Interest::WRITABLE)
                        .unwrap();
                    clients.insert(Token(accepted), (socket, 0, 0));
                }
                continue;
            };
            if event.is_read_closed()
                || respond(client, event.is_readable()).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
            {
                clients.remove(&event.token());
            }
        }
    }
}

#[allow(unsafe_code)]
fn in_huge_pages(bytes: &[u8]) -> File {
    const MADV_COLLAPSE: libc::c_int = 25;
    let mut file = File::from(memfd_create("bodies", MemfdFlags::empty()).unwrap());
    file.write_all(bytes).unwrap();
    // SAFETY: the hint is only taken if those addresses are free, nothing reads them, and the advice changes no byte.
    let collapsed = unsafe {
        let aligned = std::ptr::without_provenance_mut(1 << 40);
        let start = mmap(aligned, bytes.len(), ProtFlags::READ, MapFlags::SHARED, &file, 0).unwrap();
        libc::madvise(start, bytes.len(), MADV_COLLAPSE) == 0
    };
    if !collapsed {
        eprintln!("the bare loop has no huge pages");
    }
    file
}
