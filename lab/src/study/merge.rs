//! The shards of a study become one; different studies stand side by side.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use riffle_net::file::FileError;
use riffle_player::results::RunInfo;

use super::archive::{Archive, Stored};
use super::comparison::Comparison;
use super::plan::Plan;
use crate::folders;

/// The key by which the points of different studies are told apart.
const FOLDER_KEY: &str = "results";
const MAX_NAMED: usize = 20;

impl Comparison {
    /// `None` if the folders are not the lab's. A folder without results of its own stands for its subfolders. With
    /// `out`, the merged files are written there.
    pub fn merge(paths: &[PathBuf], out: Option<&Path>) -> Result<Option<Self>, FileError> {
        let (inputs, out) = folders::open(paths, out)?;
        let (mut studies, mut other) = (Vec::<Vec<Stored>>::new(), None);
        for folder in inputs {
            let path = folder.path().to_owned();
            match Stored::open(folder)? {
                Some(stored) => match studies.iter_mut().find(|shards| is_sibling(&shards[0].info, &stored.info)) {
                    Some(shards) => shards.push(stored),
                    None => studies.push(vec![stored]),
                },
                None => other = Some(path),
            }
        }
        match other {
            _ if studies.is_empty() => Ok(None),
            Some(path) => {
                Err(FileError::new(&path, "these results are not the lab's, as the others are; report them apart"))
            }
            None => join(&studies, out).map(Some),
        }
    }
}

fn is_sibling(a: &RunInfo, b: &RunInfo) -> bool {
    a.workload == b.workload && a.shard.is_some() && b.shard.is_some()
}

fn join(studies: &[Vec<Stored>], out: Option<&Path>) -> Result<Comparison, FileError> {
    let (mut plan, mut info) = (Plan { sources: Vec::new(), points: Vec::new() }, studies[0][0].info.clone());
    (info.shard, info.complete, info.warnings, info.missing_shards) = (None, true, Vec::new(), Vec::new());
    // Where each trial is, by its number in the result; and each folder with what its numbers are moved up by.
    let (mut homes, mut outcomes, mut moved) = (HashMap::new(), Vec::new(), Vec::new());
    for shards in studies {
        let (offset, mut own) = (plan.trial_count() as u32, shards[0].plan.clone());
        for stored @ Stored { folder, .. } in shards {
            if stored.plan.trial_count() != own.trial_count() {
                return Err(FileError::new(folder.path(), "its scenario differs from that of the other shards"));
            }
            for mut outcome in stored.outcomes.iter().cloned() {
                outcome.run += offset;
                if let Some(twin) = homes.insert(outcome.run, folder.path()) {
                    return Err(FileError::new(
                        folder.path(),
                        format_args!("run {} is also in {}", outcome.run - offset, twin.display()),
                    ));
                }
                outcomes.push(outcome);
            }
            moved.push((folder, offset, own.trial_count() as u32));
        }
        note_gaps(&mut info, shards);
        if studies.len() > 1 {
            let name = (FOLDER_KEY.to_owned(), shards[0].folder.path().display().to_string());
            own.points.iter_mut().for_each(|point| point.swept.push(name.clone()));
        }
        plan.sources.append(&mut own.sources);
        plan.points.append(&mut own.points);
    }
    let comparison = Comparison::new(plan, info.clone(), outcomes);
    let Some(out) = out else { return Ok(comparison) };
    let mut archive = Archive::create(out, &comparison.plan, &info)?;
    for (folder, offset, trials) in moved {
        // A study that was killed may have left the events of a trial without its outcome.
        let renumber = |run: u32| run.checked_add(offset).filter(|run| homes.get(run) == Some(&folder.path()));
        archive.files.copy_from(folder, trials, renumber)?;
    }
    comparison.outcomes.iter().try_for_each(|outcome| archive.add_outcome(outcome))?;
    archive.close(&comparison).map(|()| comparison)
}

fn note_gaps(info: &mut RunInfo, shards: &[Stored]) {
    let (done, all) =
        (shards.iter().map(|shard| shard.outcomes.len() as u64).sum::<u64>(), shards[0].plan.trial_count());
    if done >= all {
        return;
    }
    let count = shards[0].info.shard.map_or(0, |shard| shard.count());
    let present: Vec<_> = shards.iter().filter_map(|stored| Some(stored.info.shard?.remainder())).collect();
    let missing: Vec<_> = (0..count).filter(|remainder| !present.contains(remainder)).collect();
    let named: String =
        missing.iter().take(MAX_NAMED).map(|index| format!("; shard {index}/{count} is missing")).collect();
    info.warnings
        .push(format!("{} has only {done} of its study's {all} runs{named}", shards[0].folder.path().display()));
    info.missing_shards.extend(missing);
    info.partial = true;
}
