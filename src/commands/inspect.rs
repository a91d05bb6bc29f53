use std::path::Path;

use riffle_dash::{ByteRange, Catalogue, Part, Presentation, Resource, TitleId, mpd};
use riffle_net::client::parse_url;
use serde_json::json;
use url::Url;

use crate::exit::{Failure, Outcome};
use crate::flags::HttpFlags;
use crate::output::manifest::{as_json, as_text};
use crate::{output, process};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  riffle inspect media-fixtures/timeline/manifest.mpd\n  \
    riffle inspect media-fixtures/single-file/manifest.mpd --locate stream-1.mp4 --range 20000-20999")]
pub(crate) struct Args {
    /// The manifest
    #[arg(value_name = "FILE_OR_URL")]
    manifest: String,
    /// Resolve its URLs as if it had come from here. Nothing is fetched from there
    #[arg(long, value_name = "BASE")]
    url: Option<Url>,
    /// Instead of listing segments, say which one this URL is
    #[arg(long, value_name = "URL")]
    locate: Option<String>,
    /// The bytes of that URL, as in 800-1599
    #[arg(long, requires = "locate", value_parser = |text: &str| ByteRange::parse(text).ok_or("write it as FIRST-LAST"))]
    range: Option<ByteRange>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    http: HttpFlags,
}

pub(crate) fn run(args: Args) -> Outcome {
    let (presentation, base) = match parse_url(&args.manifest) {
        Ok(url) => {
            let fetched = process::run(Some(1), async {
                Ok(riffle_player::fetch_presentation(&url, args.url.as_ref(), args.http.settings()?).await)
            })?;
            let blame = |error: riffle_player::ViewingError| {
                if error.is_bad_input() { Failure::bad_input(error) } else { Failure::failed(error) }
            };
            (fetched.map_err(blame)?, args.url.unwrap_or(url))
        }
        Err(_) => read_file(Path::new(&args.manifest), args.url)?,
    };
    presentation
        .warnings
        .iter()
        .for_each(|warning| output::note(format_args!("warning: {}: {warning}", args.manifest)));
    match args.locate {
        Some(url) => locate(presentation, base.join(&url).map_or(url, String::from), args.range, args.json),
        None if args.json => output::print(format_args!("{:#}\n", as_json(&presentation))),
        None => output::print(as_text(&presentation, &base)),
    }
}

/// Indexes are read too, where their files lie beside the manifest.
fn read_file(path: &Path, base: Option<Url>) -> Outcome<(Presentation, Url)> {
    let bytes = riffle_net::file::read(path, mpd::MAX_SIZE).map_err(Failure::bad_input)?;
    let base = base.or_else(|| Url::from_file_path(std::path::absolute(path).ok()?).ok());
    let base = base.ok_or_else(|| Failure::bad_input("the file has no URL: give one with --url"))?;
    let mut presentation = Presentation::parse(&bytes, base.as_str())
        .map_err(|error| Failure::bad_input(format_args!("{}: {error}", path.display())))?;
    for representation in presentation.representations_mut() {
        let Some((index, bytes)) =
            representation.missing_index().and_then(|index| Some((index.url.clone(), read_range(&index)?)))
        else {
            continue;
        };
        if let Err(error) = representation.load_index(&bytes) {
            output::note(format_args!("warning: {index:?}: {error}"));
        }
    }
    Ok((presentation, base))
}

fn read_range(Resource { url, range }: &Resource) -> Option<Vec<u8>> {
    let path = Url::parse(url).ok().filter(|url| url.scheme() == "file")?.to_file_path().ok()?;
    riffle_net::file::read_range(&path, *range, mpd::MAX_INDEX).ok()
}

fn locate(presentation: Presentation, url: String, range: Option<ByteRange>, json: bool) -> Outcome {
    let mut catalogue = Catalogue::default();
    catalogue.insert(TitleId(0), presentation);
    let found = catalogue
        .locate(&url, range)
        .ok_or_else(|| Failure::failed(format_args!("the manifest names nothing at {url}")))?;
    let (identity, range) = (found.identity, found.range.map(|range| range.to_string()));
    let (part, number) = match identity.part {
        Part::Init => ("init", None),
        Part::Index => ("index", None),
        Part::Media(number) => ("segment", Some(number)),
        Part::Unnumbered => ("media", None),
    };
    let (period, kind, bitrate) = (identity.period + 1, identity.kind.as_str(), identity.bitrate);
    if json {
        let fields = json!({"schema": 1, "period": period, "kind": kind, "bandwidth": bitrate.0, "part": part, "number": number, "range": range});
        return output::print(format_args!("{fields:#}\n"));
    }
    let (number, range) = (number.map(|number| format!(" {number}")), range.map(|range| format!(", bytes {range}")));
    output::print(format_args!(
        "period {period}, {kind} at {bitrate}bit/s, {part}{}{}\n",
        number.unwrap_or_default(),
        range.unwrap_or_default()
    ))
}
