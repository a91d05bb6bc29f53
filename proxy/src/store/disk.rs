//! Bodies in files, one an object, with the recently used ones in memory too.
//!
//! One thread writes and deletes, in order. Nothing is synced: a file appears under its name only when it is whole, and
//! is checked whenever it is read, so a crash can lose an object but not change one.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;
use riffle_dash::ByteSize;
use riffle_placement::{Admission, Lru, ObjectId, Policy};
use tokio::sync::oneshot;

use super::folder::{claim, scan};
use super::format::{self, damaged};
use super::{Buffer, Memory};
use crate::cache::Key;
use crate::config;
use crate::rules::Head;

const READ_BLOCK: usize = 256 * 1024;
/// Reads of one file take turns, so that a burst of requests loads it once. This also bounds the reads under way.
const READ_LANES: usize = 61;

pub(super) struct Disk {
    objects: PathBuf,
    memory: Arc<Memory>,
    resident: Mutex<Resident>,
    lanes: [tokio::sync::Mutex<()>; READ_LANES],
    jobs: mpsc::Sender<Job>,
    next_serial: AtomicU64,
    errors: AtomicU64,
    _lock: File,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct DiskFile {
    serial: u64,
    pub(super) size: u64,
}

pub(super) enum ReadError {
    Lost,
    Busy,
}

/// Bodies in memory, by serial. One that waits to be written is not yet in `recency`, so it cannot be evicted.
struct Resident {
    bodies: HashMap<ObjectId, Bytes>,
    recency: Lru,
}

enum Job {
    Write(u64, Key, Arc<Head>),
    Delete(u64),
    Flush(oneshot::Sender<()>),
}

impl Disk {
    /// Takes the folder for this process, and lists the serials of the files in it, the oldest first.
    pub(super) fn open(dir: &Path, resident: ByteSize, memory: Arc<Memory>) -> Result<(Arc<Self>, Vec<u64>), String> {
        let objects = dir.join("objects");
        let unusable = |error| format!("cannot use {} as a cache folder: {error}", dir.display());
        let lock = claim(dir).map_err(unusable)?;
        let serials = scan(&objects).map_err(unusable)?;
        let (jobs, queue) = mpsc::channel();
        let disk = Arc::new(Self {
            objects,
            memory,
            resident: Mutex::new(Resident { bodies: HashMap::new(), recency: Lru::new(resident) }),
            lanes: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            jobs,
            next_serial: AtomicU64::new(serials.last().map_or(0, |last| last + 1)),
            errors: AtomicU64::new(0),
            _lock: lock,
        });
        let worker = Arc::downgrade(&disk);
        std::thread::Builder::new()
            .name("riffle-disk".to_owned())
            .spawn(move || work(&worker, queue))
            .map_err(unusable)?;
        Ok((disk, serials))
    }

    /// The entry in a file from an earlier run. A damaged file is deleted.
    pub(super) fn recover(&self, serial: u64, defaults: &config::Cache) -> Option<(Key, Head, DiskFile)> {
        let recovered = self.open_object(serial).and_then(|(_, record)| {
            let file = DiskFile { serial, size: record.body_size };
            let (key, head) = record.into_entry(defaults).ok_or_else(|| damaged("its record is malformed"))?;
            Ok((key, head, file))
        });
        recovered.inspect_err(|error| self.report(serial, error)).inspect_err(|_| self.send(Job::Delete(serial))).ok()
    }

    pub(super) fn write(&self, key: &Key, head: &Arc<Head>, body: Bytes) -> DiskFile {
        let file = DiskFile { serial: self.next_serial.fetch_add(1, Ordering::Relaxed), size: body.len() as u64 };
        self.resident.lock().bodies.insert(ObjectId(file.serial), body);
        self.send(Job::Write(file.serial, key.clone(), Arc::clone(head)));
        file
    }

    pub(super) fn delete(&self, file: DiskFile) {
        let mut resident = self.resident.lock();
        resident.recency.remove(ObjectId(file.serial));
        let _freed_after_unlocking = resident.bodies.remove(&ObjectId(file.serial));
        drop(resident);
        self.send(Job::Delete(file.serial));
    }

    /// The whole body, checked before any of it is used.
    pub(super) async fn read(self: &Arc<Self>, file: DiskFile) -> Result<Bytes, ReadError> {
        if let Some(body) = self.in_memory(file) {
            return Ok(body);
        }
        let _turn = self.lanes[file.serial as usize % READ_LANES].lock().await;
        if let Some(body) = self.in_memory(file) {
            return Ok(body);
        }
        let disk = Arc::clone(self);
        tokio::task::spawn_blocking(move || disk.load(file)).await.unwrap_or(Err(ReadError::Busy))
    }

