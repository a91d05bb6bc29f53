//! The placements of `ic`, `lcc` and `femtocaching` in a region, and how well they serve its viewers.

use std::sync::Arc;

use riffle_dash::Rung;
use riffle_placement::layered::{Holdings, MAX_LAYERS, Method, Region, Service, Video};
use riffle_placement::planning::Tuning;

use super::placement::{Delivery, NodePlan, Placement, timed};
use super::question::Question;
use super::tables;
use crate::region::{caches_of, check_counts, check_size, region_of, shared_out, shares_of};
use crate::scenario::{Scenario, ScenarioError};

pub(super) struct Problem {
    tuning: Tuning,
    operators: Vec<Arc<str>>,
    videos: Vec<Arc<str>>,
    /// The region when layers are placed; `later` is the region when they are asked for.
    region: Region,
    later: Region,
    /// The videos that have given their places to new ones.
    withdrawn: Vec<usize>,
    failed: Vec<usize>,
    alone: Vec<Service>,
}

impl Problem {
    pub(super) fn new(scenario: &Scenario, question: &Question) -> Result<Self, ScenarioError> {
        let operators: Vec<_> =
            scenario.network.routers().map(|node| Arc::clone(&scenario.network.nodes[node].name)).collect();
        let (mut region, videos) = match &question.sizes {
            Some(file) => {
                let (names, sizes): (Vec<_>, Vec<_>) =
                    tables::sizes(file).map_err(ScenarioError::new)?.into_iter().unzip();
                check_counts(operators.len(), names.len()).map_err(ScenarioError::new)?;
                let (shares, popularity) = (shares_of(scenario), scenario.demand.popularity(names.len() as u32));
                let video = |(sizes, popularity): (Vec<u64>, f64)| Video {
                    demand: shared_out(&shares, popularity / sizes.len() as f64, sizes.len()),
                    sizes,
                };
                (
                    Region {
                        caches: caches_of(scenario),
                        videos: sizes.into_iter().zip(popularity).map(video).collect(),
                    },
                    names,
                )
            }
            None => {
                check_size(scenario).map_err(ScenarioError::new)?;
                let (region, rungs) = region_of(scenario);
                let titles = rungs.chunk_by(|a, b| a[0].first.title == b[0].first.title);
                let names = titles.flat_map(|own| own.iter().map(move |layers| name_of(&layers[0], own.len() == 1)));
                (region, names.collect())
            }
        };
        if let Some(file) = &question.demand {
            tables::demand(file, &operators, &videos, &mut region.videos).map_err(ScenarioError::new)?;
        }
        let place_of = |name: &String| {
            let place = operators.iter().position(|known| known.eq_ignore_ascii_case(name.trim()));
            place.ok_or_else(|| {
                ScenarioError::new(format_args!("--failed: {name:?} is not one of {}", operators.join(", ")))
            })
        };
        let (failed, (later, withdrawn)) =
            (question.failed.iter().map(place_of).collect::<Result<_, _>>()?, aged(&region, question.aged));
        let mut problem = Self {
            tuning: scenario.planning.tuning.clone(),
            operators,
            videos,
            region,
            later,
            withdrawn,
            failed,
            alone: Vec::new(),
        };
        problem.alone = problem.serve(
            &Method::Independent.place(&problem.region, problem.tuning.sharing, problem.tuning.epsilon).holdings,
            false,
        );
        Ok(problem)
    }

    pub(super) fn solve(&self, policy: &'static str, method: Method) -> Placement {
        let (outcome, seconds) = timed(|| method.place(&self.region, self.tuning.sharing, self.tuning.epsilon));
        let (served, uncached) =
            (self.serve(&outcome.holdings, method.cooperates()), self.serve(&Holdings::none(&self.region), false));
        let delivery = |caches: std::ops::Range<usize>| {
            let [own, alone, uncached] =
                [&served, &self.alone, &uncached].map(|each| Service::total(&each[caches.clone()]));
            Delivery {
                delay_s: own.mean_delay(),
                alone_delay_s: alone.mean_delay(),
                uncached_delay_s: uncached.mean_delay(),
                hit_percent: 100.0 * own.hit_share(),
            }
        };
        let node =
            |(cache, name): (usize, &Arc<str>)| {
                let (capacity_bytes, delivery) = (self.region.caches[cache].capacity, Some(delivery(cache..cache + 1)));
                let mut node = NodePlan {
                    name: Arc::clone(name),
                    capacity_bytes,
                    delivery,
                    layer_bytes: vec![0; self.most_layers()],
                    ..NodePlan::default()
                };
                for (number, video) in self.region.videos.iter().enumerate() {
                    let held: Vec<_> =
                        (0..MAX_LAYERS).filter(|layer| outcome.holdings.of(number)[cache] >> layer & 1 == 1).collect();
                    held.iter().for_each(|layer| node.layer_bytes[*layer] += video.sizes[*layer]);
                    node.videos.extend((!held.is_empty()).then(|| {
                        (Arc::clone(&self.videos[number]), held.iter().map(|layer| *layer as u8 + 1).collect())
                    }));
                }
                node
            };
        let overall = delivery(0..self.operators.len());
        Placement {
            policy,
            objective: overall.delay_s,
            bound: method.bound(&self.later).min(overall.delay_s),
            seconds,
            root: None,
            candidates: self.region.videos.iter().map(|video| video.sizes.len()).sum(),
            f: outcome.shared,
            delivery: Some(overall),
            nodes: self.operators.iter().enumerate().map(node).collect(),
            solver: outcome.solver,
            problem: None,
        }
    }

    fn most_layers(&self) -> usize {
        self.region.videos.iter().map(|video| video.sizes.len()).max().unwrap_or(0)
    }

    fn serve(&self, holdings: &Holdings, cooperating: bool) -> Vec<Service> {
        let mut left = holdings.clone();
        self.withdrawn.iter().for_each(|video| left.of_mut(*video).fill(0));
        (0..self.videos.len()).for_each(|video| self.failed.iter().for_each(|cache| left.of_mut(video)[*cache] = 0));
        self.later.serve(&left, cooperating)
    }
}

fn name_of(base: &Rung, is_the_whole_title: bool) -> Arc<str> {
    let (title, bitrate) = (base.first.title.0 + 1, base.first.bitrate.0);
    if is_the_whole_title { format!("title-{title}") } else { format!("title-{title}/{}/{bitrate}", base.first.period) }
        .into()
}

/// The region after its most popular `share` of videos is withdrawn, and those videos. Each rank keeps its number of
/// requests, and each video their distribution. The withdrawn videos stand for the new ones, at the last ranks.
fn aged(region: &Region, share: f64) -> (Region, Vec<usize>) {
    let requests = |video: &usize| region.videos[*video].demand.iter().sum::<f64>();
    let (mut ranked, mut later): (Vec<_>, _) = ((0..region.videos.len()).collect(), region.clone());
    ranked.sort_by(|a, b| requests(b).total_cmp(&requests(a)));
    let (withdrawn, staying) = ranked.split_at((share.clamp(0.0, 1.0) * ranked.len() as f64).round() as usize);
    for (video, before) in staying.iter().chain(withdrawn).zip(&ranked).filter(|(video, before)| video != before) {
        let (own, demand) = (requests(video), &mut later.videos[*video].demand);
        let even = 1.0 / demand.len() as f64;
        demand.iter_mut().for_each(|part| *part = requests(before) * if own > 0.0 { *part / own } else { even });
    }
    (later, withdrawn.to_vec())
}
