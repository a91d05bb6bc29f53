//! What `/proc` says of a process, and pinning one to a core.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

/// The core of the process that is measured, and the core of what loads it.
pub(crate) const MEASURED_CORE: &str = "0";
pub(crate) const LOAD_CORE: &str = "1";

pub(crate) fn pinned(core: &str, program: &str, arguments: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core, program]).args(arguments.split_whitespace());
    command
}

/// User and system time of a process and its descendants.
pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks: f64 =
        stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2).map(|n| n.parse::<f64>().unwrap()).sum();
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    let descendants: f64 = children.split_whitespace().map(|child| cpu_seconds(child.parse().unwrap())).sum();
    ticks / rustix::param::clock_ticks_per_second() as f64 + descendants
}

/// A size in `/proc/<pid>/status`, in bytes; `None` once the process has ended.
pub(crate) fn status_bytes(pid: u32, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.split_whitespace().next())?;
    Some(kib.parse::<u64>().ok()? * 1024)
}

/// Resident memory, plus every page of the process's memory files, most of which are not mapped and so not in its RSS.
pub(crate) fn memory_bytes(pid: u32) -> u64 {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().map(|entry| entry.path());
    let memory_files =
        descriptors.filter(|fd| fs::read_link(fd).is_ok_and(|target| target.to_string_lossy().starts_with("/memfd:")));
    let in_files: u64 = memory_files.filter_map(|fd| fd.metadata().ok()).map(|file| file.blocks() * 512).sum();
    in_files + ["RssAnon", "RssFile"].iter().filter_map(|field| status_bytes(pid, field)).sum::<u64>()
}
