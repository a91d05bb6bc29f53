//! Taking in the files of an earlier run.

use std::sync::Arc;

use super::disk::ReadError;
use super::entry::{Body, Entry};
use super::interface::Store;
use super::purge::PurgeGeneration;
use crate::config;

impl Store {
    /// Indexes the files that have not been read yet. Those that cannot be read just now stay, for the next call.
    pub(crate) fn recover(self: &Arc<Self>, defaults: &config::Cache) {
        let Some(disk) = &self.disk else { return };
        // At the start every entry is older than the next file, so a huge file's slices need not be searched.
        let is_late = self.holdings().iter().any(|held| held.objects > 0);
        self.unread.lock().retain(|serial| {
            let (key, head, file) = match disk.recover(*serial, defaults) {
                Ok(recovered) => recovered,
                Err(error) => return error != ReadError::Lost,
            };
            // A file that is read late may have been replaced or purged since the start.
            let replaces_it = |entry: &Arc<Entry>| {
                matches!(&entry.body, Body::Disk(other) if other.serial > *serial)
                    && (entry.head.range() == head.range() || !entry.head.is_same_version(&head))
            };
            let is_replaced = is_late && self.directory.resource(&key, |entries| entries.iter().any(replaces_it));
            let room = if is_replaced { None } else { self.reserve(&key, &Arc::new(head), file.size, None) };
            if !room.is_some_and(|room| room.fill(PurgeGeneration::default(), |_, _| Body::Disk(Arc::clone(&file)))) {
                disk.delete(&file);
            }
            false
        });
    }

    /// Whether files of an earlier run have yet to be read, so that a purge cannot tell what they hold.
    pub(crate) fn has_unread_files(&self) -> bool {
        !self.unread.lock().is_empty()
    }
}
