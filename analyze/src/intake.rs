//! The one pass over the text of the logs, which leaves their objects in memory and their requests in the spool.

use std::io::{self, Read};
use std::path::Path;

use memchr::memmem;
use riffle_net::file::FileError;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::error::Error;
use crate::key::Keys;
use crate::log::{Answer, Extent, Log, Request, SECOND};
use crate::objects::Objects;
use crate::options::Options;
use crate::spool::{Entry, Spool};
use crate::summary::{Share, Traffic};

/// The requests of a log without times are taken to be this far apart.
const UNDATED_GAP: i64 = SECOND / 100;
const MAX_WAITING: usize = 128;

pub(crate) struct Intake<'a> {
    options: &'a Options,
    keys: Keys<'a>,
    pub(crate) objects: Objects,
    /// Requests whose objects have yet to be looked up.
    waiting: Vec<Entry>,
    pub(crate) spool: Spool,
    pub(crate) logs: Vec<Log>,
    traffic: Traffic,
    /// The run of a `segments.csv` that is replayed.
    run: Option<u64>,
    other_runs: u64,
    undated: i64,
    unplaced_ranges: u64,
    /// The requests for which the log says whether they hit, and those that did.
    judged: Share,
    hits: Share,
    /// Finds `sid` in CMCD, whether that is encoded or not.
    session_finders: [memmem::Finder<'static>; 2],
}

impl<'a> Intake<'a> {
    pub(crate) fn new(options: &'a Options) -> Result<Self, Error> {
        Ok(Self {
            options,
            keys: Keys::new(&options.ignored),
            objects: Objects::default(),
            waiting: Vec::new(),
            spool: Spool::new()?,
            logs: Vec::new(),
            traffic: Traffic::default(),
            run: options.run,
            other_runs: 0,
            undated: 0,
            unplaced_ranges: 0,
            judged: Share::default(),
            hits: Share::default(),
            session_finders: ["sid=", "sid%3"].map(memmem::Finder::new),
        })
    }

    /// Reads one log. `progress` hears now and then how many requests have been read in all.
    pub(crate) fn read(&mut self, path: &Path, source: impl Read, mut progress: impl FnMut(u64)) -> Result<(), Error> {
        let Options { format, fields, .. } = self.options;
        let mut latest = i64::MIN;
        let mut outcome = Ok(());
        let log = Log::read(path.display().to_string(), source, *format, fields, |request| {
            outcome = self.take(request, &mut latest);
            if self.traffic.requests.is_multiple_of(1 << 16) {
                progress(self.traffic.requests);
            }
            outcome.is_ok()
        });
        outcome.and_then(|()| self.settle()).and_then(|()| self.spool.end_log())?;
        self.logs.push(log.map_err(|error| FileError::new(path, error))?);
        Ok(())
    }

    /// What the requests add up to, and what a reader of the figures should know. Fails if there were none.
    pub(crate) fn conclude(&self) -> Result<(Traffic, Vec<String>), Error> {
        let Some((first, last)) = self.spool.times() else { return Err(self.explain_emptiness()) };
        let mut traffic = self.traffic.clone();
        traffic.seconds = (last - first) as f64 / SECOND as f64;
        traffic.hosts = self.keys.hosts();
        if self.judged.requests * 2 > traffic.requests {
            let all = Share { requests: traffic.requests, bytes: traffic.bytes };
            let (hit_percent, byte_percent) = self.hits.percent_of(all);
            (traffic.logged_hit_percent, traffic.logged_origin_byte_percent) =
                (Some(hit_percent), Some(100.0 - byte_percent));
        }

        let mut warnings = Vec::new();
        if let Some(run) = self.run.filter(|_| self.other_runs > 0) {
            warnings.push(format!(
                "only run {run} is replayed, and not {} rows of others; choose with --run",
                self.other_runs
            ));
        }
        if traffic.bytes == 0 {
            warnings.push("no request has any bytes; name their size with --field bytes=NAME".to_owned());
        }
        if self.undated > 0 {
            warnings.push(format!(
                "{} requests have no time, and are taken to be 10 ms apart; name their time with --field time=NAME",
                self.undated
            ));
        }
        if self.unplaced_ranges > 0 {
            warnings.push(format!(
                "{} responses are ranges that the log does not place, so those of one URL and length count as the \
                 same; log the Range header to tell them apart",
                self.unplaced_ranges
            ));
        }
        Ok((traffic, warnings))
    }

