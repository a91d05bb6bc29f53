//! Deleting object files, and making sure on request that they stay deleted.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// Past this many, a file that could not be deleted is no longer tried again.
const MAX_STUCK: usize = 65_536;

/// The deletions that a crash could still undo.
#[derive(Default)]
pub(super) struct Deletions {
    /// An unlink is durable only once its folder has been synced.
    unsynced_folders: HashSet<PathBuf>,
    stuck_files: Vec<PathBuf>,
}

impl Deletions {
    pub(super) fn delete(&mut self, file: PathBuf) -> io::Result<()> {
        match fs::remove_file(&file) {
            Ok(()) => _ = self.unsynced_folders.insert(file.with_file_name("")),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::IsADirectory) => {}
            Err(error) => {
                self.stuck_files.extend((self.stuck_files.len() < MAX_STUCK).then_some(file));
                return Err(error);
            }
        }
        Ok(())
    }

    /// Makes every deletion so far durable, those of evictions too: an evicted copy must not outlive a purge.
    /// `neighbour` is any open file of the same file system.
    pub(super) fn sync(&mut self, neighbour: &File) -> io::Result<()> {
        let mut outcome = Ok(());
        for file in std::mem::take(&mut self.stuck_files) {
            outcome = outcome.and(self.delete(file));
        }
        self.unsynced_folders.iter().try_for_each(|folder| sync_folder(folder, neighbour))?;
        self.unsynced_folders.clear();
        outcome
    }
}

/// With no descriptor to spare for the folder, the whole file system is synced.
fn sync_folder(folder: &Path, neighbour: &File) -> io::Result<()> {
    match File::open(folder) {
        Ok(folder) => folder.sync_all(),
        Err(_) => sync_file_system(neighbour),
    }
}

#[cfg(target_os = "linux")]
fn sync_file_system(file: &File) -> io::Result<()> {
    Ok(rustix::fs::syncfs(file)?)
}

#[cfg(not(target_os = "linux"))]
fn sync_file_system(_: &File) -> io::Result<()> {
    rustix::fs::sync();
    Ok(())
}
