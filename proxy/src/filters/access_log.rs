//! One JSON line for each request.
//!
//! The thread that served a request appends its line to a buffer of its own. One more thread gathers the buffers and
//! writes them, so that a slow disk delays no client.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, SystemTime};

use http::Version;
use parking_lot::Mutex;
use riffle_net::file::FileError;

use super::phases::{Filter, Sent};
use crate::metrics::Metrics;
use crate::model::Field;
use crate::per_thread::PerThread;

/// Once a thread has this many bytes waiting, its further lines are dropped and counted.
const MAX_WAITING: usize = 8 << 20;
/// A client's text is cut to this many bytes.
const MAX_FIELD: usize = 1024;
/// Under load, lines gather for this long between writes. A line after a lull is written at once.
const GATHERING: Duration = Duration::from_millis(10);
/// How long a shutdown waits for the disk to take the last lines.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

type Sink = Box<dyn Write + Send>;

pub(crate) struct AccessLog {
    shared: Arc<Shared>,
    /// It is started when a log is first opened.
    writer: OnceLock<Thread>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct Shared {
    buffers: PerThread<Mutex<Buffer>>,
    output: Mutex<Output>,
    /// The file that is to take the place of the open one. It is apart from `output`, which a stuck disk may hold.
    next_sink: Mutex<Option<Option<Sink>>>,
    is_writer_asleep: AtomicBool,
    is_closed: AtomicBool,
}

#[derive(Default)]
struct Buffer {
    lines: Vec<u8>,
    /// The second of the last line since the epoch, and its spelling.
    second: Option<(u64, String)>,
}

#[derive(Default)]
struct Output {
    sink: Option<Sink>,
    /// Takes turns with each thread's buffer, so that neither is allocated anew.
    spare: Vec<u8>,
    is_failing: bool,
}

impl AccessLog {
    pub(crate) fn new(metrics: Arc<Metrics>) -> Self {
        Self { shared: Arc::default(), writer: OnceLock::new(), metrics }
    }

    /// Opens the file afresh, which is also how a rotated log is picked up. `-` is the standard output.
    pub(crate) fn open(&self, path: Option<&Path>) -> Result<(), FileError> {
        let start = |path: &Path| {
            let sink: Sink = match path.to_str() {
                Some("-") => Box::new(io::stdout()),
                _ => Box::new(File::options().create(true).append(true).open(path)?),
            };
            if self.writer.get().is_none() {
                let shared = Arc::clone(&self.shared);
                let writer =
                    std::thread::Builder::new().name("riffle-log".to_owned()).spawn(move || shared.keep_writing())?;
                self.writer.get_or_init(|| writer.thread().clone());
            }
            io::Result::Ok(sink)
        };
        let sink = path.map(|path| start(path).map_err(|error| FileError::new(path, error))).transpose()?;
        *self.shared.next_sink.lock() = Some(sink);
        self.wake_writer();
        Ok(())
    }

    /// Writes the lines that wait.
    pub(crate) async fn flush(&self) {
        let (shared, (done, flushed)) = (Arc::clone(&self.shared), tokio::sync::oneshot::channel());
        // A thread of the runtime that hung on the disk would keep the process from ending.
        if self.writer.get().is_some() && std::thread::Builder::new().spawn(move || done.send(shared.write())).is_ok() {
            let _ = tokio::time::timeout(FLUSH_PATIENCE, flushed).await;
        }
    }

    fn wake_writer(&self) {
        if let Some(writer) = self.writer.get() {
            writer.unpark();
        }
    }
}

impl Filter for AccessLog {
    fn on_sent(&self, sent: &Sent<'_>) {
        if sent.arrival.caller.settings.config.access_log.is_none() {
            return;
        }
        let mut buffer = self.shared.buffers.own().lock();
        if buffer.lines.len() >= MAX_WAITING {
            return self.metrics.dropped_log_lines.inc();
        }
        buffer.append(sent, SystemTime::now(), sent.arrival.time.elapsed());
        drop(buffer);
        if self.shared.is_writer_asleep.load(Ordering::SeqCst) {
            self.wake_writer();
        }
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::SeqCst);
        self.wake_writer();
    }
}

impl Shared {
    fn keep_writing(&self) {
        while !self.is_closed.load(Ordering::SeqCst) {
            if self.write() {
                std::thread::sleep(GATHERING);
                continue;
            }
            self.is_writer_asleep.store(true, Ordering::SeqCst);
            // A line that came just before the flag was set has woken nobody.
            if self.buffers.all().all(|buffer| buffer.lock().lines.is_empty()) {
                std::thread::park();
            }
            self.is_writer_asleep.store(false, Ordering::SeqCst);
        }
        self.write();
    }

    /// Tells whether there were any lines.
    fn write(&self) -> bool {
        let output = &mut *self.output.lock();
        let (mut had_lines, mut is_closing) = (false, false);
        for buffer in self.buffers.all() {
            std::mem::swap(&mut buffer.lock().lines, &mut output.spare);
            // Only after the lines are taken, so that none from after a rotation goes to the old file.
            is_closing = self.rotate(output).unwrap_or(is_closing);
            had_lines |= output.write_spare();
        }
        if self.rotate(output).unwrap_or(is_closing) {
            output.sink = None;
        }
        had_lines
    }