    /// `latest` is the latest time in this log so far.
    fn take(&mut self, request: &Request<'_>, latest: &mut i64) -> io::Result<()> {
        if request.run.is_some_and(|run| run != *self.run.get_or_insert(run)) {
            self.other_runs += 1;
            return Ok(());
        }
        let time = request.time.unwrap_or_else(|| {
            self.undated += 1;
            self.undated * UNDATED_GAP
        });
        self.traffic.out_of_order += u64::from(time < *latest);
        *latest = time.max(*latest);
        self.count(request);

        let mut entry = Entry { time, bytes: request.bytes, answer: request.answer, object: 0, viewer: 0 };
        if request.answer != Answer::Uncacheable {
            let key = self.keys.of(request.host, request.path, request.query);
            self.objects.note(&key, request, time);
            let session = request.cmcd.or(key.cmcd).and_then(|keys| session_in(keys, &self.session_finders));
            entry.viewer = match (session, request.viewer) {
                (Some(session), _) => xxh3_64(session) as u32,
                (None, ["", ""]) => 0,
                (None, [client, agent]) => xxh3_64_with_seed(client.as_bytes(), xxh3_64(agent.as_bytes())) as u32,
            };
        }
        self.waiting.push(entry);
        if self.waiting.len() == MAX_WAITING { self.settle() } else { Ok(()) }
    }

    fn settle(&mut self) -> io::Result<()> {
        let objects = self.objects.settle().ok_or_else(|| io::Error::other("there are over 2^32 objects"))?;
        let cacheable = self.waiting.iter_mut().filter(|entry| entry.answer != Answer::Uncacheable);
        cacheable.zip(objects).for_each(|(entry, object)| entry.object = object);
        self.waiting.drain(..).try_for_each(|entry| self.spool.push(entry))
    }

    fn count(&mut self, request: &Request<'_>) {
        self.traffic.requests += 1;
        self.traffic.bytes = self.traffic.bytes.saturating_add(request.bytes);
        self.traffic.uncacheable_requests += u64::from(request.answer == Answer::Uncacheable);
        self.unplaced_ranges +=
            u64::from(request.answer == Answer::Body && matches!(request.extent, Extent::Length(_)));
        if let Some(was_hit) = request.was_hit {
            self.judged.add(request.bytes);
            if was_hit {
                self.hits.add(request.bytes);
            }
        }
    }

    fn explain_emptiness(&self) -> Error {
        // A cause that names the way out says more than a title above the header does.
        let log = self.logs.iter().find(|log| log.bad_lines > 0).or(self.logs.first());
        let cause = match (
            log.and_then(|log| log.first_bad_lines.iter().min_by_key(|bad| !bad.cause.contains("--field"))),
            self.run,
        ) {
            (_, Some(run)) if self.other_runs > 0 => format!("there is no row of run {run}"),
            (Some(bad), _) => format!("no line describes a request; line {}: {}", bad.line, bad.cause),
            (None, _) => "there is no request in it".to_owned(),
        };
        FileError::new(Path::new(log.map_or("", |log| &log.file)), cause).into()
    }
}

/// The start of the session's id, which is enough to tell sessions apart.
fn session_in<'a>(keys: &'a str, finders: &[memmem::Finder<'_>; 2]) -> Option<&'a [u8]> {
    /// The key, the quote and a UUID, if the first two are encoded.
    const LENGTH: usize = 45;
    let rest = &keys.as_bytes()[finders.iter().find_map(|finder| finder.find(keys.as_bytes()))?..];
    let end =
        rest.windows(3).position(|next| next[0] == b',' || next.eq_ignore_ascii_case(b"%2C")).unwrap_or(rest.len());
    Some(&rest[..end.min(LENGTH)])
}
