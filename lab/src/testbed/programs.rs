//! Finding the machine's own programs.

use std::path::PathBuf;

use rustix::fs::{Access, access};

/// `PATH` with the folders of servers and network tools, which users' paths often lack.
pub(super) fn search_path() -> String {
    let own = std::env::var("PATH").unwrap_or("/usr/local/bin".to_owned());
    format!("{own}:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin")
}

/// The absolute path of the program with this name, or at this path.
pub(super) fn find(name: &str) -> Option<PathBuf> {
    let candidates: Vec<_> = if name.contains('/') {
        vec![name.into()]
    } else {
        std::env::split_paths(&search_path()).map(|folder| folder.join(name)).collect()
    };
    let found = candidates.into_iter().find(|file| file.is_file() && access(file, Access::EXEC_OK).is_ok())?;
    std::path::absolute(found).ok()
}
