//! nginx at a router.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use minijinja::context;
use riffle_net::BoxError;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tokio::time::{Instant, sleep_until};

use super::installed::Installed;
use super::ledger::Ledger;
use super::process::{Log, Process};
use super::site::Site;

/// What a cache file has before the body: nginx's record, the key, and the response's header.
const FILE_HEADER: u64 = 740;
/// The most that is read of a file to find where its body begins.
const MAX_FILE_HEADER: u64 = 4096;
/// The cache manager makes a pass whenever one part in so many of the room has been stored.
const PASSES_PER_ROOM: u64 = 100;
/// A new cache manager is left alone for this long, so that it makes its pass and the passes cost little.
const PASS_TIME: Duration = Duration::from_millis(40);
/// A key takes 128 bytes of shared memory, and nginx evicts early when that is nearly used up. This is enough for
/// segments of 1 KiB.
const ROOM_PER_BYTE_OF_KEYS: u64 = 6;
const MANAGER_STARTS: &str = "start cache manager process ";
const LOADER_STARTS: &str = "start cache loader process ";

/// Keeps nginx to its room.
pub(super) struct Keeper {
    log: Log,
    room: u64,
    /// The bytes that were stored since the cache manager's last pass.
    stored: u64,
    /// The cache manager, and when it started.
    manager: Option<(Pid, Instant)>,
}

/// What an object takes of `max_size`, by the size of its body, in the folder for temporary files.
pub(super) fn charge() -> Result<impl Fn(u64) -> u64, BoxError> {
    // nginx does not believe a block size above the page's.
    let block = rustix::fs::statvfs(std::env::temp_dir())?.f_bsize;
    let block = if (512..=rustix::param::page_size() as u64).contains(&block) { block } else { 512 };
    Ok(move |size: u64| (size + FILE_HEADER).next_multiple_of(block))
}

/// Returns when it listens, with its configuration.
pub(super) async fn start(installed: &Installed, site: &Site) -> Result<(Process, Keeper, String), BoxError> {
    let arguments = ["-p", "./", "-c", "nginx.conf", "-e", "stderr"];
    let values = context! {
        command => format!("nginx {}", arguments.join(" ")),
        tuning => include_str!("nginx-tuning.conf"),
        is_root => geteuid().is_root(),
        keys_kib => (site.size / ROOM_PER_BYTE_OF_KEYS / 1024).clamp(1 << 10, 1 << 20),
    };
    let configuration = site.configure("nginx.conf", include_str!("nginx.conf"), values)?;
    let (process, mut log) = Process::start(&installed.server, arguments, &site.folder)?;
    log.skip_to("start worker process ").await?;
    Ok((process, Keeper { log, room: site.room, stored: 0, manager: None }, configuration))
}

impl Keeper {
    /// Fails when nginx ends.
    ///
    /// The cache manager sleeps for 10 s between its passes, while the cache grows past `max_size`. But the master
    /// replaces a manager that has ended, and a new one begins with a pass.
    pub(super) async fn run(mut self) -> Result<(), BoxError> {
        loop {
            let due = if self.stored > self.room / PASSES_PER_ROOM { self.manager } else { None };
            let pass = async {
                let (manager, started) = due?;
                sleep_until(started + PASS_TIME).await;
                Some(manager)
            };
            tokio::select! {
                Some(manager) = pass => {
                    (self.stored, self.manager) = (0, None);
                    let _ = kill_process(manager, Signal::TERM);
                }
                line = self.log.next() => {
                    let line = line?;
                    let process = |words| Pid::from_raw(line.split_once(words)?.1.parse::<u32>().ok()?.try_into().ok()?);
                    if let Some(bytes) = line.strip_prefix("stored ") {
                        self.stored += bytes.parse().unwrap_or(0);
                    } else if let Some(manager) = process(MANAGER_STARTS) {
                        self.manager = Some((manager, Instant::now()));
                    } else if let Some(loader) = process(LOADER_STARTS) {
                        // The cache starts empty. After a minute the loader would only shuffle its order of use.
                        let _ = kill_process(loader, Signal::TERM);
                    }
                }
            }
        }
    }
}

/// Brings the ledger up to date with the cache's files, which are named by a hash of their keys once they are whole.
pub(super) fn survey(folder: &Path, ledger: &mut Ledger) {
    let mut present = HashSet::new();
    for entry in folder.join("media").read_dir().into_iter().flatten().flatten() {
        let Ok(name) = u128::from_str_radix(&entry.file_name().to_string_lossy(), 16) else { continue };
        present.insert(name);
        if !ledger.has(name)
            && let Some((key, bytes)) = describe(&entry.path())
        {
            ledger.add(name, &key, bytes);
        }
    }
    ledger.evict_all_but(|name| present.contains(&name));
}

/// A cache file's key and the size of its body; `None` if it has just been evicted.
fn describe(path: &Path) -> Option<(String, u64)> {
    let (file, mut start) = (File::open(path).ok()?, Vec::new());
    let length = file.metadata().ok()?.len();
    file.take(MAX_FILE_HEADER).read_to_end(&mut start).ok()?;
    let after = |from: usize, mark: &[u8]| {
        start[from..].windows(mark.len()).position(|bytes| bytes == mark).map(|place| from + place + mark.len())
    };
    let key = after(0, b"\nKEY: ")?;
    let (header, body) = (after(key, b"\n")?, after(key, b"\r\n\r\n")?);
    Some((String::from_utf8_lossy(&start[key..header - 1]).into_owned(), length.checked_sub(body as u64)?))
}
