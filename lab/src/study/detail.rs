//! What a row of the lab has beyond the figures of its viewers: its caches, its links and its switches.

use riffle_player::results::{Figures, Row, rounded};
use serde::Serialize;
use serde_json::{Map, Value};

use super::plan::{Combination, Point};
use super::statistics::estimate;
use crate::trial::{HeldOverTime, NodeUse, Outcome, Turns};

#[derive(Serialize)]
pub(crate) struct Detail {
    #[serde(skip)]
    pub(crate) combination: Combination,
    /// The swept keys.
    #[serde(skip_serializing_if = "Map::is_empty")]
    set: Map<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) versus: Option<Versus>,
    /// The segments that players asked for in all the runs, those of the warm-up too.
    requests: u64,
    /// Which solver a central planner ran, and which constraints that kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) solver: Option<String>,
    /// The version of nginx or Varnish.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) program: Option<String>,
    /// What each router served and held.
    pub(crate) nodes: Vec<Router>,
    /// The directions that carried anything.
    pub(crate) links: Vec<LinkUse>,
    pub(crate) switch_direction: Vec<Direction>,
}

/// This policy less the baseline, over the seeds that both have run.
#[derive(Serialize)]
pub(crate) struct Versus {
    pub(crate) baseline: String,
    pairs: usize,
    pub(crate) difference: Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ci95: Option<Figures>,
}

#[derive(Serialize)]
pub(crate) struct Router {
    #[serde(skip)]
    pub(crate) place: usize,
    pub(crate) name: String,
    pub(crate) capacity_bytes: u64,
    #[serde(flatten)]
    pub(crate) all: Use,
    pub(crate) bitrates: Vec<Use>,
    /// Of nginx or Varnish: the mean over the runs, and the highest peak.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) held: Option<HeldOverTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    viewers: Option<Viewers>,
}

/// The figures of one edge's viewers.
#[derive(Serialize)]
struct Viewers {
    #[serde(flatten)]
    figures: Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    ci95: Option<Figures>,
    #[serde(skip_serializing_if = "Option::is_none")]
    versus: Option<Versus>,
}

/// A router's use for one bitrate class. Requests are summed over the runs, and bytes are averaged.
#[derive(Serialize)]
pub(crate) struct Use {
    #[serde(skip_serializing_if = "Option::is_none")]
    bitrate_kbps: Option<f64>,
    pub(crate) requests: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hit_percent: Option<f64>,
    pub(crate) held_bytes: u64,
}

#[derive(Serialize)]
pub(crate) struct LinkUse {
    #[serde(skip)]
    pub(crate) link: usize,
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) kbps: f64,
    pub(crate) percent: f64,
}

/// What followed the segments of one bitrate that came over so many links.
#[derive(Serialize)]
pub(crate) struct Direction {
    pub(crate) bitrate_kbps: f64,
    pub(crate) hops: usize,
    pub(crate) segments: u64,
    pub(crate) down_percent: f64,
    pub(crate) same_percent: f64,
    pub(crate) up_percent: f64,
}

impl Detail {
    /// `runs` is not empty. `baseline` has the runs of the baseline, unless these are they.
    pub(super) fn new(combination: Combination, point: &Point, runs: &[&Outcome], baseline: &[&Outcome]) -> Self {
        let value = |text: &str| serde_json::from_str(text).ok().filter(Value::is_number).unwrap_or(text.into());
        let routers = (0..point.nodes.len()).filter(|place| point.nodes[*place].parent.is_some());
        Self {
            combination,
            set: point.swept.iter().map(|(key, text)| (key.clone(), value(text))).collect(),
            requests: total(runs.iter().map(|run| &run.requests)),
            solver: runs.iter().find_map(|run| run.solver.clone()),
            program: runs.iter().find_map(|run| Some(run.rival.as_ref()?.version.clone())),
            versus: Versus::new(&point.baseline, runs, baseline, |run| Some(run.means.figures)),
            nodes: routers
                .map(|place| Router {
                    viewers: Viewers::new(point, place, runs, baseline),
                    held: held_over_time(place, runs),
                    ..Router::new(point, place, &runs.iter().map(|run| &run.nodes[place]).collect::<Vec<_>>())
                })
                .collect(),
            links: (0..2 * point.links.len())
                .map(|hop| LinkUse::new(point, hop, runs))
                .filter(|hop| hop.kbps > 0.0)
                .collect(),
            switch_direction: (0..point.classes_kbps.len()).flat_map(|class| directions(point, class, runs)).collect(),
        }
    }

    /// Its `row`, with the paired differences from the baseline in place of the figures.
    pub(crate) fn difference(&self, row: &Row) -> Option<Row> {
        self.versus.as_ref().map(|versus| with_figures(row, versus.difference, versus.ci95))
    }

