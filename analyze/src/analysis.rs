//! The steps of an analysis: read, recognise, replay.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use riffle_net::file::FileError;

use crate::content::{Tally, Trace};
use crate::error::Error;
use crate::intake::Intake;
use crate::objects::Objects;
use crate::options::Options;
use crate::replay;
use crate::summary::{Row, Share, Summary};
use crate::titles::{self, Manifest};

const MAX_CAPACITIES: usize = 100;

/// How far an analysis has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The number of requests that have been read.
    pub requests: u64,
    /// The number of replays that are done.
    pub replayed: usize,
    /// The number of replays in all; 0 while the logs are being read.
    pub replays: usize,
}

/// Replays the logs at these paths, where `-` is the standard input.
pub fn analyze(logs: &[PathBuf], options: &Options, mut progress: impl FnMut(Progress)) -> Result<Summary, Error> {
    if options.capacities.len() > MAX_CAPACITIES {
        return Err(Error::Usage(format!("the limit is {MAX_CAPACITIES} capacities")));
    }
    let repeated = check_files(logs)?;
    let manifests = Manifest::find(&options.manifests)?;
    let mut intake = Intake::new(options)?;
    for path in logs {
        let reading = |requests| progress(Progress { requests, replayed: 0, replays: 0 });
        if path == Path::new("-") {
            intake.read(path, io::stdin().lock(), reading)?;
        } else {
            intake.read(path, File::open(path).map_err(|error| FileError::new(path, error))?, reading)?;
        }
    }
    let (mut traffic, mut warnings) = intake.conclude()?;
    let Intake { objects, spool, logs, .. } = intake;
    traffic.bad_lines = logs.iter().map(|log| log.bad_lines).sum();
    warnings.extend(repeated.map(|path| format!("{} is given more than once, and counts each time", path.display())));
    warnings.extend(split_keys(&objects, traffic.hosts));

    let all = Share { requests: traffic.requests, bytes: traffic.bytes };
    let (content, recognised) = titles::recognise(&objects, &spool, &manifests, all, &mut warnings)?;
    drop(objects);
    if recognised.byte_percent < 50.0 && options.policies.iter().any(|policy| policy.name() == "steady") {
        warnings.push(
            "most bytes are not recognised as video, and steady ranks those as plain HTTP; --manifest may help"
                .to_owned(),
        );
    }

    let trace = Trace { spool, content, warm_up: options.warm_up };
    let (unlimited, distinct_objects, distinct_bytes) = replay::unlimited(&trace)?;
    if unlimited.all.requests == 0 {
        return Err(Error::Usage(format!(
            "the warm-up leaves no request to count: the logs last {:.0} s",
            traffic.seconds
        )));
    }
    traffic.objects = distinct_objects;
    let mut caches = Vec::new();
    for policy in &options.policies {
        for cache in options.capacities.iter().map(|capacity| (*policy, capacity.in_bytes(distinct_bytes))) {
            if !caches.contains(&cache) {
                caches.push(cache);
            }
        }
    }
    let replaying = |replayed| progress(Progress { requests: traffic.requests, replayed, replays: caches.len() });
    let tallies = replay::each(&trace, &caches, replaying)?;
    let results =
        caches.iter().zip(tallies).map(|((policy, capacity), tally)| row(policy.name(), *capacity, tally)).collect();
    let unlimited = row("unlimited", distinct_bytes, unlimited);
    Ok(Summary { schema: 1, results, unlimited, traffic, recognised, logs, warnings })
}

/// Finds a wrong path before any time goes into the others. Gives a file that is named twice, if there is one.
fn check_files(logs: &[PathBuf]) -> Result<Option<&PathBuf>, FileError> {
    let mut seen = HashSet::default();
    let mut repeated = None;
    for path in logs.iter().filter(|path| *path != Path::new("-")) {
        let about = path.metadata().map_err(|error| FileError::new(path, error))?;
        if about.is_dir() {
            return Err(FileError::new(path, "this is a folder; name the logs in it"));
        }
        if !seen.insert((about.dev(), about.ino())) {
            repeated = Some(path);
        }
    }
    Ok(repeated)
}

/// Warns if queries or hosts make several objects of what may be one.
fn split_keys(objects: &Objects, hosts: usize) -> Vec<String> {
    let all = || objects.all.iter().enumerate();
    let is_notable = |fewer: usize| fewer * 10 < objects.all.len() * 9;
    let warning = |cause: &str, fewer: usize, flag: &str| {
        format!("{cause} make {} objects of {fewer}; if those are the same, use {flag}", objects.all.len())
    };
    let mut warnings = Vec::new();
    if all().any(|(index, _)| objects.path(index).len() < objects.target(index).len()) {
        let paths: HashSet<_> =
            all().map(|(index, object)| (object.host, objects.path(index), object.extent)).collect();
        warnings.extend(is_notable(paths.len()).then(|| warning("queries", paths.len(), "--ignore-query")));
    }
    if hosts > 1 {
        let targets: HashSet<_> = all().map(|(index, object)| (objects.target(index), object.extent)).collect();
        warnings.extend(is_notable(targets.len()).then(|| warning("hosts", targets.len(), "--ignore-host")));
    }
    warnings
}

fn row(policy: &'static str, capacity_bytes: u64, Tally { all, hits, origin_bytes }: Tally) -> Row {
    let (hit_percent, origin_byte_percent) = Share { requests: hits, bytes: origin_bytes }.percent_of(all);
    Row { policy, capacity_bytes, hit_percent, origin_byte_percent, requests: all.requests, hits, origin_bytes }
}
