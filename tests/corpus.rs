//! Real manifests, checked against what two independent parsers made of them.

use std::path::PathBuf;
use std::time::SystemTime;

use riffle_dash::{Catalogue, Part, Presentation, TitleId};
use serde_json::{Value, json};

/// Every manifest in the corpus, read as the reference parsers read it.
fn manifests() -> Vec<(PathBuf, Presentation)> {
    let corpus = std::env::var_os("RIFFLE_CORPUS").expect("RIFFLE_CORPUS names the corpus");
    let entries = |folder: PathBuf| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths = entries(PathBuf::from(corpus).join("mpd")).filter(|path| path.is_dir()).flat_map(entries);
    let parse = |path: PathBuf| {
        let url = format!("http://origin.test/a/b/{}", path.file_name().unwrap().display());
        let presentation = Presentation::parse(&std::fs::read(&path).unwrap(), &url);
        (path.clone(), presentation.unwrap_or_else(|error| panic!("{}: {error}", path.display())))
    };
    let manifests: Vec<_> = paths.filter(|path| path.extension().is_some_and(|end| end == "mpd")).map(parse).collect();
    assert!(!manifests.is_empty(), "the corpus holds no manifests");
    manifests
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn every_manifest_parses_and_agrees_with_its_reference() {
    for (path, presentation) in manifests() {
        let Ok(expected) = std::fs::read(path.with_extension("expected.json")) else { continue };
        let expected: Value = serde_json::from_slice(&expected).unwrap();
        for expected in expected["representations"].as_array().unwrap() {
            let (_, found) = presentation.periods[0].representations().find(|(_, r)| r.id == expected["id"]).unwrap();
            let count = found.segment_count().unwrap();
            let actual = json!({
                "id": found.id,
                "bandwidth": found.bandwidth.0,
                "init": found.init.as_ref().map(|init| &init.url),
                "segments": count,
                "first": found.segment(0).unwrap().resource.url,
                "last": found.segment(count - 1).unwrap().resource.url,
            });
            assert_eq!(&actual, expected, "{}", path.display());
        }
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn every_segment_is_found_again_from_its_url() {
    for (path, presentation) in manifests() {
        let mut catalogue = Catalogue::default();
        catalogue.insert(TitleId(1), presentation.clone());
        let mut named = Vec::new();
        for period in &presentation.periods {
            for (_, representation) in period.representations() {
                let indexes = presentation.available(period, representation, SystemTime::now()).unwrap_or_default();
                let segments = indexes.rev().take(300).map(|index| representation.segment(index).unwrap());
                named.extend(segments.map(|s| (s.resource, representation.bandwidth, Part::Media(s.number))));
                named.extend(representation.init.clone().map(|init| (init, representation.bandwidth, Part::Init)));
            }
        }
        // Some manifests give one path to several segments, on one host or on several; any of them is right.
        let after_host = |url: &str| url.splitn(4, '/').last().map(str::to_owned);
        for (resource, ..) in &named {
            let found = catalogue.locate(&resource.url, resource.range).expect(&resource.url).identity;
            let mut same = named.iter().filter(|(_, bitrate, part)| (*bitrate, *part) == (found.bitrate, found.part));
            assert!(
                same.any(
                    |(other, ..)| after_host(&other.url) == after_host(&resource.url) && other.range == resource.range
                ),
                "{}: {resource:?} gave {found:?}",
                path.display()
            );
        }
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn no_manifest_contradicts_itself() {
    for (path, presentation) in manifests() {
        let mut catalogue = Catalogue::default();
        let [_, again] =
            [(); 2].map(|()| catalogue.insert_by_site(TitleId(1), presentation.clone(), |_| Some(String::new())));
        assert!(again.iter().all(|overlap| !overlap.contradicts && !overlap.is_discontinuous), "{}", path.display());
    }
}
