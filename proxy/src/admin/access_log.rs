//! One JSON line for each request, written by a thread of its own so that a slow disk delays no client.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use http::StatusCode;
use http::header::{RANGE, USER_AGENT};
use http::request::Parts;
use riffle_net::fields;
use riffle_net::file::FileError;
use serde::Serialize;
use tokio::sync::oneshot;

use crate::cache::{Ask, Caller, Outcome};
use crate::class::Class;

/// Lines beyond this many waiting are dropped and counted.
const QUEUE: usize = 8192;
/// A client's text is cut to this, which bounds the queue's memory.
const MAX_FIELD: usize = 1024;

#[derive(Default)]
pub(crate) struct AccessLog {
    queue: ArcSwapOption<SyncSender<Message>>,
    dropped: AtomicU64,
}

/// What is known of a request before it is answered.
#[derive(Serialize)]
pub(crate) struct Visit {
    #[serde(skip)]
    started: Instant,
    client: IpAddr,
    /// The trusted balancer or proxy that asked for the client.
    #[serde(skip_serializing_if = "Option::is_none")]
    peer: Option<IpAddr>,
    protocol: String,
    method: String,
    /// The cache key's path and query, so tokens that are configured as such stay out of the log.
    url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    range: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cmcd: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_agent: Option<String>,
}

#[derive(Serialize)]
struct Line {
    time: String,
    #[serde(flatten)]
    visit: Visit,
    status: u16,
    cache: &'static str,
    class: &'static str,
    bytes: u64,
    seconds: f64,
}

enum Message {
    Line(Box<Line>),
    Flush(oneshot::Sender<()>),
}

impl AccessLog {
    /// Opens the file afresh, which is also how a rotated log is picked up.
    pub(crate) fn open(&self, path: Option<&Path>) -> Result<(), FileError> {
        let start = |path: &Path| {
            let sink: Box<dyn Write + Send> = match path.to_str() {
                Some("-") => Box::new(io::stdout()),
                _ => Box::new(File::options().create(true).append(true).open(path)?),
            };
            let (queue, messages) = sync_channel(QUEUE);
            std::thread::Builder::new().name("riffle-log".to_owned()).spawn(move || write(sink, &messages))?;
            io::Result::Ok(queue.into())
        };
        self.queue.store(path.map(|path| start(path).map_err(|error| FileError::new(path, error))).transpose()?);
        Ok(())
    }

    pub(crate) fn record(&self, visit: Visit, status: StatusCode, class: Class, outcome: Outcome, bytes: u64) {
        let (time, seconds) =
            (format!("{:.3}", jiff::Timestamp::now()), visit.started.elapsed().as_micros() as f64 / 1e6);
        let line =
            Line { time, visit, status: status.as_u16(), cache: outcome.name(), class: class.name(), bytes, seconds };
        if self.queue.load().as_ref().is_some_and(|queue| queue.try_send(Message::Line(line.into())).is_err()) {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    pub(crate) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.queue.load().as_ref().is_some_and(|queue| queue.try_send(Message::Flush(done)).is_ok()) {
            let _ = tokio::time::timeout(std::time::Duration::from_secs(5), flushed).await;
        }
    }
}

impl Visit {
    pub(crate) fn new(Caller { peer, viewer, .. }: Caller, request: &Parts) -> Box<Self> {
        let header = |name| fields::text(&request.headers, name).map(clipped);
        Box::new(Self {
            started: Instant::now(),
            client: viewer,
            peer: (peer != viewer).then_some(peer),
            protocol: format!("{:?}", request.version),
            method: clipped(request.method.as_str()),
            url: clipped(request.uri.path()),
            range: header(RANGE),
            cmcd: None,
            user_agent: header(USER_AGENT),
        })
    }

    pub(crate) fn describe(&mut self, ask: &Ask) {
        (self.url, self.cmcd) = (clipped(ask.key.target()), ask.cmcd().as_deref().map(clipped));
    }
}

fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_FIELD)].to_owned()
}

fn write(sink: impl Write, messages: &Receiver<Message>) {
    let (mut sink, mut failing) = (BufWriter::new(sink), false);
    while let Ok(first) = messages.recv() {
        let written = std::iter::once(first).chain(messages.try_iter()).try_for_each(|message| match message {
            Message::Line(line) => writeln!(sink, "{}", serde_json::to_string(&line)?),
            Message::Flush(done) => sink.flush().map(|()| done.send(()).unwrap_or_default()),
        });
        let result = written.and_then(|()| sink.flush());
        if let (Err(error), false) = (&result, std::mem::replace(&mut failing, result.is_err())) {
            tracing::warn!("cannot write the access log: {error}");
        }
    }
}
