//! The titles in a folder of real DASH content.

use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use riffle_dash::{ByteSize, Presentation, Resource, mpd};
use riffle_player::programme::Listing;
use url::Url;

use super::title::{Strip, Title};

/// Manifests are read as if the folder were here, which shows the URLs that lead elsewhere. Nothing requests it.
const ROOT: &str = "http://folder.invalid/root/";
const MAX_MANIFESTS: usize = 10_000;
const MAX_DEPTH: usize = 16;

/// Each manifest's path as a URL has it, and its title, in the order of the paths.
pub(super) fn read(root: &Path) -> Result<Vec<(String, Title)>, String> {
    let root = root.canonicalize().map_err(|error| format!("{}: {error}", root.display()))?;
    let mut manifests = Vec::new();
    find_manifests(&root, 0, &mut manifests)?;
    if manifests.is_empty() {
        return Err(format!("there is no .mpd file under {}", root.display()));
    }
    manifests.sort();
    manifests.iter().map(|file| title(&root, file).map_err(|cause| format!("{}: {cause}", file.display()))).collect()
}

fn find_manifests(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> Result<(), String> {
    let entries = folder.read_dir().map_err(|error| format!("{}: {error}", folder.display()))?;
    for entry in entries.flatten().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.')) {
        let path = entry.path();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) && depth < MAX_DEPTH {
            find_manifests(&path, depth + 1, found)?;
        } else if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mpd")) {
            found.push(path);
        }
        if found.len() > MAX_MANIFESTS {
            return Err(format!("there are more manifests than the limit of {MAX_MANIFESTS}"));
        }
    }
    Ok(())
}

fn title(root: &Path, file: &Path) -> Result<(String, Title), String> {
    let mut url = Url::parse(ROOT).expect("the root is a URL");
    let parts = file.strip_prefix(root).into_iter().flatten().map(|part| part.to_string_lossy());
    url.path_segments_mut().expect("the root has a path").pop().extend(parts);
    let bytes = riffle_net::file::read(file, mpd::MAX_SIZE).map_err(|error| error.to_string())?;
    let mut presentation = Presentation::parse(&bytes, url.as_str()).map_err(|error| error.to_string())?;
    for one in presentation.representations_mut().filter(|one| !one.has_unreadable_index()) {
        if let Some(index) = one.missing_index() {
            one.load_index(&contents(root, &index)?).map_err(|error| format!("{}: {error}", index.url))?;
        }
        // Players would follow these, and the lab's traffic stays in the lab.
        for resource in one.init.clone().into_iter().chain(one.segment(0).map(|first| first.resource)) {
            one.mirrors(&resource.url).iter().try_for_each(|url| inside(url).map(drop))?;
        }
    }
    let listings = Listing::all(presentation)?.into_iter().filter(|listing| !listing.segments.is_empty());
    let strips = listings.map(|listing| strip(root, listing)).collect::<Result<_, _>>()?;
    Ok((inside(url.as_str())?.to_owned(), Title::new(strips)))
}

fn strip(root: &Path, mut listing: Listing) -> Result<Strip, String> {
    // A duration that was rounded up promises a last sliver that was never made.
    if let [_, .., (last, files)] = &listing.segments[..]
        && last.end - last.start < listing.segment_duration / 2
        && size(root, &files[0]).is_err()
    {
        listing.segments.pop();
    }
    let Listing { track, kind, ladder, layering, segment_duration, sizes_announced, segments, .. } = listing;
    let (spans, resources): (Vec<_>, Vec<_>) = segments.into_iter().unzip();
    let mut resources = resources.concat();
    let sizes = resources.iter().map(|resource| size(root, resource)).collect::<Result<Vec<_>, _>>()?;
    resources.iter_mut().for_each(|resource| drop(resource.url.drain(..ROOT.len())));
    let mean = |level: usize| {
        ByteSize(sizes.iter().skip(level).step_by(ladder.len()).map(|size| size.0).sum::<u64>() / spans.len() as u64)
    };
    let announced = sizes_announced.then(|| (0..ladder.len()).map(mean).collect());
    Ok(Strip { track, kind, ladder, layering, segment_duration, spans, sizes, resources, announced })
}

fn size(root: &Path, resource: &Resource) -> Result<ByteSize, String> {
    let path = file_of(root, resource)?;
    let length = path.metadata().map_err(|error| format!("{}: {error}", path.display()))?.len();
    let size = resource.range.map_or(length, |range| range.end().min(length).saturating_sub(range.first()));
    if size == 0 { Err(format!("{}: a segment is empty", path.display())) } else { Ok(ByteSize(size)) }
}

fn contents(root: &Path, resource: &Resource) -> Result<Vec<u8>, String> {
    let path = file_of(root, resource)?;
    riffle_net::file::read_range(&path, resource.range, mpd::MAX_INDEX)
        .map_err(|error| format!("{}: {error}", path.display()))
}

fn file_of(root: &Path, resource: &Resource) -> Result<PathBuf, String> {
    let path = inside(&resource.url)?.split(['?', '#']).next().unwrap_or_default();
    let file = root.join(percent_decode_str(path).decode_utf8_lossy().trim_start_matches('/'));
    let real = file.canonicalize().map_err(|error| format!("{}: {error}", file.display()))?;
    if real.starts_with(root) { Ok(real) } else { Err(format!("{} leads out of the folder", file.display())) }
}

fn inside(url: &str) -> Result<&str, String> {
    url.strip_prefix(ROOT).ok_or_else(|| {
        format!(
            "{:?} is not in the folder; the lab needs relative URLs",
            url.trim_start_matches("http://folder.invalid")
        )
    })
}
