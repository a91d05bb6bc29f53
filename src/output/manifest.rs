//! A manifest's segments, as `riffle inspect` lists them.

use std::time::SystemTime;

use riffle_dash::{Period, Presentation, Representation, Resource};
use serde_json::{Value, json};
use url::Url;

/// A representation's segments that exist now; all `None` without its index.
struct Listing {
    count: Option<u64>,
    first: Option<Resource>,
    last: Option<Resource>,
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

pub(crate) fn as_json(presentation: &Presentation) -> Value {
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

pub(crate) fn as_text(presentation: &Presentation, base: &Url) -> String {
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
        text += &super::table([header].into_iter().chain(rows), |column| matches!(column, 2 | 3));
    }
    text
}
