//! Learning the titles, and copying and dropping the segments, that a controller names.

use std::sync::Arc;

use riffle_dash::ByteRange;
use riffle_placement::sabr::ReplicationCommand;

use crate::cache::{Ask, errand};
use crate::node::Node;

const MAX_INDEXES: usize = 64;

/// Fetches the manifest at this path, and the indexes of its single files, unless they are known.
pub(super) async fn learn(node: &Arc<Node>, path: &str) {
    let settings = node.settings.load_full();
    let route =
        settings.routes.find("", path).or_else(|| settings.routes.all().iter().find(|route| route.serves_path(path)));
    let unknown = route.filter(|_| node.titles.at_path(path).is_none());
    if let Some(manifest) = unknown.and_then(|route| Ask::for_target(node, route, path)) {
        errand::obtain(&Arc::new(manifest), None).await;
    }
    let indexes = node.titles.at_path(path).map(|title| node.titles.missing_indexes(title)).unwrap_or_default();
    for (ask, slice) in indexes.into_iter().take(MAX_INDEXES).filter_map(|index| Ask::for_resource(node, index)) {
        errand::obtain(&Arc::new(ask), slice).await;
    }
}

/// A peer of the holder's name says where this proxy reaches it, if that is not where players do.
pub(super) async fn copy(node: Arc<Node>, errand: ReplicationCommand, (name, url): (Arc<str>, Arc<str>)) {
    learn(&node, &errand.title).await;
    let Some((mut ask, slice)) = request(&node, &errand) else { return };
    let peer = ask.settings.config.peers.iter().find(|peer| peer.name.eq_ignore_ascii_case(&name));
    ask.holder = peer.map(|peer| peer.url.clone()).or_else(|| url.parse().ok());
    errand::prefetch(&Arc::new(ask), slice).await;
}

pub(super) fn discard(node: &Arc<Node>, errand: &ReplicationCommand) {
    if let Some(entry) = request(node, errand).and_then(|(ask, slice)| node.store.find(&ask.key, slice, &ask)) {
        node.store.remove(&entry);
    }
}

fn request(node: &Arc<Node>, errand: &ReplicationCommand) -> Option<(Ask, Option<ByteRange>)> {
    let mut segment = errand.segment;
    segment.title = node.titles.at_path(&errand.title)?;
    Ask::for_segment(node, segment)
}
