//! `POST /purge?url=…`, `?prefix=…` or `?title=…`.

use std::sync::Arc;

use http::{StatusCode, Uri};

use super::state::Admin;
use crate::model::Key;
use crate::store::Purge;

type Refusal = (StatusCode, &'static str);

const USAGE: Refusal = (StatusCode::BAD_REQUEST, "give one of url=, prefix= or title=, with a path or a full URL");
const UNFINISHED: Refusal = (
    StatusCode::INTERNAL_SERVER_ERROR,
    "the objects are no longer served, but the disk may still hold some; see the log, and purge again",
);

/// Tells how many objects were removed, once no crash can bring them back.
pub(super) async fn run(admin: &Arc<Admin>, query: &str) -> Result<usize, Refusal> {
    let parameters: Vec<_> = url::form_urlencoded::parse(query.as_bytes()).collect();
    let [(kind, target)] = &parameters[..] else { return Err(USAGE) };
    let keys = keys(admin, target, kind == "prefix")?;
    let purges = match kind.as_ref() {
        "url" => keys.into_iter().map(Purge::Resource).collect(),
        "prefix" => {
            let below =
                |key: &Key, prefix: &Key| key.scope() == prefix.scope() && key.target().starts_with(prefix.target());
            vec![Purge::Matching(Arc::new(move |key| keys.iter().any(|prefix| below(key, prefix))))]
        }
        "title" => vec![title(admin, keys)?],
        _ => return Err(USAGE),
    };
    let purging = Arc::clone(admin);
    let purge_all = move || {
        purging.store.recover(&purging.cache);
        purges.into_iter().map(|purge| purging.store.purge(purge)).sum()
    };
    let purged = tokio::task::spawn_blocking(purge_all).await.map_err(|_| UNFINISHED)?;
    admin.store.sync().await.inspect_err(|error| tracing::warn!("a purge failed: {error}")).map_err(|_| UNFINISHED)?;
    if admin.store.has_unread_files() { Err(UNFINISHED) } else { Ok(purged) }
}

/// A full URL names one origin's resource. A path names that path on every origin.
fn keys(admin: &Admin, target: &str, is_prefix: bool) -> Result<Vec<Key>, Refusal> {
    let uri = target.replace(' ', "%20").parse::<Uri>().ok().filter(|uri| uri.path().starts_with('/')).ok_or(USAGE)?;
    let routes = &admin.settings.load().routes;
    let named = routes.all().iter().filter(|route| match uri.host() {
        None => true,
        Some(host) if is_prefix => route.serves_host(host),
        Some(host) => routes.find(host, uri.path()).is_some_and(|found| found.number == route.number),
    });
    Ok(named.map(|route| route.key(uri.path(), uri.query())).collect())
}

fn title(admin: &Admin, manifests: Vec<Key>) -> Result<Purge, Refusal> {
    let titles: Vec<_> = manifests.iter().flat_map(|manifest| admin.titles.with_manifest(manifest)).collect();
    if titles.is_empty() {
        return Err((StatusCode::NOT_FOUND, "no known title has this manifest; purge by prefix instead"));
    }
    let known = Arc::clone(&admin.titles);
    Ok(Purge::Matching(Arc::new(move |key| {
        manifests.iter().any(|manifest| manifest.without_query() == key.without_query())
            || titles.iter().any(|title| known.names(*title, key))
    })))
}
