//! From the fields of a line to the request that they describe.

use riffle_dash::{ByteRange, ByteSize, split_site};

use super::fields::{Field, Record};
use super::time::{self, Calendar};

/// A larger response is taken for a mistake.
const MAX_BYTES: ByteSize = ByteSize(1 << 40);
/// Some logs count a response's header among its bytes. It is taken to be no larger than this.
const MAX_HEADER: u64 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    /// Microseconds since 1970; `None` if the log has no times.
    pub(crate) time: Option<i64>,
    pub(crate) host: &'a str,
    pub(crate) path: &'a str,
    pub(crate) query: &'a str,
    pub(crate) answer: Answer,
    /// The bytes that were sent.
    pub(crate) bytes: u64,
    /// The size of the whole body, which is more than was sent if the log shows that the client left early.
    pub(crate) size: u64,
    pub(crate) extent: Extent,
    /// The client's address and agent, or its session.
    pub(crate) viewer: [&'a str; 2],
    pub(crate) cmcd: Option<&'a str>,
    /// Whether the cache that wrote the log had the object.
    pub(crate) was_hit: Option<bool>,
    /// Riffle's `class` of the object.
    pub(crate) class: &'a str,
    /// The run that a row of `segments.csv` belongs to.
    pub(crate) run: Option<u64>,
}

/// What a cache can do about a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// It has a body that can be stored.
    Body,
    /// It has none, as a 304, but a cache that holds the object can give it.
    Empty,
    /// It comes from the origin in any case.
    Uncacheable,
}

/// Which part of a file a response carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Extent {
    Whole,
    Range(ByteRange),
    /// A range of which the log gives only the length.
    Length(u64),
    /// The segment with this number, which may be the whole file or a range of it.
    Numbered(u64),
}

impl<'a> Request<'a> {
    pub(super) fn new(record: &'a Record, calendar: &mut Calendar) -> Result<Self, String> {
        let line = record.get(Field::Request).map(request_line);
        let target = record.get(Field::Url).or(line.map(|(_, target)| target)).or(record.get(Field::Path));
        let status = match record.get(Field::Status) {
            Some(text) => whole(text).filter(|status| *status < 1000).ok_or_else(|| no("an HTTP status", text))?,
            None => 200,
        };
        // A server logs a request that it could not read with an error and no URL.
        let target =
            target.or((status >= 400).then_some("")).ok_or("there is no URL; name it with --field url=NAME")?;
        let (site, target) =
            if target.starts_with('/') { ("", target) } else { split_site(target).unwrap_or(("", target)) };
        let host = site.rsplit(['/', '@']).next().filter(|host| !host.is_empty()).or(record.get(Field::Host));
        let (path, query) = target.split_once('?').unwrap_or((target, record.get(Field::Query).unwrap_or_default()));

        let (bytes, size) = sizes(record)?;
        let method = record.get(Field::Method).or(line.map(|(method, _)| method)).unwrap_or("GET");
        let cache = record.get(Field::Cache);
        let was_passed = status == 200 && cache.is_some_and(|cache| cache.eq_ignore_ascii_case("pass"));
        let answer = match status {
            _ if was_passed || !method.eq_ignore_ascii_case("GET") => Answer::Uncacheable,
            200 | 203 | 206 if bytes > 0 => Answer::Body,
            200 | 203 | 206 | 304 => Answer::Empty,
            _ => Answer::Uncacheable,
        };
        let mut request = Self {
            time: time_of(record, calendar)?,
            host: host.unwrap_or_default(),
            path,
            query: query.strip_prefix('?').unwrap_or(query),
            answer,
            bytes,
            size,
            extent: extent(record, status, size),
            viewer: match record.get(Field::Session) {
                Some(session) => [session, ""],
                None => [Field::Client, Field::Agent].map(|field| record.get(field).unwrap_or_default()),
            },
            cmcd: record.get(Field::Cmcd),
            was_hit: cache.map(is_hit),
            class: record.get(Field::Class).unwrap_or_default(),
            run: None,
        };
        if record.has(Field::Download) && record.has(Field::Run) {
            request.read_segment_row(record)?;
        }
        Ok(request)
    }

    /// A row of `segments.csv` is dated by its last byte, and has no range.
    fn read_segment_row(&mut self, record: &Record) -> Result<(), String> {
        let download = record.get(Field::Download).unwrap_or("0");
        let download =
            time::millionths(download).and_then(|micros| u32::try_from(micros / 1000).ok().and(micros.try_into().ok()));
        let download: i64 = download.ok_or("download_s is not a number of seconds")?;
        self.time = self.time.map(|time| time - download);
        self.run = record.get(Field::Run).and_then(whole);
        self.extent = record.get(Field::Number).and_then(whole).map_or(Extent::Whole, Extent::Numbered);
        Ok(())
    }
}

