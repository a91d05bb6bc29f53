//! What agents have learnt, as a file holds it.

use serde::{Deserialize, Serialize};

use super::key::{Class, NodeId};
use super::limits::MAX_CLASSES;
use super::q_table::Table;

const VERSION: u32 = 1;

/// The tables of some agents of `predictive-ripple`. Each node uses those under its own name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    version: u32,
    agents: Vec<Saved>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    pub(super) node: NodeId,
    pub(super) origin: usize,
    pub(super) classes: Vec<Class>,
    /// The partition with which each episode starts.
    pub(super) initial: Vec<u8>,
    pub(super) table: Table,
    /// The reward of each episode of the training that made it.
    pub(super) episodes: Vec<f64>,
}

impl Model {
    /// Reads the text of a file.
    pub fn from_json(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Version {
            version: u32,
        }
        match serde_json::from_str::<Version>(text).map_err(|error| error.to_string())?.version {
            VERSION => {}
            other => return Err(format!("this release reads version {VERSION} of a model, not {other}")),
        }
        let model: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let is_sound = |Saved { classes, initial, .. }: &Saved| {
            (1..=MAX_CLASSES).contains(&classes.len()) && classes.is_sorted() && classes.len() == initial.len()
        };
        if model.agents.iter().all(is_sound) {
            Ok(model)
        } else {
            Err("an agent's classes and partition do not match".to_owned())
        }
    }

    /// The text of a file.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string") + "\n"
    }

    /// The agents of several nodes together.
    pub fn join(models: impl IntoIterator<Item = Self>) -> Self {
        Self::new(models.into_iter().flat_map(|model| model.agents).collect())
    }

    /// Whether it has anything for this node.
    pub fn knows(&self, node: NodeId) -> bool {
        self.agents.iter().any(|agent| agent.node == node)
    }

    /// The reward of all its agents together in each whole episode.
    pub fn learning_curve(&self) -> Vec<f64> {
        let whole = self.agents.iter().map(|agent| agent.episodes.len().saturating_sub(1)).min().unwrap_or(0);
        // Agents may have begun at different times, and they end together.
        let in_episode = |episode: usize| {
            self.agents.iter().map(|agent| agent.episodes[agent.episodes.len() - 1 - whole + episode]).sum()
        };
        (0..whole).map(in_episode).collect()
    }

    pub(super) fn new(agents: Vec<Saved>) -> Self {
        Self { version: VERSION, agents }
    }

    pub(super) fn of(&self, node: NodeId, origin: usize) -> Option<&Saved> {
        self.agents.iter().find(|agent| (agent.node, agent.origin) == (node, origin))
    }
}
