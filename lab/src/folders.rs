//! The folders that a report is made from.

use std::path::{Path, PathBuf};

use riffle_net::file::FileError;
use riffle_player::results::Folder;

/// Opens the inputs, and tells where the merged files go: nowhere, if `out` is the only input and so has them already.
pub(crate) fn open<'a>(paths: &[PathBuf], out: Option<&'a Path>) -> Result<(Vec<Folder>, Option<&'a Path>), FileError> {
    let folders = paths.iter().map(|path| with_children(path)).collect::<Result<Vec<_>, _>>()?;
    let folders: Vec<_> = folders.into_iter().flatten().collect();
    let is_out = |folder: &Folder| out.is_some_and(|out| out.canonicalize().ok() == folder.path().canonicalize().ok());
    match folders.iter().find(|folder| is_out(folder)) {
        None => Ok((folders, out)),
        Some(_) if folders.len() == 1 => Ok((folders, None)),
        Some(input) => Err(FileError::new(input.path(), "--out would overwrite this input; choose another folder")),
    }
}

/// A folder without results of its own stands for its subfolders.
fn with_children(path: &Path) -> Result<Vec<Folder>, FileError> {
    let children = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut children: Vec<_> = children.filter(|child| Folder::is_at(child)).collect();
    if Folder::is_at(path) || children.is_empty() {
        return Ok(vec![Folder::open(path)?]);
    }
    children.sort();
    children.iter().map(|child| Folder::open(child)).collect()
}