/// The method and the target of `GET /path HTTP/1.1`. A target alone is taken for a GET.
fn request_line(line: &str) -> (&str, &str) {
    let Some(space) = line.bytes().position(|byte| byte == b' ') else { return ("GET", line) };
    let rest = &line[space + 1..];
    let version = rest.bytes().rposition(|byte| byte == b' ').filter(|at| rest[at + 1..].starts_with("HTTP"));
    (&line[..space], &rest[..version.unwrap_or(rest.len())])
}

fn time_of(record: &Record, calendar: &mut Calendar) -> Result<Option<i64>, String> {
    let date = record.get(Field::Date);
    let (text, time) = match (record.get(Field::Millis), record.get(Field::Time), date) {
        (Some(text), ..) => (text, time::millis(text)),
        (_, Some(text), Some(date)) if text.as_bytes().iter().take(3).any(|byte| *byte == b':') => {
            let time = calendar.date_and_time(date, text);
            return time.map(Some).ok_or_else(|| no_time(&format!("{date} {text}")));
        }
        (_, Some(text), _) | (_, _, Some(text)) => (text, calendar.time(text)),
        _ if [Field::Millis, Field::Time, Field::Date].into_iter().any(|field| record.has(field)) => ("", None),
        _ => return Ok(None),
    };
    time.map(Some).ok_or_else(|| no_time(text))
}

/// The bytes of the body that were sent, and its whole size.
fn sizes(record: &Record) -> Result<(u64, u64), String> {
    let read = |text: &str| whole(text).filter(|bytes| *bytes <= MAX_BYTES.0);
    let declared = record.get(Field::Length).and_then(read);
    let sent = match (record.get(Field::Bytes), declared) {
        (Some(text), _) => read(text).ok_or_else(|| no(&format!("a number of bytes up to {MAX_BYTES}"), text))?,
        (None, _) if record.has(Field::Bytes) => 0,
        (None, Some(declared)) => declared,
        (None, None) if record.has(Field::Length) => 0,
        (None, None) => return Err("there is no size; name it with --field bytes=NAME".to_owned()),
    };
    let size = declared.filter(|declared| *declared > 0 && sent <= declared + MAX_HEADER).unwrap_or(sent);
    Ok((sent.min(size), size))
}

fn extent(record: &Record, status: u64, size: u64) -> Extent {
    // A log without statuses shows a range only by having one.
    let is_partial = status == 206 || record.get(Field::Status).is_none() && record.get(Field::Range).is_some();
    if !is_partial {
        return Extent::Whole;
    }
    let from_header = |text: &str| {
        let text = text.strip_prefix("bytes").unwrap_or(text).trim_start_matches(['=', ' ']);
        ByteRange::parse(text.split('/').next()?)
    };
    let from_ends = || ByteRange::new(whole(record.get(Field::RangeStart)?)?, whole(record.get(Field::RangeEnd)?)?);
    match record.get(Field::Range).and_then(from_header).or_else(from_ends) {
        Some(range) if range.first() == 0 && range.last() == ByteRange::OPEN_END => Extent::Whole,
        Some(range) => Extent::Range(range),
        None => Extent::Length(size),
    }
}

/// Whether a cache's word for what it did means that the body did not come from the origin.
fn is_hit(word: &str) -> bool {
    let starts = ["hit", "refreshhit", "tcp_hit", "stale", "updating", "revalidated", "collapsed"];
    starts
        .iter()
        .any(|start| word.as_bytes().get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes())))
}

/// A whole number, also as a spreadsheet writes one. `90.000` may have a thousands separator, and is refused.
fn whole(text: &str) -> Option<u64> {
    text.parse().ok().or_else(|| {
        let is_doubtful =
            text.split_once(['.', ',']).is_some_and(|(before, after)| before.len() <= 3 && after.len() == 3);
        let millionths = time::millionths(text).filter(|millionths| millionths % 1_000_000 == 0)?;
        if is_doubtful { None } else { (millionths / 1_000_000).try_into().ok() }
    })
}

fn no_time(text: &str) -> String {
    no("a time such as 2024-03-31T12:00:00Z, 31/Mar/2024:12:00:00 +0000 or 1711886400", text)
}

fn no(expected: &str, text: &str) -> String {
    format!("{:?} is not {expected}", &text[..text.floor_char_boundary(60)])
}