    /// Each edge's name, and `row` with the figures of its viewers and with their differences.
    pub(crate) fn by_edge(&self, row: &Row) -> impl Iterator<Item = (&str, Row, Option<Row>)> {
        self.nodes.iter().filter_map(move |router| {
            let Viewers { figures, ci95, versus } = router.viewers.as_ref()?;
            let difference = versus.as_ref().map(|versus| with_figures(row, versus.difference, versus.ci95));
            Some((router.name.as_str(), with_figures(row, *figures, *ci95), difference))
        })
    }
}

fn with_figures(row: &Row, figures: Figures, ci95: Option<Figures>) -> Row {
    let mut row = row.clone();
    (row.figures, row.ci95) = (figures, ci95);
    row
}

impl Viewers {
    fn new(point: &Point, place: usize, runs: &[&Outcome], baseline: &[&Outcome]) -> Option<Self> {
        let own = |run: &Outcome| run.nodes[place].viewers;
        let each: Vec<_> = runs.iter().filter_map(|run| own(run)).collect();
        let (figures, ci95) = (!each.is_empty()).then(|| estimate(&each))?;
        Some(Self { figures, ci95, versus: Versus::new(&point.baseline, runs, baseline, own) })
    }
}

impl Versus {
    fn new(
        name: &str,
        runs: &[&Outcome],
        baseline: &[&Outcome],
        figures: impl Fn(&Outcome) -> Option<Figures>,
    ) -> Option<Self> {
        let difference = |run: &&Outcome| {
            let (own, other) = (figures(run)?, figures(baseline.iter().find(|other| other.seed == run.seed)?)?);
            Some(Figures::from_fn(|metric| Some(own[metric]? - other[metric]?)))
        };
        let differences: Vec<_> = runs.iter().filter_map(difference).collect();
        let (difference, ci95) = estimate(&differences);
        (!differences.is_empty()).then(|| Self {
            baseline: name.to_owned(),
            pairs: differences.len(),
            difference,
            ci95,
        })
    }
}

impl Router {
    fn new(point: &Point, place: usize, runs: &[&NodeUse]) -> Self {
        let over = |classes: std::ops::Range<usize>, bitrate_kbps| {
            let sum = |counts: fn(&NodeUse) -> &[u64]| total(runs.iter().flat_map(|run| &counts(run)[classes.clone()]));
            let (requests, hits, held) = (sum(|run| &run.requests), sum(|run| &run.hits), sum(|run| &run.held_bytes));
            Use { bitrate_kbps, requests, hit_percent: percent(hits, requests), held_bytes: held / runs.len() as u64 }
        };
        Self {
            place,
            name: point.nodes[place].name.to_string(),
            capacity_bytes: runs[0].capacity_bytes,
            viewers: None,
            held: None,
            all: over(0..point.classes_kbps.len(), None),
            bitrates: point
                .classes_kbps
                .iter()
                .enumerate()
                .map(|(class, kbps)| over(class..class + 1, Some(*kbps)))
                .collect(),
        }
    }
}

impl LinkUse {
    fn new(point: &Point, hop: usize, runs: &[&Outcome]) -> Self {
        let (link, kbps) =
            (&point.links[hop / 2], runs.iter().map(|run| run.ways_kbps[hop]).sum::<f64>() / runs.len() as f64);
        let [from, to] = [hop % 2, 1 - hop % 2].map(|end| point.nodes[link.ends[end]].name.to_string());
        Self { link: hop / 2, from, to, kbps: rounded(kbps), percent: rounded(100.0 * kbps / link.rate_kbps) }
    }
}

fn held_over_time(place: usize, runs: &[&Outcome]) -> Option<HeldOverTime> {
    let each: Vec<_> = runs.iter().filter_map(|run| run.rival.as_ref()?.held.get(&place)).collect();
    let peak_bytes = each.iter().map(|held| held.peak_bytes).max()?;
    Some(HeldOverTime { mean_bytes: total(each.iter().map(|held| &held.mean_bytes)) / each.len() as u64, peak_bytes })
}

fn directions(point: &Point, class: usize, runs: &[&Outcome]) -> Vec<Direction> {
    let furthest = runs.iter().map(|run| run.turns[class].len()).max().unwrap_or(0);
    let at = |hops: usize| {
        let counts: Turns =
            [0, 1, 2].map(|turn| total(runs.iter().filter_map(|run| Some(&run.turns[class].get(hops - 1)?[turn]))));
        let segments = total(&counts);
        let [down, same, up] = counts.map(|count| percent(count, segments));
        let bitrate_kbps = point.classes_kbps[class];
        Some(Direction { bitrate_kbps, hops, segments, down_percent: down?, same_percent: same?, up_percent: up? })
    };
    (1..=furthest).filter_map(at).collect()
}

fn total<'a>(counts: impl IntoIterator<Item = &'a u64>) -> u64 {
    counts.into_iter().fold(0, |sum, count| sum.saturating_add(*count))
}

fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| rounded(100.0 * part as f64 / whole as f64))
}
