//! Bodies in files, one an object, with the recently used ones in memory too.
//!
//! One thread writes and deletes, in order. No write is synced: a file appears under its name only when it is whole, and
//! is checked whenever it comes off the disk, so a crash can lose an object but not change one.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak, mpsc};

use bytes::Bytes;
use riffle_dash::ByteSize;
use tokio::sync::oneshot;

use super::deletions::Deletions;
use super::direct::{Checked, OpenFiles};
use super::disk_file::DiskFile;
use super::folder::{claim, name, scan};
use super::format::{self, damaged};
use super::held::Held;
use super::memory::Memory;
use super::resident::Resident;
use crate::config;
use crate::model::{FileSpan, Head, Key};

const READ_BLOCK: usize = 512 * 1024;
/// Reads of one file take turns, so that a burst of requests loads it once. This also bounds the reads under way.
const READ_LANES: usize = 61;

pub(super) struct Disk {
    objects: PathBuf,
    memory: Arc<Memory>,
    pub(super) resident: Resident,
    open: OpenFiles,
    lanes: [tokio::sync::Mutex<()>; READ_LANES],
    jobs: mpsc::Sender<Job>,
    next_serial: AtomicU64,
    errors: AtomicU64,
    /// The cache folder, which this process has locked.
    lock: File,
}

/// Why a stored body is not to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadError {
    /// Its file is gone or damaged.
    Lost,
    /// The device failed to read it. The file stays until a new copy replaces it.
    Failed,
    /// Descriptors, memory or permission are lacking, which says nothing of the file.
    Busy,
}

enum Job {
    Write(Arc<DiskFile>, Key, Arc<Head>),
    Delete(u64),
    Sync(oneshot::Sender<io::Result<()>>),
}

