//! Reading the files that users write.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use riffle_dash::{ByteRange, ByteSize};

/// What is wrong with a file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: String,
}

impl FileError {
    /// An error in the file at `path`. The cause should start with the line, where there is one.
    pub fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: riffle_dash::text::printable(&cause.to_string()) }
    }
}

/// The bytes of a file of up to `limit`.
pub fn read(path: &Path, limit: ByteSize) -> Result<Vec<u8>, FileError> {
    let unreadable = |error| FileError::new(path, error);
    let (file, mut bytes) = (File::open(path).map_err(unreadable)?, Vec::new());
    // A pipe or a device states no size, and is measured by reading it.
    if file.metadata().is_ok_and(|about| about.is_file() && about.len() > limit.0)
        || file.take(limit.0 + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 > limit.0
    {
        return Err(FileError::new(path, format_args!("the file is over the limit of {limit}")));
    }
    Ok(bytes)
}

/// The bytes of `range` that the file has, or the whole file, if that is no more than `limit`.
pub fn read_range(path: &Path, range: Option<ByteRange>, limit: ByteSize) -> io::Result<Vec<u8>> {
    let length = path
        .metadata()
        .and_then(|about| about.is_file().then_some(about.len()).ok_or(io::Error::other("it is no file")))?;
    let (start, end) = range.map_or((0, length), |range| (range.first(), range.end().min(length)));
    if end.saturating_sub(start) > limit.0 {
        return Err(io::Error::other(format!("it is over the limit of {limit}")));
    }
    let mut bytes = vec![0; end.saturating_sub(start) as usize];
    File::open(path)?.read_exact_at(&mut bytes, start).map(|()| bytes)
}

/// The text of a file of up to `limit`, with `\n` for line ends, however it was saved.
pub fn read_text(path: &Path, limit: ByteSize) -> Result<String, FileError> {
    let bytes = read(path, limit)?;
    let text = riffle_dash::text::decode(&bytes)
        .map_err(|error| FileError::new(path, format_args!("line {}: {error}", error.line)))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
