//! Merging folders of results: the shards of a run become one run, and other runs are listed side by side.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use riffle_net::file::FileError;
use riffle_player::results::{Folder, Recorder, RunInfo, Summary, Viewing};

/// At most this many missing shards are named one by one.
const MAX_NAMED: usize = 20;

/// The results of several folders.
#[non_exhaustive]
pub struct Merged {
    /// The figures of each row, as `summary.json` holds them.
    pub summary: Summary,
    /// The viewings of all the runs.
    pub viewings: Vec<Viewing>,
}

/// One run of the result, and the shards that it has so far.
struct Combined<'a> {
    info: RunInfo,
    source: &'a Path,
    shards: BTreeMap<u32, &'a Path>,
}

/// Works the figures out again from the folders' events, so they are exactly those of one process that ran it all.
/// A folder without results of its own stands for its subfolders. With `out`, the merged files are written there.
pub fn merge(paths: &[PathBuf], out: Option<&Path>) -> Result<Merged, FileError> {
    let (folders, out) = crate::folders::open(paths, out)?;
    let mut combined = Vec::new();
    let places =
        folders.iter().map(|folder| folder.runs().iter().map(|run| place(&mut combined, run, folder.path())).collect());
    let places: Vec<Vec<u32>> = places.collect::<Result<_, _>>()?;
    let several = combined.len() > 1;

    let runs = combined.into_iter().map(|run| run.into_info(several)).collect();
    fold(runs, folders.iter().zip(places), out)
}

/// A folder's own results. One shard by itself is not a workload that lacks the others.
pub(super) fn alone(folder: &Folder) -> Result<Merged, FileError> {
    let mut runs = folder.runs().to_vec();
    for run in &mut runs {
        run.warnings.extend(unfinished(run, folder.path()));
        run.warnings.extend(run.shard.map(riffle_player::swarm::Shard::warning));
    }
    let places = (0..runs.len() as u32).collect();
    fold(runs, [(folder, places)], None)
}

/// Computes the figures from the folders' events. Each folder comes with the indexes of its runs in `runs`.
fn fold<'a>(
    runs: Vec<RunInfo>,
    folders: impl IntoIterator<Item = (&'a Folder, Vec<u32>)>,
    out: Option<&Path>,
) -> Result<Merged, FileError> {
    let mut recorder = Recorder::new(runs, out)?;
    recorder.keep_viewings();
    for (folder, places) in folders {
        folder.read_events(|mut record| {
            record.id.run = places[record.id.run as usize];
            recorder.record(&record)
        })?;
        recorder.end_open_viewings()?;
    }
    Ok(Merged { summary: recorder.finish()?, viewings: recorder.into_viewings() })
}

fn unfinished(run: &RunInfo, source: &Path) -> Option<String> {
    (!run.complete)
        .then(|| format!("the run in {} did not finish; its open viewings count as stopped", source.display()))
}

/// Adds a folder's run to the result, and tells its place there.
fn place<'a>(combined: &mut Vec<Combined<'a>>, run: &RunInfo, source: &'a Path) -> Result<u32, FileError> {
    let count = |run: &RunInfo| run.shard.map(|shard| shard.count());
    let sibling = |other: &Combined<'_>| {
        run.shard.is_some() && (&other.info.workload, count(&other.info)) == (&run.workload, count(run))
    };
    let position = combined.iter().position(sibling).unwrap_or_else(|| {
        let mut info = run.clone();
        info.warnings.clear();
        combined.push(Combined { info, source, shards: BTreeMap::new() });
        combined.len() - 1
    });
    let Combined { info, shards, .. } = &mut combined[position];
    if let Some(shard) = run.shard
        && let Some(twin) = shards.insert(shard.remainder(), source)
    {
        return Err(FileError::new(source, format_args!("shard {shard} is also in {}", twin.display())));
    }
    info.warnings.extend(run.warnings.iter().cloned().chain(unfinished(run, source)));
    info.partial |= run.partial || !run.complete;
    info.machine =
        info.machine.into_iter().chain(run.machine).max_by_key(|machine| (machine.is_overloaded(), machine.lag_p99_ms));
    Ok(position as u32)
}

impl Combined<'_> {
    fn missing(&self) -> Vec<u32> {
        (0..self.info.shard.map_or(0, |shard| shard.count()))
            .filter(|remainder| !self.shards.contains_key(remainder))
            .collect()
    }

    fn into_info(self, several: bool) -> RunInfo {
        let (missing, mut info) = (self.missing(), self.info);
        if let Some(shard) = info.shard.take().filter(|_| !missing.is_empty()) {
            let count = shard.count();
            let name = |index: &u32| {
                if *index == 0 { format!("0/{count} (or {count}/{count})") } else { format!("{index}/{count}") }
            };
            let names: Vec<_> = missing.iter().take(MAX_NAMED).map(name).collect();
            let more = if missing.len() > MAX_NAMED {
                format!(" and {} more", missing.len() - MAX_NAMED)
            } else {
                String::new()
            };
            info.warnings.push(format!("missing shard {}{more} of workload {}", names.join(", "), info.workload));
            (info.partial, info.missing_shards) = (true, missing);
        }
        if several && info.label.is_none() {
            info.label = Some(self.source.display().to_string());
        }
        info
    }
}