impl ReadError {
    fn of(error: &io::Error) -> Self {
        use io::ErrorKind::{InvalidData, IsADirectory, NotFound, UnexpectedEof};
        match error.kind() {
            InvalidData | IsADirectory | NotFound | UnexpectedEof => Self::Lost,
            _ if error.raw_os_error() == Some(libc::EIO) => Self::Failed,
            _ => Self::Busy,
        }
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
            open: OpenFiles::new(&objects).map_err(unusable)?,
            objects,
            memory,
            resident: Resident::new(resident),
            lanes: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            jobs,
            next_serial: AtomicU64::new(serials.last().map_or(0, |last| last + 1)),
            errors: AtomicU64::new(0),
            lock,
        });
        let worker = Arc::downgrade(&disk);
        std::thread::Builder::new()
            .name("riffle-disk".to_owned())
            .spawn(move || work(&worker, queue))
            .map_err(unusable)?;
        Ok((disk, serials))
    }

    /// The entry in a file from an earlier run. A damaged file is deleted.
    pub(super) fn recover(
        &self,
        serial: u64,
        defaults: &config::Cache,
    ) -> Result<(Key, Head, Arc<DiskFile>), ReadError> {
        let recovered = self.open_object(serial, 4096).and_then(|(_, record)| {
            let file = DiskFile::new(serial, record.body_size, None);
            let (key, head) = record.into_entry(defaults).ok_or_else(|| damaged("its record is malformed"))?;
            Ok((key, head, file))
        });
        recovered.map_err(|error| {
            self.report(serial, &error);
            let error = ReadError::of(&error);
            if error == ReadError::Lost {
                self.send(Job::Delete(serial));
            }
            error
        })
    }

    pub(super) fn write(&self, key: &Key, head: &Arc<Head>, body: Held) -> Arc<DiskFile> {
        let file =
            DiskFile::new(self.next_serial.fetch_add(1, Ordering::Relaxed), body.read().len() as u64, Some(body));
        self.send(Job::Write(Arc::clone(&file), key.clone(), Arc::clone(head)));
        file
    }

    pub(super) fn delete(&self, file: &DiskFile) {
        self.resident.forget(file);
        self.send(Job::Delete(file.serial));
    }

    /// The body where it lies, if it needs neither a check nor a wait.
    pub(super) fn span(&self, file: &DiskFile) -> Option<FileSpan> {
        self.open.span(&file.known, || name(file.serial), file.size)
    }

    /// The same after checking the file, which brings it into the page cache. `None` if it is better read into memory.
    pub(super) async fn check(self: &Arc<Self>, file: &Arc<DiskFile>) -> Result<Option<FileSpan>, ReadError> {
        if self.resident.has_room_for(file) || !self.open.takes_more() {
            return Ok(None);
        }
        let _turn = self.lanes[file.serial as usize % READ_LANES].lock().await;
        if let Some(span) = self.span(file) {
            return Ok(Some(span));
        }
        let (disk, file) = (Arc::clone(self), Arc::clone(file));
        let check = move || {
            let (sound, checked) = disk.read_checked(&file, |_| Ok(()))?;
            Ok(disk.open.adopt(&file.known, sound, checked, file.size))
        };
        tokio::task::spawn_blocking(check).await.unwrap_or(Err(ReadError::Busy))
    }

    /// The whole body, checked before any of it is used.
    pub(super) async fn read(self: &Arc<Self>, file: &Arc<DiskFile>) -> Result<Bytes, ReadError> {
        if let Some(body) = self.resident.body(file) {
            return Ok(body.lend());
        }
        let _turn = self.lanes[file.serial as usize % READ_LANES].lock().await;
        if let Some(body) = self.resident.body(file) {
            return Ok(body.lend());
        }
        let (disk, file) = (Arc::clone(self), Arc::clone(file));
        tokio::task::spawn_blocking(move || disk.load(&file)).await.unwrap_or(Err(ReadError::Busy))
    }

    /// Returns once all that is queued has been done, and what has been deleted cannot come back.
    pub(super) async fn sync(&self) -> io::Result<()> {
        let (done, synced) = oneshot::channel();
        self.send(Job::Sync(done));
        synced.await.map_err(io::Error::other)?
    }

    pub(super) fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    fn load(&self, file: &Arc<DiskFile>) -> Result<Bytes, ReadError> {
        let mut buffer = loop {
            if let Some(buffer) = self.memory.allocate(file.size) {
                break buffer;
            }
            self.resident.shed_one().then_some(()).ok_or(ReadError::Busy)?;
        };
        self.read_checked(file, |block| buffer.append(block))?;
        let body = buffer.finish();
        *file.copy.write() = Some(body.clone());
        self.resident.list(file);
        Ok(body.lend())
    }

    fn read_checked(
        &self,
        file: &DiskFile,
        mut take: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<(File, Checked), ReadError> {
        let mut read = || {
            let (mut source, record) = self.open_object(file.serial, READ_BLOCK)?;
            let checked = Checked::new(&source.get_ref().metadata()?, source.stream_position()?);
            let (mut left, mut checksum) = (file.size as usize, crc32fast::Hasher::new());
            while left > 0
                && let block @ [_, ..] = source.fill_buf()?
            {
                let length = block.len().min(left);
                checksum.update(&block[..length]);
                take(&block[..length])?;
                source.consume(length);
                left -= length;
            }
            if left > 0 || checksum.finalize() != record.body_crc32 {
                return Err(damaged("its body fails its checksum"));
            }
            file.known.write().note(checked);
            Ok((source.into_inner(), checked))
        };
        read().map_err(|error| {
            // A file that is simply gone was evicted meanwhile, or its failed write has been reported.
            if error.kind() != io::ErrorKind::NotFound {
                self.report(file.serial, &error);
            }
            ReadError::of(&error)
        })
    }

    fn open_object(&self, serial: u64, block: usize) -> io::Result<(BufReader<File>, format::Record)> {
        let mut file = BufReader::with_capacity(block, File::open(self.path(serial))?);
        let record = format::read_record(&mut file)?;
        if record.serial != serial || file.get_ref().metadata()?.len() < record.body_size {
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
            format::write(&sink, file.serial, key, head, &body.read())?;
            fs::rename(&partial, &path)?;
            sink.metadata().map(|written| Checked::new(&written, written.len().saturating_sub(file.size)))
        };
        match write() {
            Ok(checked) => file.known.write().note(checked),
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
            tracing::warn!("{}: {error} (disk error {count})", self.path(serial).display());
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

fn work(disk: &Weak<Disk>, queue: mpsc::Receiver<Job>) {
    let mut deletions = Deletions::default();
    for job in queue {
        let Some(disk) = disk.upgrade() else { return };
        match job {
            Job::Write(file, key, head) => disk.persist(&file, &key, &head),
            Job::Delete(serial) => {
                if let Err(error) = deletions.delete(disk.path(serial)) {
                    disk.report(serial, &error);
                }
            }
            Job::Sync(done) => {
                let synced = deletions.sync(&disk.lock);
                // Whoever waits may let go of the folder next.
                drop(disk);
                let _ = done.send(synced);
            }
        }
    }
}
