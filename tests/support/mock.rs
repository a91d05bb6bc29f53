//! An origin that does whatever a test says, including what it should not.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, SystemTime};

use super::client::{header, read_head};
use super::{Connection, PATIENCE, Response, content};

pub(crate) struct Mock {
    pub(crate) address: SocketAddr,
    requests: Arc<Mutex<Vec<Request>>>,
    stopped: Arc<AtomicBool>,
}

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) target: String,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: String,
    /// How many requests for this path came before.
    pub(crate) earlier: usize,
}

#[derive(Default)]
pub(crate) struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
    framing: Framing,
    /// The offset in the body at which to wait; `None` for before the head.
    pause: Option<(Option<usize>, Gate)>,
    cut: Option<usize>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Framing {
    #[default]
    Length,
    Chunked,
    Close,
}

/// Holds replies until the test opens it.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Mock {
    pub(crate) fn start(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::start_at("127.0.0.1:0", answer)
    }

    pub(crate) fn start_at(address: &str, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let mock = Self { address: listener.local_addr().unwrap(), requests: Arc::default(), stopped: Arc::default() };
        let (answer, requests, stopped) = (Arc::new(answer), Arc::clone(&mock.requests), Arc::clone(&mock.stopped));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let (answer, requests) = (Arc::clone(&answer), Arc::clone(&requests));
                std::thread::spawn(move || serve(&socket, &*answer, &requests));
            }
        });
        mock
    }

    /// A server that takes connections and drops them. Unlike a closed port, no other test can come to own it.
    pub(crate) fn broken() -> Self {
        Self::start(|_| Reply::hang_up())
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// What it answers with no proxy in between.
    pub(crate) fn get(&self, target: &str) -> Response {
        Connection::open(self.address, &format!("GET {target}")).finish()
    }

    /// The requests so far whose target starts with `prefix`.
    pub(crate) fn seen(&self, prefix: &str) -> Vec<Request> {
        self.requests.lock().unwrap().iter().filter(|request| request.target.starts_with(prefix)).cloned().collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(socket: &TcpStream, answer: &dyn Fn(&Request) -> Reply, requests: &Mutex<Vec<Request>>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut reader = BufReader::new(socket);
    while let Some((first, headers)) = read_head(&mut reader) {
        let mut body = String::new();
        reader.by_ref().take(header(&headers, "content-length").parse().unwrap_or(0)).read_to_string(&mut body)?;
        let mut words = first.split(' ').map(str::to_owned);
        let mut request =
            Request { method: words.next().unwrap(), target: words.next().unwrap(), headers, body, earlier: 0 };
        {
            let mut requests = requests.lock().unwrap();
            request.earlier =
                requests.iter().rfind(|other| other.path() == request.path()).map_or(0, |last| last.earlier + 1);
            requests.push(request.clone());
        }
        if !answer(&request).send(socket, request.method == "HEAD")? {
            break;
        }
    }
    Ok(())
}

impl Request {
    pub(crate) fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> String {
        header(&self.headers, name)
    }
}

impl Reply {
    pub(crate) fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self { status: 200, body: body.into(), ..Self::default() }
    }

    /// A 200 that may be cached for an hour.
    pub(crate) fn fresh(body: impl Into<Vec<u8>>) -> Self {
        Self::ok(body).with("cache-control: max-age=3600")
    }

    pub(crate) fn status(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    /// Closes the connection without a word.
    pub(crate) fn hang_up() -> Self {
        Self::default()
    }

    /// The range that `request` asks for of a file of `size`, whose bytes are [`content`] of `version`.
    pub(crate) fn ranged(request: &Request, version: &str, size: u64) -> Self {
        let header = request.header("range");
        let range = header.trim_start_matches("bytes=").split_once('-');
        let (first, end) = match range.map(|(first, last)| (first.parse::<u64>().ok(), last.parse::<u64>().ok())) {
            Some((Some(first), last)) => (first, last.map_or(size, |last| size.min(last + 1))),
            Some((None, Some(length))) => (size.saturating_sub(length), size),
            _ => (0, size),
        };
        if first >= end {
            return Self::status(416).with(&format!("content-range: bytes */{size}"));
        }
        assert!(end - first < 1 << 28, "the whole of a huge file was asked for");
        let reply = Self::fresh(content(version, first, (end - first) as usize)).with(&format!("etag: \"{version}\""));
        if range.is_none() {
            reply
        } else {
            Self { status: 206, ..reply.with(&format!("content-range: bytes {first}-{}/{size}", end - 1)) }
        }
    }

    /// As a static file server would: with `version` as its tag, and a 304 for a request that has that.
    pub(crate) fn file(request: &Request, version: &str, body: impl Into<Vec<u8>>) -> Self {
        let tag = format!("\"{version}\"");
        let reply = if request.header("if-none-match") == tag { Self::status(304) } else { Self::ok(body) };
        reply.with(&format!("etag: {tag}"))
    }

    /// Adds header lines.
    pub(crate) fn with(mut self, lines: &str) -> Self {
        self.headers.extend(lines.lines().flat_map(|line| [line, "\r\n"]));
        self
    }

    pub(crate) fn without(self, name: &str) -> Self {
        let headers = self.headers.split_inclusive('\n').filter(|line| !line.starts_with(name)).collect();
        Self { headers, ..self }
    }

    /// Says that it was last modified so many seconds ago.
    pub(crate) fn modified(self, seconds_ago: u64) -> Self {
        let time = SystemTime::now() - Duration::from_secs(seconds_ago);
        self.with(&format!("last-modified: {}", httpdate::fmt_http_date(time)))
    }

    pub(crate) fn chunked(self) -> Self {
        Self { framing: Framing::Chunked, ..self }
    }

    /// The body ends only by the connection closing.
    pub(crate) fn unframed(self) -> Self {
        Self { framing: Framing::Close, ..self }
    }

    pub(crate) fn held(self, gate: &Gate) -> Self {
        Self { pause: Some((None, gate.clone())), ..self }
    }

    pub(crate) fn paused_at(self, offset: usize, gate: &Gate) -> Self {
        Self { pause: Some((Some(offset), gate.clone())), ..self }
    }

    pub(crate) fn cut_at(self, offset: usize) -> Self {
        Self { cut: Some(offset), ..self }
    }

    /// Tells whether the connection can be used again.
    fn send(self, mut socket: &TcpStream, head_only: bool) -> io::Result<bool> {
        self.pause.iter().filter(|(at, _)| at.is_none()).for_each(|(_, gate)| gate.pass());
        let framing = match self.framing {
            _ if self.status == 0 => return Ok(false),
            Framing::Length => format!("content-length: {}", self.body.len()),
            Framing::Chunked => "transfer-encoding: chunked".to_owned(),
            Framing::Close => "connection: close".to_owned(),
        };
        socket.write_all(format!("HTTP/1.1 {} -\r\n{}{framing}\r\n\r\n", self.status, self.headers).as_bytes())?;
        if head_only {
            return Ok(true);
        }
        let body = &self.body[..self.cut.unwrap_or(usize::MAX).min(self.body.len())];
        let (before, after) = body.split_at(self.pause.as_ref().and_then(|(at, _)| *at).unwrap_or(body.len()));
        let mut write = |part: &[u8]| match self.framing {
            Framing::Chunked if !part.is_empty() => {
                socket.write_all(&[format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat())
            }
            _ => socket.write_all(part),
        };
        write(before)?;
        self.pause.iter().for_each(|(_, gate)| gate.pass());
        write(after)?;
        if self.framing == Framing::Chunked && self.cut.is_none() {
            socket.write_all(b"0\r\n\r\n")?;
        }
        Ok(self.cut.is_none() && self.framing != Framing::Close)
    }
}

impl Gate {
    /// A gate, and a second handle for a mock to keep.
    pub(crate) fn pair() -> (Self, Self) {
        let gate = Self::default();
        (gate.clone(), gate)
    }

    pub(crate) fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    /// It outlasts a client's patience, so that a test cannot pass by the gate giving way.
    fn pass(&self) {
        drop(self.0.1.wait_timeout_while(self.0.0.lock().unwrap(), 2 * PATIENCE, |open| !*open));
    }
}
