//! How many viewers were watching, and how many of them stalled, over the run.

use std::collections::{BTreeMap, HashSet};

use riffle_player::event::{Event, Record, ViewingId};

use super::chart::{line_chart, stairs};

/// Changes are gathered into steps of this many seconds.
const STEP: f64 = 0.25;

#[derive(Default)]
pub(super) struct Activity {
    /// For each run and step, the changes in viewers watching and stalled.
    changes: BTreeMap<(u32, u64), [f64; 2]>,
    stalled: HashSet<ViewingId>,
}

impl Activity {
    pub(super) fn observe(&mut self, Record { time_s, id, event, .. }: &Record) {
        let change = match event {
            Event::Start { .. } => [1.0, 0.0],
            Event::Stall { .. } => [0.0, f64::from(self.stalled.insert(*id))],
            Event::Play | Event::Seek { .. } => [0.0, -f64::from(self.stalled.remove(id))],
            Event::End(_) => [-1.0, -f64::from(self.stalled.remove(id))],
            _ => return,
        };
        let total = self.changes.entry((id.run, (time_s / STEP) as u64)).or_default();
        *total = [total[0] + change[0], total[1] + change[1]];
    }

    /// The charts of viewers watching and stalled, as SVG, with a line for each run.
    pub(super) fn charts(&self, runs: u32) -> [String; 2] {
        [(0, "Viewers watching"), (1, "Viewers stalled")].map(|(which, title)| {
            let line = |run| {
                let mut count = 0.0;
                let counts = self.changes.range((run, 0)..=(run, u64::MAX)).map(|((_, step), change)| {
                    count += change[which];
                    (*step as f64 * STEP, count)
                });
                stairs([(0.0, 0.0)].into_iter().chain(counts))
            };
            line_chart(title, "seconds into the run", &(0..runs).map(line).collect::<Vec<_>>(), &[])
        })
    }
}
