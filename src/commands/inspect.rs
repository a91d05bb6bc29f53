use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use riffle_dash::{ByteRange, Catalogue, Part, Period, Presentation, Representation, Resource, TitleId, mpd};
use riffle_net::client::parse_url;
use serde_json::{Value, json};
use url::Url;

use crate::exit::{Failure, Outcome};
use crate::flags::HttpFlags;
use crate::{output, process};

const MAX_INDEX_BYTES: u64 = 16 << 20;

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

/// A representation's segments that exist now; all `None` without its index.
struct Listing {
    count: Option<u64>,
    first: Option<Resource>,
    last: Option<Resource>,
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
    let sets = presentation.periods.iter_mut().flat_map(|period| &mut period.adaptation_sets);
    for representation in sets.flat_map(|set| &mut set.representations) {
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
    let path =
        Url::parse(url).ok().filter(|url| url.scheme() == "file")?.to_file_path().ok().filter(|path| path.is_file())?;
    let range = range.filter(|range| range.size() <= MAX_INDEX_BYTES)?;
    let mut bytes = vec![0; range.size() as usize];
    std::fs::File::open(path).ok()?.read_exact_at(&mut bytes, range.first()).ok().map(|()| bytes)
}

fn listing(presentation: &Presentation, period: &Period, representation: &Representation) -> Listing {
    let indexes = presentation.available(period, representation, SystemTime::now());
    let resource = |index: Option<u64>| Some(representation.segment(index?)?.resource);
    Listing {
        count: indexes.as_ref().map(|indexes| indexes.end.saturating_sub(indexes.start)),
        first: resource(indexes.clone().and_then(Iterator::min)),
        last: resource(indexes.and_then(Iterator::max)),
    }
}

fn as_json(presentation: &Presentation) -> Value {
    let period = |period: &Period| {
        let representations = period.representations().map(|(_, one)| {
            let Listing { count, first, last } = listing(presentation, period, one);
            let mut fields = json!({"id": one.id, "bandwidth": one.bandwidth.0, "segments": count});
            for (name, resource) in [("init", &one.init), ("first", &first), ("last", &last)] {
                fields[name] = json!(resource.as_ref().map(|resource| &resource.url));
                if let Some(range) = resource.as_ref().and_then(|resource| resource.range) {
                    fields[format!("{name}_range")] = range.to_string().into();
                }
            }
            fields
        });
        json!({"representations": representations.collect::<Vec<_>>()})
    };
    json!({"schema": 1, "live": presentation.live.is_some(), "periods": presentation.periods.iter().map(period).collect::<Vec<_>>()})
}

fn as_text(presentation: &Presentation, base: &Url) -> String {
    let folder = base.join("./").map(String::from).unwrap_or_default();
    let short = |resource: Option<Resource>| {
        let Some(Resource { url, range }) = resource else { return "-".to_owned() };
        url.strip_prefix(&folder).unwrap_or(&url).to_owned()
            + &range.map(|range| format!(" [{range}]")).unwrap_or_default()
    };
    let mut text = format!(
        "{}; relative URLs are under {folder}\n",
        if presentation.live.is_some() { "Live" } else { "On demand" }
    );
    for (number, period) in (1..).zip(&presentation.periods) {
        let length =
            period.duration.map_or("with no end yet".to_owned(), |length| format!("for {} s", length.as_secs_f64()));
        let rows = period.representations().map(|(set, one)| {
            let Listing { count, first, last } = listing(presentation, period, one);
            let count = count.map_or("in its index".to_owned(), |count| count.to_string());
            vec![
                one.id.clone(),
                set.kind.as_str().to_owned(),
                one.bandwidth.to_string(),
                count,
                short(one.init.clone()),
                short(first),
                short(last),
            ]
        });
        let header = ["id", "kind", "bit/s", "segments", "init", "first", "last"].map(String::from).to_vec();
        text += &format!("\nPeriod {number}, from {} s {length}\n", period.start.as_secs_f64());
        text += &output::table([header].into_iter().chain(rows), |column| matches!(column, 2 | 3));
    }
    text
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
