//! Bodies in files, one an object, with the recently used ones in memory too.
//!
//! One thread writes and deletes, in order. Nothing is synced: a file appears under its name only when it is whole, and
//! is checked whenever it comes off the disk, so a crash can lose an object but not change one.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak, mpsc};

use bytes::Bytes;
use parking_lot::RwLock;
use riffle_dash::ByteSize;
use tokio::sync::oneshot;

use super::direct::{Checked, FileSpan};
use super::folder::{claim, scan};
use super::format::{self, damaged};
use super::resident::Resident;
use super::{Buffer, Memory};
use crate::cache::Key;
use crate::config;
use crate::rules::Head;

const READ_BLOCK: usize = 256 * 1024;
/// Reads of one file take turns, so that a burst of requests loads it once. This also bounds the reads under way.
const READ_LANES: usize = 61;
/// With this many files open for clients, further bodies go through memory.
const MAX_OPEN: usize = 4096;

pub(super) struct Disk {
    objects: PathBuf,
    memory: Arc<Memory>,
    pub(super) resident: Resident,
    /// `objects`, open.
    folder: File,
    open_spans: Arc<()>,
    lanes: [tokio::sync::Mutex<()>; READ_LANES],
    jobs: mpsc::Sender<Job>,
    next_serial: AtomicU64,
    errors: AtomicU64,
    _lock: File,
}

pub(super) struct DiskFile {
    pub(super) serial: u64,
    pub(super) size: u64,
    pub(super) copy: RwLock<Option<Bytes>>,
    checked: RwLock<Option<Checked>>,
}

pub(super) enum ReadError {
    Lost,
    Busy,
}

enum Job {
    Write(Arc<DiskFile>, Key, Arc<Head>),
    Delete(u64),
    Flush(oneshot::Sender<()>),
}

impl DiskFile {
    fn new(serial: u64, size: u64, copy: Option<Bytes>) -> Arc<Self> {
        Arc::new(Self { serial, size, copy: RwLock::new(copy), checked: RwLock::default() })
    }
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
            folder: File::open(&objects).map_err(unusable)?,
            open_spans: Arc::default(),
            objects,
            memory,
            resident: Resident::new(resident),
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
    pub(super) fn recover(&self, serial: u64, defaults: &config::Cache) -> Option<(Key, Head, Arc<DiskFile>)> {
        let recovered = self.open_object(serial).and_then(|(_, record)| {
            let file = DiskFile::new(serial, record.body_size, None);
            let (key, head) = record.into_entry(defaults).ok_or_else(|| damaged("its record is malformed"))?;
            Ok((key, head, file))
        });
        recovered.inspect_err(|error| self.report(serial, error)).inspect_err(|_| self.send(Job::Delete(serial))).ok()
    }

    pub(super) fn write(&self, key: &Key, head: &Arc<Head>, body: Bytes) -> Arc<DiskFile> {
        let file = DiskFile::new(self.next_serial.fetch_add(1, Ordering::Relaxed), body.len() as u64, Some(body));
        self.send(Job::Write(Arc::clone(&file), key.clone(), Arc::clone(head)));
        file
    }

    pub(super) fn delete(&self, file: &DiskFile) {
        self.resident.forget(file);
        self.send(Job::Delete(file.serial));
    }

    /// The body where it lies, if it needs neither a check nor a wait.
    pub(super) fn span(&self, file: &DiskFile) -> Option<FileSpan> {
        let checked = file.checked.read().filter(|_| Arc::strong_count(&self.open_spans) <= MAX_OPEN)?;
        checked.reopen(&self.folder, &name(file.serial), file.size, Arc::clone(&self.open_spans))
    }

    /// The whole body, checked before any of it is used.
    pub(super) async fn read(self: &Arc<Self>, file: &Arc<DiskFile>) -> Result<Bytes, ReadError> {
        if let Some(body) = self.resident.body(file) {
            return Ok(body);
        }
        let _turn = self.lanes[file.serial as usize % READ_LANES].lock().await;
        if let Some(body) = self.resident.body(file) {
            return Ok(body);
        }
        let (disk, file) = (Arc::clone(self), Arc::clone(file));
        tokio::task::spawn_blocking(move || disk.load(&file)).await.unwrap_or(Err(ReadError::Busy))
    }

    pub(super) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        self.send(Job::Flush(done));
        let _ = flushed.await;
    }

    pub(super) fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    fn load(&self, file: &Arc<DiskFile>) -> Result<Bytes, ReadError> {
        let buffer = loop {
            if let Some(buffer) = self.memory.allocate(file.size) {
                break buffer;
            }
            self.resident.shed_one().then_some(()).ok_or(ReadError::Busy)?;
        };
        let body = self.read_checked(file, buffer).map_err(|error| {
            // A file that is simply gone was evicted meanwhile, or its failed write has been reported.
            if error.kind() != io::ErrorKind::NotFound {
                self.report(file.serial, &error);
            }
            ReadError::Lost
        })?;
        *file.copy.write() = Some(body.clone());
        self.resident.list(file);
        Ok(body)
    }

    fn read_checked(&self, file: &DiskFile, mut buffer: Buffer) -> io::Result<Bytes> {
        let (mut source, record) = self.open_object(file.serial)?;
        let checked = Checked::new(&source.metadata()?, source.stream_position()?);
        let (mut source, mut checksum) = (source.take(file.size), crc32fast::Hasher::new());
        let mut block = vec![0; READ_BLOCK.min(file.size as usize)];
        while let length @ 1.. = source.read(&mut block)? {
            checksum.update(&block[..length]);
            buffer.append(&block[..length])?;
        }
        if source.limit() > 0 || checksum.finalize() != record.body_crc32 {
            return Err(damaged("its body fails its checksum"));
        }
        *file.checked.write() = Some(checked);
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
    fn persist(&self, file: &Arc<DiskFile>, key: &Key, head: &Head) {
        let Some(body) = file.copy.read().clone() else { return };
        let path = self.path(file.serial);
        let partial = path.with_extension("partial");
        let write = || {
            let sink = File::create(&partial)
                .or_else(|_| fs::create_dir_all(path.with_file_name("")).and_then(|()| File::create(&partial)))?;
            format::write(&sink, file.serial, key, head, &body)?;
            fs::rename(&partial, &path)?;
            sink.metadata().map(|written| Checked::new(&written, written.len().saturating_sub(file.size)))
        };
        match write() {
            Ok(checked) => *file.checked.write() = Some(checked),
            Err(error) => {
                let _ = fs::remove_file(partial);
                self.report(file.serial, &error);
            }
        }
        self.resident.list(file);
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
        self.objects.join(name(serial))
    }
}

fn name(serial: u64) -> PathBuf {
    format!("{:02x}/{serial:016x}.object", serial & 0xff).into()
}

fn work(disk: &Weak<Disk>, queue: mpsc::Receiver<Job>) {
    for job in queue {
        match (job, disk.upgrade()) {
            (Job::Write(file, key, head), Some(disk)) => disk.persist(&file, &key, &head),
            (Job::Delete(serial), Some(disk)) => drop(fs::remove_file(disk.path(serial))),
            (Job::Flush(done), disk) => {
                drop(disk);
                let _ = done.send(());
            }
            (_, None) => return,
        }
    }
}
