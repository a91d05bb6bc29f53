//! Q, for the states and actions that have been tried. Every other pair is worth 0, and no reward is negative.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// γ and κ of table 5.1.
const DISCOUNT: f64 = 0.99;
const RATE_CONSTANT: f64 = 20.0;
/// No new pair is learnt beyond this many.
const MAX_ENTRIES: usize = 200_000;

/// The states, or the actions, of the agents on a path.
pub(super) type Joint = Vec<u8>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(Joint, Vec<Entry>)>", into = "Vec<(Joint, Vec<Entry>)>")]
pub(super) struct Table {
    states: BTreeMap<Joint, Vec<Entry>>,
    entries: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) action: Joint,
    pub(super) value: f64,
    updates: u32,
}

impl Table {
    pub(super) fn known(&self, state: &Joint) -> &[Entry] {
        self.states.get(state).map_or(&[], Vec::as_slice)
    }

    pub(super) fn value(&self, state: &Joint, action: &Joint) -> f64 {
        self.known(state).iter().find(|entry| entry.action == *action).map_or(0.0, |entry| entry.value)
    }

    /// Equation (5.4), with the learning rate κ / (updates + κ). `future` is Q of the next state and its best action.
    pub(super) fn update(&mut self, state: Joint, action: Joint, reward: f64, future: f64) {
        let place = self.known(&state).iter().position(|entry| entry.action == action);
        if place.is_none() && self.entries >= MAX_ENTRIES {
            return;
        }
        let known = self.states.entry(state).or_default();
        let place = place.unwrap_or_else(|| {
            known.push(Entry { action, value: 0.0, updates: 0 });
            self.entries += 1;
            known.len() - 1
        });
        let entry = &mut known[place];
        entry.value +=
            RATE_CONSTANT / (f64::from(entry.updates) + RATE_CONSTANT) * (reward + DISCOUNT * future - entry.value);
        entry.updates = entry.updates.saturating_add(1);
    }
}

impl From<Vec<(Joint, Vec<Entry>)>> for Table {
    fn from(states: Vec<(Joint, Vec<Entry>)>) -> Self {
        Self { entries: states.iter().map(|(_, known)| known.len()).sum(), states: states.into_iter().collect() }
    }
}

impl From<Table> for Vec<(Joint, Vec<Entry>)> {
    fn from(table: Table) -> Self {
        table.states.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_update_is_taken_whole_and_the_second_at_twenty_parts_in_twenty_one() {
        let mut table = Table::default();
        table.update(vec![1], vec![0], 10.0, 100.0);
        assert_eq!(table.value(&vec![1], &vec![0]), 109.0);
        table.update(vec![1], vec![0], 4.0, 0.0);
        assert!((table.value(&vec![1], &vec![0]) - 9.0).abs() < 1e-9 && table.value(&vec![1], &vec![1]) == 0.0);
    }
}
