//! Learning the titles, and copying and dropping the segments, that a controller names.

use std::sync::Arc;

use riffle_placement::sabr::ReplicationCommand;

use crate::filters::pathways::Pathway;
use crate::filters::subrequests::{Subrequest, Subrequests};
use crate::store::Store;
use crate::titles::Titles;

const MAX_INDEXES: usize = 64;

#[derive(Clone)]
pub(super) struct Replicator {
    pub(super) store: Arc<Store>,
    pub(super) titles: Arc<Titles>,
    pub(super) subrequests: Arc<Subrequests>,
}

impl Replicator {
    /// Fetches the manifest at this path, and the indexes of its single files, unless they are known.
    pub(super) async fn learn(&self, path: &str) {
        if self.titles.at_path(path).is_none()
            && let Some(manifest) = self.subrequests.for_path(path)
        {
            self.subrequests.fetch(manifest).await;
        }
        let indexes = self.titles.at_path(path).map(|title| self.titles.missing_indexes(title)).unwrap_or_default();
        for index in indexes.into_iter().take(MAX_INDEXES) {
            if let Some(index) = self.subrequests.for_resource(index, None) {
                self.subrequests.fetch(index).await;
            }
        }
    }

    /// A peer of the holder's name says where this proxy reaches it, if that is not where players do.
    pub(super) async fn copy(self, command: ReplicationCommand, (name, url): Pathway) {
        self.learn(&command.title).await;
        let Some(mut subrequest) = self.subrequest(&command) else { return };
        let peer = subrequest.context.settings().config.peers.iter().find(|peer| peer.name.eq_ignore_ascii_case(&name));
        subrequest.context.holder = peer.map(|peer| peer.url.clone()).or_else(|| url.parse().ok()).map(Box::new);
        self.subrequests.prefetch(subrequest).await;
    }

    pub(super) fn discard(&self, command: &ReplicationCommand) {
        if let Some(entry) = self.subrequest(command).and_then(|subrequest| self.subrequests.stored(&subrequest)) {
            self.store.remove(&entry);
        }
    }

    fn subrequest(&self, command: &ReplicationCommand) -> Option<Subrequest> {
        let mut segment = command.segment;
        segment.title = self.titles.at_path(&command.title)?;
        self.subrequests.for_segment(segment, None)
    }
}
