//! Files under one folder, and nothing outside it.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::OriginError;
use crate::asset::{Asset, MANIFEST_LIFETIME, MANIFEST_TYPE, MEDIA_LIFETIME, Refusal, Source};

pub(crate) struct Folder {
    root: PathBuf,
}

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self, OriginError> {
        let root = path.canonicalize().and_then(|root| root.read_dir().map(|_| root));
        Ok(Self { root: root.map_err(|error| OriginError(format!("cannot serve {}: {error}", path.display())))? })
    }

    /// The regular file that a decoded URL path names. Hidden files, `..`, and links that lead out are not found.
    pub(crate) fn resolve(&self, path: &str) -> Result<PathBuf, Refusal> {
        let visible = path.split('/').all(|name| !name.starts_with('.'));
        let real = visible.then(|| self.root.join(path.trim_start_matches('/')).canonicalize().ok()).flatten();
        real.filter(|real| real.starts_with(&self.root) && real.is_file()).ok_or_else(Refusal::not_found)
    }

    pub(crate) fn find(&self, path: &str) -> Result<Asset, Refusal> {
        let path = if path.ends_with('/') { format!("{path}index.html") } else { path.to_owned() };
        let broken = |error| Refusal::broken(format_args!("{path}: {error}"));
        let file = File::open(self.resolve(&path)?).map_err(broken)?;
        let metadata = file.metadata().map_err(broken)?;
        let content_type = content_type(&path);
        let lifetime = match content_type {
            MANIFEST_TYPE if is_dynamic(&file) => Duration::ZERO,
            MANIFEST_TYPE | "text/html" => MANIFEST_LIFETIME,
            _ => MEDIA_LIFETIME,
        };
        let version = format!("{:x}-{:x}-{:x}", metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        let modified = metadata.modified().ok().map(|at| at.clamp(SystemTime::UNIX_EPOCH, SystemTime::now()));
        Ok(Asset {
            modified,
            lifetime,
            ..Asset::new(content_type, metadata.len(), version, Source::File(Arc::new(file)))
        })
    }
}

pub(crate) fn content_type(path: &str) -> &'static str {
    let extension = path.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
    match extension.as_str() {
        "mpd" => MANIFEST_TYPE,
        "m4s" => "video/iso.segment",
        "m4v" | "cmfv" | "m4f" => "video/mp4",
        "m4a" | "cmfa" => "audio/mp4",
        "cmft" => "application/mp4",
        "ts" => "video/mp2t",
        "m3u8" => "application/vnd.apple.mpegurl",
        "ttml" => "application/ttml+xml",
        other => mime_guess::from_ext(other).first_raw().unwrap_or("application/octet-stream"),
    }
}

/// Whether a manifest is live, in which case a packager may be rewriting it.
fn is_dynamic(manifest: &File) -> bool {
    let mut start = [0; 4096];
    let length = manifest.read_at(&mut start, 0).unwrap_or(0);
    start[..length].split(|byte| matches!(byte, b'"' | b'\'')).any(|value| value == b"dynamic")
}
