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

pub(crate) fn pin_this_thread_to_the_load_core() {
    let thread = fs::read_link("/proc/thread-self").unwrap();
    Command::new("taskset").args(["-pc", LOAD_CORE]).arg(thread.file_name().unwrap()).output().unwrap();
}

/// A process and its descendants.
pub(crate) fn family(pid: u32) -> Vec<u32> {
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    [pid].into_iter().chain(children.split_whitespace().flat_map(|child| family(child.parse().unwrap()))).collect()
}

/// User and system time of a process and its descendants.
pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let stats = family(pid).into_iter().flat_map(|member| fs::read_to_string(format!("/proc/{member}/stat")));
    stats.map(|stat| seconds_in(&stat, 11)).sum()
}

/// User and system time of the children that this process has waited for.
pub(crate) fn ended_children_cpu_seconds() -> f64 {
    seconds_in(&fs::read_to_string("/proc/self/stat").unwrap(), 13)
}

/// The sum of two times in a process's `stat`, from this field after its name.
fn seconds_in(stat: &str, first: usize) -> f64 {
    let fields = stat.rsplit(") ").next().unwrap().split(' ').skip(first).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / rustix::param::clock_ticks_per_second() as f64
}

/// To files and sockets alike.
pub(crate) fn bytes_written(pid: u32) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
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