    /// Takes up a newly opened file. `Some(true)` if the log has been turned off instead.
    fn rotate(&self, output: &mut Output) -> Option<bool> {
        let Some(sink) = self.next_sink.lock().take()? else { return Some(true) };
        output.sink = Some(sink);
        Some(false)
    }
}

impl Output {
    /// Tells whether there was anything to write.
    fn write_spare(&mut self) -> bool {
        if self.spare.is_empty() {
            return false;
        }
        if let Some(sink) = &mut self.sink {
            let result = sink.write_all(&self.spare).and_then(|()| sink.flush());
            if let (Err(error), false) = (&result, self.is_failing) {
                tracing::warn!("cannot write the access log: {error}");
            }
            self.is_failing = result.is_err();
        }
        self.spare.clear();
        true
    }
}

impl Buffer {
    /// The line is put together by hand, as it is most of what a hit costs outside the kernel.
    fn append(&mut self, sent: &Sent<'_>, now: SystemTime, elapsed: Duration) {
        let (caller, request) = (&*sent.arrival.caller, &sent.arrival.request);
        let since_epoch = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.second.take_if(|(second, _)| *second != since_epoch.as_secs());
        let (_, second) = self.second.get_or_insert_with(|| {
            let time = jiff::Timestamp::from_second(since_epoch.as_secs() as i64).unwrap_or_default();
            (since_epoch.as_secs(), time.strftime("%Y-%m-%dT%H:%M:%S").to_string())
        });

        let mut line = Line(&mut self.lines);
        line.raw(r#"{"time":""#).raw(second).fraction::<3>(since_epoch.subsec_millis()).raw(r#"Z","client":""#);
        if sent.arrival.viewer != caller.peer {
            line.raw(&sent.arrival.viewer.to_string()).raw(r#"","peer":""#);
        }
        line.raw(&caller.peer_text).raw(r#"","protocol":""#).raw(protocol(request.version)).raw("\"");
        line.member(r#","method":"#, Some(request.method.as_str()));
        // The key leaves out the tokens that are configured as such, so they stay out of the log.
        line.member(r#","url":"#, Some(sent.context.map_or(request.uri.path(), |context| context.key.target())));
        line.member(r#","range":"#, request.fields.text(Field::Range));
        line.member(r#","cmcd":"#, sent.context.and_then(|context| context.cmcd()).as_deref());
        line.member(r#","user_agent":"#, request.fields.text(Field::UserAgent));
        line.raw(r#","status":"#).raw(sent.status.as_str());
        line.raw(r#","cache":""#).raw(sent.outcome.name()).raw(r#"","class":""#).raw(sent.class.name());
        line.raw(r#"","bytes":"#).number(sent.bytes);
        line.raw(r#","seconds":"#).number(elapsed.as_secs()).fraction::<6>(elapsed.subsec_micros()).raw("}\n");
    }
}

struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    /// For text that is the proxy's own, and needs no escapes.
    #[inline(always)]
    fn raw(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn number(&mut self, value: u64) -> &mut Self {
        self.raw(itoa::Buffer::new().format(value))
    }

    /// A decimal point and `DIGITS` digits.
    fn fraction<const DIGITS: usize>(&mut self, mut value: u32) -> &mut Self {
        let mut digits = [b'0'; DIGITS];
        for digit in digits.iter_mut().rev() {
            *digit += (value % 10) as u8;
            value /= 10;
        }
        self.raw(".").0.extend_from_slice(&digits);
        self
    }

    /// A member whose value is a client's text, if there is any.
    fn member(&mut self, name: &str, text: Option<&str>) {
        let Some(text) = text.map(|text| &text[..text.floor_char_boundary(MAX_FIELD)]) else { return };
        self.raw(name);
        // Without an early exit, the compiler checks many bytes at a time.
        if text
            .bytes()
            .fold(false, |needs_escapes, byte| needs_escapes | (byte < b' ') | (byte == b'"') | (byte == b'\\'))
        {
            serde_json::to_writer(&mut *self.0, text).expect("a vector takes any string");
        } else {
            self.raw("\"").raw(text).raw("\"");
        }
    }
}

fn protocol(version: Version) -> &'static str {
    match version {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        _ => "HTTP/1.1",
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_and_time_read_back_from_one_line(text in "(?s).{0,40}|[ -~]{0,40}", micros in 0..1_000_000u32) {
            let mut written = Vec::new();
            let mut line = Line(&mut written);
            line.raw("[").number(7).fraction::<6>(micros).member(",", Some(&text));
            line.raw("]");
            let (seconds, read): (f64, String) = serde_json::from_slice(&written).unwrap();
            prop_assert!(!written.contains(&b'\n'));
            prop_assert_eq!((((seconds - 7.0) * 1e6).round() as u32, read), (micros, text));
        }
    }
}
