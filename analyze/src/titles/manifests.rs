//! Manifests that the user gives, and where among the logs' URLs they are served.

use std::io;
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};
use percent_encoding::percent_decode_str;
use riffle_dash::{Catalogue, Presentation, TitleId, mpd};
use riffle_net::file::{self, FileError};

use crate::objects::{Objects, Role};
use crate::options::ManifestSource;

const MAX_MANIFESTS: usize = 100_000;
const MAX_DEPTH: usize = 16;
/// A catalogue ignores hosts, but a manifest's base has to have one.
const SITE: &str = "http://localhost";

pub(crate) struct Manifest {
    pub(super) path: PathBuf,
    url: Option<String>,
}

/// The places in the logs at which a manifest might be served.
struct Places {
    /// The folders that have anything under them, by their own name. Each starts and ends with a slash.
    folders: HashMap<String, Vec<String>>,
    /// The paths of the manifests that were asked for, by their file's name.
    manifests: HashMap<String, HashSet<String>>,
}

impl Manifest {
    /// Lists the manifests, and checks them, so that a mistake shows before the logs are read.
    pub(crate) fn find(sources: &[ManifestSource]) -> Result<Vec<Self>, FileError> {
        let mut found = Vec::new();
        for ManifestSource { path, url } in sources {
            let before = found.len();
            if path.is_dir() {
                let url = url.as_deref().map(|url| url.trim_end_matches('/'));
                walk(path, url, 0, &mut found).map_err(|error| FileError::new(path, error))?;
            } else {
                found.push(Self { path: path.clone(), url: url.clone() });
            }
            if found.len() == before {
                return Err(FileError::new(path, "there is no .mpd file in this folder"));
            }
        }
        found.iter().try_for_each(|manifest| manifest.read(SITE).map(drop))?;
        Ok(found)
    }

    pub(super) fn title(&self) -> TitleId {
        TitleId::of(&self.path.to_string_lossy())
    }

    /// Indexes are read too, where their files lie beside the manifest.
    fn read(&self, url: &str) -> Result<Presentation, FileError> {
        let bytes = file::read(&self.path, mpd::MAX_SIZE)?;
        let mut presentation = Presentation::parse(&bytes, url).map_err(|error| FileError::new(&self.path, error))?;
        let folder = url.rsplit_once('/').map_or(url, |(folder, _)| folder);
        for representation in presentation.representations_mut() {
            let Some(index) = representation.missing_index() else { continue };
            let Some(name) = index.url.strip_prefix(folder).and_then(|name| name.strip_prefix('/')) else { continue };
            let path = self.path.parent().unwrap_or(Path::new("")).join(name);
            if let Ok(bytes) = file::read_range(&path, index.range, mpd::MAX_INDEX) {
                // Without its index, a file's segments are told apart by their ranges.
                let _ = representation.load_index(&bytes);
            }
        }
        Ok(presentation)
    }
}

pub(super) fn catalogue(manifests: &[Manifest], objects: &Objects) -> Result<Catalogue, FileError> {
    let mut catalogue = Catalogue::default();
    let mut places = None;
    for manifest in manifests {
        let url = manifest
            .url
            .clone()
            .unwrap_or_else(|| places.get_or_insert_with(|| Places::new(objects)).of(&manifest.path));
        let url = if url.starts_with('/') { format!("{SITE}{url}") } else { url };
        catalogue.insert(manifest.title(), manifest.read(&url)?);
    }
    Ok(catalogue)
}

fn walk(folder: &Path, url: Option<&str>, depth: usize, found: &mut Vec<Manifest>) -> io::Result<()> {
    let mut entries = folder.read_dir()?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(|entry| entry.file_name());
    for entry in entries {
        let path = entry.path();
        let url = url.map(|url| format!("{url}/{}", entry.file_name().to_string_lossy()));
        if entry.file_type()?.is_dir() && depth < MAX_DEPTH {
            walk(&path, url.as_deref(), depth + 1, found)?;
        } else if path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("mpd")) {
            found.push(Manifest { path, url });
        }
        if found.len() > MAX_MANIFESTS {
            return Err(io::Error::other(format!("the limit is {MAX_MANIFESTS} manifests")));
        }
    }
    Ok(())
}

impl Places {
    fn new(objects: &Objects) -> Self {
        let mut seen = HashSet::default();
        let mut places = Self { folders: HashMap::default(), manifests: HashMap::default() };
        for (index, object) in objects.all.iter().enumerate() {
            let path = objects.path(index);
            let folders = path.rmatch_indices('/').map(|(slash, _)| &path[..=slash]).take(MAX_DEPTH);
            for folder in folders.take_while(|folder| seen.insert(*folder)).map(decoded) {
                let name = folder.rsplit('/').nth(1).unwrap_or_default().to_owned();
                places.folders.entry(name).or_default().push(folder);
            }
            if object.role == Role::Manifest {
                let name = decoded(path.rsplit('/').next().unwrap_or_default());
                places.manifests.entry(name).or_default().insert(decoded(path));
            }
        }
        places
    }

    /// The file's path in the logs: in the folder that ends most like its own, or else where the only manifest of its
    /// name was asked for.
    fn of(&self, file: &Path) -> String {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned()).to_string_lossy().into_owned();
        let (folder, name) = file.rsplit_once('/').unwrap_or(("", &file));
        let namesakes = self.manifests.get(name);
        let fit = |other: &&String| {
            let shared = folder.rsplit('/').zip(other.rsplit('/').skip(1)).take_while(|(own, other)| own == other);
            (shared.count(), namesakes.is_some_and(|paths| paths.contains(&format!("{other}{name}"))))
        };
        let by_folder =
            self.folders.get(folder.rsplit('/').next().unwrap_or_default()).into_iter().flatten().max_by_key(fit);
        let by_name = || namesakes.filter(|paths| paths.len() == 1)?.iter().next().cloned();
        by_folder.map(|folder| format!("{folder}{name}")).or_else(by_name).unwrap_or_else(|| format!("/{name}"))
    }
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
