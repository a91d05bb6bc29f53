//! What a study runs, in the form in which its results keep it: enough to draw them on any machine.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::scenario::{Scenario, Source};

pub(super) const MAX_TRIALS: u64 = 1_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Plan {
    /// The scenario; there are several if the results of several studies were merged.
    pub(crate) sources: Vec<Source>,
    pub(crate) points: Vec<Point>,
}

/// One choice of the swept values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Point {
    /// The keys that differ between the points.
    pub(crate) swept: Vec<(String, String)>,
    /// The keys that flags set alike for all.
    pub(crate) fixed: Vec<(String, String)>,
    pub(crate) engine: String,
    pub(crate) policies: Vec<String>,
    pub(crate) baseline: String,
    pub(crate) rules: Vec<String>,
    pub(crate) runs: u32,
    pub(crate) seed: u64,
    pub(crate) warm_up_s: f64,
    pub(crate) duration_s: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) speed: Option<u32>,
    /// The lowest bitrate of each class.
    pub(crate) classes_kbps: Vec<f64>,
    pub(crate) nodes: Vec<MapNode>,
    pub(crate) links: Vec<MapLink>,
    /// For each rule, episodes of `predictive-ripple`'s training with their mean reward.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) learning_curves: Vec<Vec<(u32, f64)>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MapNode {
    pub(crate) name: Arc<str>,
    pub(crate) viewers: usize,
    /// The next node towards the nearest origin; an origin has none.
    pub(crate) parent: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MapLink {
    pub(crate) ends: [usize; 2],
    pub(crate) rate_kbps: f64,
}

/// One row of the results, as indexes into the plan's lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Combination {
    pub(crate) point: usize,
    pub(crate) rules: usize,
    pub(crate) policy: usize,
}

impl Plan {
    /// Each trial in the order of their numbers, with how many runs of its combination come before it. All the policies
    /// get a seed before any gets the next, so a study that is cut short still has pairs.
    pub(crate) fn trials(&self) -> impl Iterator<Item = (Combination, u32)> {
        self.points.iter().enumerate().flat_map(|(point, Point { policies, rules, runs, .. })| {
            let pairs = move || {
                (0..rules.len())
                    .flat_map(move |rules| (0..policies.len()).map(move |policy| Combination { point, rules, policy }))
            };
            (0..*runs).flat_map(move |repeat| pairs().map(move |combination| (combination, repeat)))
        })
    }

    pub(super) fn trial_count(&self) -> u64 {
        let count =
            |point: &Point| u64::from(point.runs).saturating_mul((point.policies.len() * point.rules.len()) as u64);
        self.points.iter().map(count).fold(0, u64::saturating_add)
    }

    /// Whether a plan that was read from a file makes sense.
    pub(super) fn is_sound(&self) -> bool {
        let sound = |Point { nodes, links, classes_kbps, .. }: &Point| {
            let places = nodes.iter().filter_map(|node| node.parent).chain(links.iter().flat_map(|link| link.ends));
            places.into_iter().all(|place| place < nodes.len()) && !classes_kbps.is_empty()
        };
        self.trial_count() <= MAX_TRIALS && self.points.iter().all(sound)
    }
}

impl Point {
    pub(super) fn of(
        scenario: &Scenario,
        swept: Vec<(String, String)>,
        fixed: Vec<(String, String)>,
        speed: Option<u32>,
    ) -> Self {
        let Scenario { network, run, .. } = scenario;
        let routes = network.routes(|_| false);
        let node = |(number, node): (usize, &crate::scenario::Node)| {
            let nearest = (0..network.origins).min_by_key(|origin| routes.climb(*origin, number).count());
            let parent = nearest.and_then(|origin| routes.arrival(origin, number)).map(|hop| hop.from);
            MapNode { name: Arc::clone(&node.name), viewers: node.viewers, parent }
        };
        Self {
            swept,
            fixed,
            engine: run.engine.name().to_owned(),
            policies: run.strategies.iter().map(|strategy| strategy.name().to_owned()).collect(),
            baseline: run.baseline.name().to_owned(),
            rules: run.rules.iter().map(|rules| rules.label.clone()).collect(),
            runs: run.runs,
            seed: run.seed,
            warm_up_s: run.window.start.as_secs_f64(),
            duration_s: (run.window.end - run.window.start).as_secs_f64(),
            speed,
            learning_curves: Vec::new(),
            classes_kbps: scenario.catalogue.classes.iter().map(|bitrate| bitrate.kbps()).collect(),
            nodes: network.nodes.iter().enumerate().map(node).collect(),
            links: network.links.iter().map(|link| MapLink { ends: link.ends, rate_kbps: link.rate.kbps() }).collect(),
        }
    }

    /// Its swept values, as they are written in flags.
    pub(crate) fn label(&self) -> String {
        self.swept.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(", ")
    }
}