    /// Drops the copy in memory that was used longest ago, if there is one.
    pub(super) fn shed_one(&self) -> bool {
        let mut resident = self.resident.lock();
        let body = resident.recency.evict().map(|victim| resident.bodies.remove(&victim));
        drop(resident);
        body.is_some()
    }

    pub(super) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        self.send(Job::Flush(done));
        let _ = flushed.await;
    }

    pub(super) fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    fn in_memory(&self, file: DiskFile) -> Option<Bytes> {
        let mut resident = self.resident.lock();
        resident.recency.touch(ObjectId(file.serial));
        resident.bodies.get(&ObjectId(file.serial)).cloned()
    }

    fn load(&self, file: DiskFile) -> Result<Bytes, ReadError> {
        let buffer = loop {
            if let Some(buffer) = self.memory.allocate(file.size) {
                break buffer;
            }
            self.shed_one().then_some(()).ok_or(ReadError::Busy)?;
        };
        let body = self.read_checked(file, buffer).map_err(|error| {
            // A file that is simply gone was evicted meanwhile, or its failed write has been reported.
            if error.kind() != io::ErrorKind::NotFound {
                self.report(file.serial, &error);
            }
            ReadError::Lost
        })?;
        self.resident.lock().bodies.insert(ObjectId(file.serial), body.clone());
        self.make_evictable(file.serial);
        Ok(body)
    }

    fn read_checked(&self, file: DiskFile, mut buffer: Buffer) -> io::Result<Bytes> {
        let (source, record) = self.open_object(file.serial)?;
        let (mut source, mut checksum) = (source.take(file.size), crc32fast::Hasher::new());
        let mut block = vec![0; READ_BLOCK.min(file.size as usize)];
        while let length @ 1.. = source.read(&mut block)? {
            checksum.update(&block[..length]);
            buffer.append(&block[..length])?;
        }
        if source.limit() > 0 || checksum.finalize() != record.body_crc32 {
            return Err(damaged("its body fails its checksum"));
        }
        Ok(buffer.finish())
    }

    fn open_object(&self, serial: u64) -> io::Result<(File, format::Record)> {
        let file = File::open(self.path(serial))?;
        let record = format::read_record(&file)?;
        if record.serial != serial || file.metadata()?.len() < record.body_size {
            return Err(damaged("it is cut short, or is another object's file"));
        }
        Ok((file, record))
    }

    /// If the write fails, as on a full disk, the body is served for as long as it stays in memory.
    fn persist(&self, serial: u64, key: &Key, head: &Head) {
        let Some(body) = self.resident.lock().bodies.get(&ObjectId(serial)).cloned() else { return };
        let path = self.path(serial);
        let partial = path.with_extension("partial");
        let written = fs::create_dir_all(path.with_file_name(""))
            .and_then(|()| format::write(File::create(&partial)?, serial, key, head, &body))
            .and_then(|()| fs::rename(&partial, &path));
        if let Err(error) = written {
            let _ = fs::remove_file(partial);
            self.report(serial, &error);
        }
        self.make_evictable(serial);
    }

    fn make_evictable(&self, serial: u64) {
        let (id, mut resident) = (ObjectId(serial), self.resident.lock());
        let Some(size) = resident.bodies.get(&id).map(|body| Memory::footprint(body.len() as u64) + 256) else {
            return;
        };
        let victims = match resident.recency.insert(id, ByteSize(size)) {
            Admission::Keep { evict } => evict,
            Admission::Decline => vec![id],
        };
        let _freed_after_unlocking: Vec<_> = victims.iter().map(|victim| resident.bodies.remove(victim)).collect();
        drop(resident);
    }

    /// A failing disk fails often, so the log gets the 1st, 2nd, 4th, 8th error and so on.
    fn report(&self, serial: u64, error: &io::Error) {
        let count = self.errors.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_power_of_two() {
            tracing::warn!(
                "{}: {error}; the object will be fetched again (disk error {count})",
                self.path(serial).display()
            );
        }
    }

    fn send(&self, job: Job) {
        // The thread ends only after this value does.
        let _ = self.jobs.send(job);
    }

    fn path(&self, serial: u64) -> PathBuf {
        self.objects.join(format!("{:02x}/{serial:016x}.object", serial & 0xff))
    }
}

fn work(disk: &Weak<Disk>, queue: mpsc::Receiver<Job>) {
    for job in queue {
        match (job, disk.upgrade()) {
            (Job::Write(serial, key, head), Some(disk)) => disk.persist(serial, &key, &head),
            (Job::Delete(serial), Some(disk)) => drop(fs::remove_file(disk.path(serial))),
            (Job::Flush(done), disk) => {
                drop(disk);
                let _ = done.send(());
            }
            (_, None) => return,
        }
    }
}
