//! Which edition a manifest is of, going by the known titles that name the same files.
//!
//! A channel may have a title for each viewer. The first of them to show a restart starts an edition, and the others join
//! that one, so that the channel's files are revalidated once.

use std::time::SystemTime;

use riffle_dash::{Overlap, TitleId};

use super::{Known, Record};

/// What a manifest's overlaps have come to.
pub(super) struct Succession {
    /// Its URL, or a title that was taken to be current, stood for an earlier edition.
    pub(super) is_new_edition: bool,
    /// It has joined a live title that names all its files and clocks, so it shows nothing new of what is stored.
    pub(super) is_duplicate: bool,
}

impl Known {
    /// Settles the edition of `new`, which is about to become the record of `id`, and retires the titles that it replaces.
    pub(super) fn succeed(
        &mut self,
        id: TitleId,
        new: &mut Record,
        overlaps: &[Overlap],
        seen_at: SystemTime,
    ) -> Succession {
        let is_known = self.records.contains_key(&id);
        let is_live = new.live_since.is_some();
        let (mut rivals, mut peers) = (Vec::new(), Vec::new());
        for overlap in overlaps {
            let Some(record) = self.records.get(&overlap.title) else { continue };
            if overlap.contradicts || overlap.is_discontinuous && record.manifest == new.manifest {
                rivals.push((overlap, record));
            } else if overlap.title != id && overlap.live == is_live && !record.edition.is_superseded {
                peers.push((overlap, record));
            }
        }
        // Two manifests that go on disagreeing must not outdate each other's files at every refresh.
        let is_replaced = rivals.iter().any(|(overlap, _)| overlap.title == id || !is_known);
        let is_old_news = rivals.iter().all(|(_, record)| record.edition.is_superseded);
        let has_gone_back = is_live && rivals.iter().any(|(overlap, _)| overlap.live && !overlap.contradicts);
        let at_same_url = rivals.iter().filter(|(_, record)| record.manifest == new.manifest);
        let predecessors: Vec<_> = at_same_url.map(|(overlap, _)| overlap.title).collect();

        let mut succession = Succession { is_new_edition: is_replaced, is_duplicate: false };
        let peer = peers.iter().map(|(_, record)| &record.edition).max_by_key(|it| (it.is_replacement, it.since));
        match peer {
            Some(peer) if is_replaced && is_old_news && peer.is_replacement || !is_known && !is_replaced && is_live => {
                if is_live && !is_known {
                    // A manifest that starts in the middle of a broadcast does not date that broadcast's files.
                    new.edition.since = None;
                }
                new.edition.join(peer);
                new.edition.is_superseded = false;
                succession.is_new_edition = is_known || !predecessors.is_empty();
                let is_twin = |(overlap, record): &(&Overlap, &Record)| {
                    overlap.names_all && record.clocks == new.clocks && record.edition.since == new.edition.since
                };
                succession.is_duplicate = is_live && peers.iter().any(is_twin);
            }
            _ if is_replaced => {
                new.edition.replace(seen_at);
                new.edition.is_superseded = false;
                let is_left_behind = |it: &&Overlap| it.contradicts || has_gone_back && it.live && it.is_discontinuous;
                for overlap in overlaps.iter().filter(is_left_behind) {
                    self.records.entry(overlap.title).and_modify(|record| record.edition.is_superseded = true);
                }
            }
            _ => {}
        }
        predecessors.into_iter().filter(|title| *title != id).for_each(|title| self.forget(title));
        succession
    }
}
