//! The user's own layer sizes and demand. `docs/formats.md` describes both tables.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use icu_normalizer::ComposingNormalizerBorrowed;
use riffle_dash::ByteSize;
use riffle_net::file::{FileError, read_text};
use riffle_net::table::Table;
use riffle_placement::layered::{MAX_LAYERS, Video};

const MAX_FILE: ByteSize = ByteSize::mib(64);

/// A video's name, and the bytes of each of its layers.
type Layers = (Arc<str>, Vec<u64>);

/// Reads a table of layer sizes. The videos are in the order of their first rows.
pub(super) fn sizes(file: &Path) -> Result<Vec<Layers>, FileError> {
    parse_sizes(&read_text(file, MAX_FILE)?).map_err(|cause| FileError::new(file, cause))
}

/// Replaces the demand of `videos`, which have these `names`.
pub(super) fn demand(
    file: &Path,
    operators: &[Arc<str>],
    names: &[Arc<str>],
    videos: &mut [Video],
) -> Result<(), FileError> {
    parse_demand(&read_text(file, MAX_FILE)?, operators, names, videos).map_err(|cause| FileError::new(file, cause))
}

fn parse_sizes(text: &str) -> Result<Vec<Layers>, String> {
    let (table, [video, layer, bytes]) = Table::parse_under(text, ["video", "layer", "bytes"])?;
    let (mut videos, mut places) = (Vec::<Layers>::new(), HashMap::new());
    for (row, ((name, layer), bytes)) in
        table.texts(video).zip(table.counts(layer)?).zip(table.counts(bytes)?).enumerate()
    {
        let (line, layer) = (table.line(row), layer as usize);
        if name.is_empty() || !(1..=MAX_LAYERS).contains(&layer) || bytes < 1.0 {
            return Err(format!(
                "line {line}: a row needs a video, a layer from 1 to {MAX_LAYERS}, and at least 1 byte"
            ));
        }
        let place = *places.entry(folded(name)).or_insert(videos.len());
        videos.extend((place == videos.len()).then(|| (name.into(), Vec::new())));
        let sizes = &mut videos[place].1;
        sizes.resize(sizes.len().max(layer), 0);
        if std::mem::replace(&mut sizes[layer - 1], bytes as u64) > 0 {
            return Err(format!("line {line}: layer {layer} of {name:?} is given twice"));
        }
    }
    match videos.iter().find_map(|(name, sizes)| Some((name, sizes.iter().position(|size| *size == 0)?))) {
        Some((name, missing)) => {
            let line = table.line(table.texts(video).position(|own| own == &**name).unwrap_or(0));
            Err(format!("line {line}: {name:?} has no layer {}, but has one above it", missing + 1))
        }
        None => Ok(videos),
    }
}

/// Rows for the same operator, video and quality add up.
fn parse_demand(text: &str, operators: &[Arc<str>], names: &[Arc<str>], videos: &mut [Video]) -> Result<(), String> {
    let (table, [operator, video, quality, requests]) =
        Table::parse_under(text, ["operator", "video", "quality", "requests"])?;
    let places: HashMap<_, _> = names.iter().map(|name| folded(name)).zip(0..).collect();
    videos.iter_mut().for_each(|video| video.demand.fill(0.0));
    let rows = table
        .texts(operator)
        .zip(table.texts(video))
        .zip(table.counts(quality)?.into_iter().zip(table.numbers(requests)?));
    for (row, ((operator, name), (quality, requests))) in rows.enumerate() {
        let line = table.line(row);
        let by_number = || operator.parse::<usize>().ok()?.checked_sub(1).filter(|place| *place < operators.len());
        let cache = operators.iter().position(|known| known.eq_ignore_ascii_case(operator)).or_else(by_number);
        let cache = cache.ok_or_else(|| {
            format!("line {line}: {operator:?} is not one of the scenario's routers, {}", operators.join(", "))
        })?;
        let place: &usize = places
            .get(&folded(name))
            .ok_or_else(|| format!("line {line}: no sizes are known for the video {name:?}"))?;
        let Video { sizes, demand } = &mut videos[*place];
        if !(1..=sizes.len()).contains(&(quality as usize)) {
            return Err(format!("line {line}: {name:?} has the qualities 1 to {}", sizes.len()));
        }
        demand[cache * sizes.len() + quality as usize - 1] += requests;
    }
    if videos.iter().flat_map(|video| &video.demand).any(|requests| *requests > 0.0) {
        Ok(())
    } else {
        Err("there are no requests".to_owned())
    }
}

/// Letter case, and the way in which an accent is encoded, make no difference to a name.
fn folded(name: &str) -> String {
    ComposingNormalizerBorrowed::new_nfc().normalize(name).to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_are_named_with_their_lines() {
        let sizes = [
            ("video,layer,size\nx,1,5", "no header with video, layer, bytes"),
            ("video,layer,bytes\nx,1,n/a", "line 2: \"n/a\" is not a number"),
            ("video,layer,bytes\né,1,5\ne\u{301},1,5", "given twice"),
            ("video,layer,bytes\nx,1,5\nX,1,6", "line 3: layer 1 of \"X\" is given twice"),
            ("video,layer,bytes\nx,2,5", "no layer 1"),
            ("video,layer,bytes\nx,9,5", "line 2: a row needs"),
            ("video,layer,bytes\nx,1,1.5", "line 2: 1.5 is not a whole"),
        ];
        for (text, expected) in sizes {
            assert!(parse_sizes(text).unwrap_err().contains(expected), "{text}");
        }
        for (row, expected) in [
            ("z,x,1,1", "line 2: \"z\" is not"),
            ("a,y,1,1", "no sizes"),
            ("1,x,2,1", "qualities 1 to 1"),
            ("a,x,1,0", "no requests"),
        ] {
            let (text, video) =
                (format!("operator,video,quality,requests\n{row}"), Video { sizes: vec![1], demand: vec![1.0] });
            assert!(
                parse_demand(&text, &["a".into()], &["x".into()], &mut [video]).unwrap_err().contains(expected),
                "{row}"
            );
        }
    }
}
