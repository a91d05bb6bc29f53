//! Fetching manifests and the indexes that they need.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use riffle_dash::cmcd::{Cmcd, ObjectType};
use riffle_dash::{Presentation, Representation, Resource, mpd};
use url::Url;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{Agent, ViewingError};
use crate::programme::Layout;

const INDEXES_AT_ONCE: usize = 4;

/// The layouts in use, by a hash of their manifest and its URL. A swarm then holds each title once, and only the first
/// of its players to see a manifest fetches that one's indexes.
#[derive(Default)]
pub(super) struct Layouts {
    in_use: Mutex<HashMap<u128, Weak<Layout>>>,
    /// The paths of the manifests whose warnings have been logged.
    warned: Mutex<HashSet<String>>,
}

pub(super) async fn load(agent: &Agent, url: &str, cmcd: &Cmcd, was_live: bool) -> Result<Arc<Layout>, ViewingError> {
    let (text, url) = fetch_text(agent, url, cmcd).await?;
    let name = xxh3_128_with_seed(&text, xxh3_64(url.as_str().as_bytes()) ^ u64::from(was_live));
    let layouts = &agent.commons.layouts.in_use;
    if let Some(shared) = layouts.lock().get(&name).and_then(Weak::upgrade) {
        return Ok(shared);
    }
    let mut presentation = parse(&text, &url, &url)?;
    if !presentation.warnings.is_empty() && agent.commons.layouts.warned.lock().insert(url.path().to_owned()) {
        presentation.warnings.iter().for_each(|warning| tracing::warn!("{url}: {warning}"));
    }
    let used = Layout::lacking_an_index(&presentation);
    if let Some(error) = load_indexes(agent, &mut presentation, used, cmcd).await.into_iter().next() {
        return Err(error);
    }
    let layout = Layout::new(presentation, was_live);
    if layout.is_empty() && layout.live.is_none() && !was_live {
        return Err(ViewingError::bad_input(url.as_str(), "the manifest has no video or audio segments to play"));
    }
    let mut layouts = layouts.lock();
    if layouts.len() == layouts.capacity() {
        layouts.retain(|_, layout| layout.strong_count() > 0);
    }
    let layout = layouts.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| Arc::new(layout));
    layouts.insert(name, Arc::downgrade(&layout));
    Ok(layout)
}

pub(super) async fn inspect(agent: &Agent, url: &Url, base: Option<&Url>) -> Result<Presentation, ViewingError> {
    let cmcd = Cmcd::default();
    let (text, url) = fetch_text(agent, url.as_str(), &cmcd).await?;
    let mut presentation = parse(&text, &url, base.unwrap_or(&url))?;
    let on_same_server = |index: Resource| Url::parse(&index.url).is_ok_and(|index| index.origin() == url.origin());
    let all = presentation.periods.iter().flat_map(|period| period.representations()).map(|(_, one)| one);
    let wanted = all.filter(|one| one.missing_index().is_some_and(on_same_server)).cloned().collect();
    for error in load_indexes(agent, &mut presentation, wanted, &cmcd).await {
        tracing::warn!("{error}");
    }
    Ok(presentation)
}

/// Fetches a manifest, and returns it with its final URL, less any CMCD parameter that a redirect has kept.
async fn fetch_text(agent: &Agent, url: &str, cmcd: &Cmcd) -> Result<(Bytes, Url), ViewingError> {
    let (text, mut url) = agent.fetch(vec![url.to_owned()], None, cmcd, mpd::MAX_SIZE).await?;
    let query =
        url.query().map(|query| query.split('&').filter(|one| !one.starts_with("CMCD=")).collect::<Vec<_>>().join("&"));
    url.set_query(query.as_deref().filter(|query| !query.is_empty()));
    Ok((text, url))
}

fn parse(text: &[u8], url: &Url, base: &Url) -> Result<Presentation, ViewingError> {
    Presentation::parse(text, base.as_str()).map_err(|error| ViewingError::bad_input(url.as_str(), error))
}

/// Loads the indexes of `wanted` into every representation that shares one, and returns what went wrong.
async fn load_indexes(
    agent: &Agent,
    presentation: &mut Presentation,
    wanted: Vec<Representation>,
    cmcd: &Cmcd,
) -> Vec<ViewingError> {
    let mut cmcd = cmcd.clone();
    cmcd.object = ObjectType::Init;
    let cmcd = &cmcd;
    let mut fetches = Vec::new();
    for (index, one) in wanted.iter().filter_map(|one| Some((one.missing_index()?, one))) {
        let mirrors = one.mirrors(&index.url);
        fetches.push(async move { (agent.fetch(mirrors, index.range, cmcd, mpd::MAX_INDEX).await, index) });
    }
    let mut fetched = stream::iter(fetches).buffered(INDEXES_AT_ONCE);
    let mut errors = Vec::new();
    while let Some((result, index)) = fetched.next().await {
        let mut sharing = presentation.representations_mut().filter(|one| one.missing_index().as_ref() == Some(&index));
        let loaded = result.and_then(|(bytes, _)| {
            sharing
                .try_for_each(|one| one.load_index(&bytes))
                .map_err(|error| ViewingError::bad_input(&index.url, error))
        });
        errors.extend(loaded.err());
    }
    errors
}
