//! Taking over a cache folder at start-up.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::format;

const MARKER: &str = "FORMAT";
const MARKER_TEXT: &str = "riffle cache ";
const MAX_MARKER: u64 = 1024;

/// Locks the folder and checks its format version. A missing or garbled marker is written again: each file has its own version.
pub(super) fn claim(dir: &Path) -> io::Result<File> {
    fs::create_dir_all(dir)?;
    let lock = File::open(dir)?;
    lock.try_lock().map_err(|error| match error {
        fs::TryLockError::WouldBlock => io::Error::other("another proxy is using it"),
        fs::TryLockError::Error(error) => error,
    })?;
    let mut marker = Vec::new();
    match File::open(dir.join(MARKER)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        file => _ = file?.take(MAX_MARKER).read_to_end(&mut marker)?,
    }
    let marker = riffle_dash::text::decode(&marker).unwrap_or_default();
    match marker.trim().strip_prefix(MARKER_TEXT).and_then(|version| version.parse::<u32>().ok()) {
        Some(format::VERSION) => {}
        Some(other) => {
            return Err(io::Error::other(format!(
                "it has format {other}, and this release reads format {}",
                format::VERSION
            )));
        }
        None => fs::write(dir.join(MARKER), format!("{MARKER_TEXT}{}\n", format::VERSION))?,
    }
    Ok(lock)
}

/// Lists the object files and deletes half-written ones. Files with other names are left alone.
pub(super) fn scan(objects: &Path) -> io::Result<Vec<u64>> {
    // URLs and bodies are not for other users of the machine to read.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(objects)?;
    let mut serials = Vec::new();
    for folder in fs::read_dir(objects)? {
        let folder = folder?.path();
        // A folder that cannot be listed must stop the start: its serials would be given out again.
        if !is_object_folder(&folder) {
            continue;
        }
        for file in fs::read_dir(folder)? {
            let file = file?;
            let name = file.file_name();
            let Some((stem, extension)) = name.to_str().and_then(|name| name.split_once('.')) else { continue };
            match (u64::from_str_radix(stem, 16), extension) {
                _ if stem.len() != 16 => {}
                (Ok(serial @ ..0x8000_0000_0000_0000), "object") => serials.push(serial),
                (Ok(_), "partial") => fs::remove_file(file.path())?,
                _ => {}
            }
        }
    }
    serials.sort_unstable();
    serials.dedup();
    Ok(serials)
}

fn is_object_folder(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    name.len() == 2 && name.iter().all(u8::is_ascii_hexdigit) && !path.is_file()
}

/// The name of an object's file, below the folder of objects.
pub(super) fn name(serial: u64) -> PathBuf {
    format!("{:02x}/{serial:016x}.object", serial & 0xff).into()
}
