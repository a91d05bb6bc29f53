//! An HTTP/1.1 client that does only what it is told, and can stop reading at any point.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::PATIENCE;

pub(crate) struct Connection {
    pub(crate) socket: BufReader<TcpStream>,
    is_head: bool,
    /// `None` until the head has been read.
    left: Option<Left>,
    pub(crate) response: Response,
}

#[derive(Debug, Default)]
pub(crate) struct Response {
    /// 0 if no head came.
    pub(crate) status: u16,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
    /// Whether the body ended as its framing said it would.
    pub(crate) complete: bool,
}

#[derive(Clone, Copy)]
enum Left {
    Bytes(usize),
    OfChunk(usize),
    UntilClose,
    Nothing,
}

impl Connection {
    /// Sends `request`: a method and a target, then any header lines, then perhaps a blank line and a body.
    pub(crate) fn open(address: SocketAddr, request: &str) -> Self {
        let (head, body) = request.split_once("\n\n").unwrap_or((request, ""));
        let mut lines: Vec<_> = head.lines().map(str::to_owned).collect();
        if !lines[0].contains(" HTTP/") {
            lines[0] += " HTTP/1.1";
        }
        lines.extend((!head.to_lowercase().contains("\nhost:")).then(|| format!("Host: {address}")));
        lines.extend((!body.is_empty()).then(|| format!("Content-Length: {}", body.len())));
        Self::raw(address, &format!("{}\r\n\r\n{body}", lines.join("\r\n")))
    }

    pub(crate) fn raw(address: SocketAddr, bytes: &str) -> Self {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // A server that refuses early may close before all is sent.
        let _ = socket.write_all(bytes.as_bytes());
        Self {
            socket: BufReader::new(socket),
            is_head: bytes.starts_with("HEAD"),
            left: None,
            response: Response::default(),
        }
    }

    /// Reads the head, and at least `bytes` of the body if there are that many.
    pub(crate) fn read(&mut self, bytes: usize) -> &Response {
        let mut left = self.left.unwrap_or_else(|| self.read_head());
        while self.response.body.len() < bytes && !matches!(left, Left::Nothing) || matches!(left, Left::Bytes(0)) {
            left = self.read_some(left).unwrap_or(Left::Nothing);
        }
        self.left = Some(left);
        &self.response
    }

    /// Sends another `GET`, once the last response has been read, and reads all of its response.
    pub(crate) fn again(&mut self, request: &str) -> &Response {
        write!(self.socket.get_mut(), "{request} HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
        self.left = None;
        self.read(usize::MAX)
    }

    pub(crate) fn finish(mut self) -> Response {
        self.read(usize::MAX);
        self.response
    }

    fn read_head(&mut self) -> Left {
        let Some((first, headers)) = read_head(&mut self.socket) else { return Left::Nothing };
        self.response = Response { status: first[9..12].parse().unwrap(), headers, ..Response::default() };
        match self.response.header("content-length").parse() {
            _ if self.is_head || matches!(self.response.status, 204 | 304) => Left::Bytes(0),
            _ if self.response.header("transfer-encoding") == "chunked" => Left::OfChunk(0),
            Ok(length) => Left::Bytes(length),
            Err(_) => Left::UntilClose,
        }
    }

    fn read_some(&mut self, left: Left) -> Option<Left> {
        let mut take = |limit: usize| {
            let mut piece = vec![0; limit.min(1 << 16)];
            let length = self.socket.read(&mut piece).inspect_err(assert_not_timed_out).ok()?;
            self.response.body.extend_from_slice(&piece[..length]);
            Some(length)
        };
        let next = match left {
            Left::Bytes(0) | Left::Nothing => Left::Nothing,
            Left::Bytes(left) => Left::Bytes(left - take(left).filter(|length| *length > 0)?),
            Left::UntilClose if take(usize::MAX)? > 0 => Left::UntilClose,
            Left::UntilClose => Left::Nothing,
            Left::OfChunk(0) => {
                let line = std::iter::from_fn(|| read_line(&mut self.socket)).find(|line| !line.is_empty())?;
                usize::from_str_radix(&line, 16)
                    .map(|size| if size == 0 { Left::Nothing } else { Left::OfChunk(size) })
                    .ok()?
            }
            Left::OfChunk(left) => Left::OfChunk(left - take(left).filter(|length| *length > 0)?),
        };
        self.response.complete = matches!(next, Left::Nothing);
        Some(next)
    }
}

impl Response {
    /// Empty if it is absent.
    pub(crate) fn header(&self, name: &str) -> String {
        header(&self.headers, name)
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Whether the nearest cache held it.
    pub(crate) fn is_hit(&self) -> bool {
        self.header("cache-status").rsplit(',').next().unwrap().contains("; hit")
    }
}

pub(super) fn header(headers: &[(String, String)], name: &str) -> String {
    headers.iter().filter(|(own, _)| own == name).map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(", ")
}

/// The first line, and the headers with their names in lower case.
pub(super) fn read_head(socket: &mut impl BufRead) -> Option<(String, Vec<(String, String)>)> {
    let (first, mut headers) = (read_line(socket)?, Vec::new());
    while let Some((name, value)) = read_line(socket)?.split_once(':') {
        headers.push((name.to_lowercase(), value.trim().to_owned()));
    }
    Some((first, headers))
}

fn read_line(socket: &mut impl BufRead) -> Option<String> {
    let mut line = String::new();
    socket.read_line(&mut line).inspect_err(assert_not_timed_out).ok()?;
    line.strip_suffix("\r\n").map(str::to_owned)
}

/// A hang must not pass for a closed connection.
fn assert_not_timed_out(error: &std::io::Error) {
    assert!(error.kind() != std::io::ErrorKind::WouldBlock, "the server went silent");
}
