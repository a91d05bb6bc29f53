//! From a trial's events to its figures. Every engine is measured by this code.

use std::collections::BTreeMap;
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_player::event::{Event, Record, SegmentEvent, ViewingId};
use riffle_player::results::{Failures, Meter, Metric, Tally, Viewing, rounded};

use super::outcome::{NodeUse, Outcome, Turns};
use super::setup::Trial;
use crate::scenario::{Routing, Visit};

/// With more edges than this, their viewers have no figures of their own.
const MAX_EDGES: usize = 32;

pub(crate) struct Observer<'a> {
    trial: &'a Trial,
    routing: Routing<'a>,
    changes_applied: usize,
    /// For each viewer, the measured viewing under way.
    watching: Vec<Option<Watching>>,
    /// Measured viewings that have not ended.
    awaited: usize,
    requests: u64,
    tally: Tally,
    by_edge: BTreeMap<usize, Tally>,
    failures: Failures,
    nodes: Vec<NodeUse>,
    turns: Vec<Vec<Turns>>,
    viewings: Vec<Viewing>,
    records: Vec<Record>,
}

struct Watching {
    meter: Meter,
    origin: usize,
    /// The main track's last segment: its kbit/s, its bitrate class, and the number of hops that it travelled.
    last: Option<(f64, usize, usize)>,
    /// The number of hops that the last download travelled.
    hops: usize,
}

/// What an engine reads off its links and caches.
#[derive(Default)]
pub(crate) struct Readings {
    /// The bits that each hop and then each last mile had carried at the start of the measured time, and at its end.
    pub(crate) carried: [Vec<f64>; 2],
    /// Bytes at the end of the measured time, by node and bitrate.
    pub(crate) held: Vec<(usize, Bitrate, u64)>,
    pub(crate) solver: Option<String>,
}

impl Readings {
    /// Whether the measured time is over.
    pub(crate) fn is_complete(&self) -> bool {
        !self.carried[1].is_empty()
    }
}

pub(crate) struct Finished {
    pub(crate) outcome: Outcome,
    pub(crate) viewings: Vec<Viewing>,
    /// The events of the measured viewings, if the trial is logged.
    pub(crate) records: Vec<Record>,
}

impl<'a> Observer<'a> {
    pub(crate) fn new(trial: &'a Trial) -> Self {
        let (scenario, classes) = (&trial.scenario, trial.scenario.catalogue.classes.len());
        let unused = |capacity_bytes| NodeUse {
            requests: vec![0; classes],
            hits: vec![0; classes],
            held_bytes: vec![0; classes],
            capacity_bytes,
            viewers: None,
        };
        let edges: Vec<_> =
            scenario.network.routers().filter(|node| scenario.network.nodes[*node].viewers > 0).collect();
        let has_few_edges = (2..=MAX_EDGES).contains(&edges.len());
        let visits = trial.viewers.iter().flat_map(|viewer| &viewer.visits);
        Self {
            trial,
            routing: Routing::new(&scenario.network),
            changes_applied: 0,
            watching: trial.viewers.iter().map(|_| None).collect(),
            awaited: visits.filter(|visit| scenario.run.window.contains(&visit.at)).count(),
            requests: 0,
            tally: Tally::default(),
            by_edge: edges.into_iter().filter(|_| has_few_edges).map(|node| (node, Tally::default())).collect(),
            failures: Failures::default(),
            nodes: trial.assignments.iter().map(|assignment| unused(assignment.room().0)).collect(),
            turns: vec![Vec::new(); classes],
            viewings: Vec::new(),
            records: Vec::new(),
        }
    }

    /// Whether every measured viewing is over.
    pub(crate) fn is_satisfied(&self) -> bool {
        self.awaited == 0
    }

    /// Takes one event. Those of a viewer come in order.
    pub(crate) fn observe(&mut self, mut record: Record) {
        record.id.run = self.trial.number;
        let (Record { time_s, id, event, .. }, viewer) = (&record, record.id.player as usize);
        if let Event::Start { url, abr, trace } = event {
            let Visit { at, title, .. } = self.visit(*id);
            let (meter, origin) = (Meter::new(*time_s, url, abr, trace), self.trial.scenario.network.origin_of(title));
            self.watching[viewer] =
                self.trial.scenario.run.window.contains(&at).then_some(Watching { meter, origin, last: None, hops: 1 });
        }
        // A layered segment is only the sum of its layers.
        let download = match event {
            Event::Segment(download) | Event::Layer(download) => Some(download).filter(|one| !one.cache.is_empty()),
            _ => None,
        };
        self.requests += u64::from(download.is_some() || matches!(event, Event::Abandon { .. }));
        let Some(watching) = &mut self.watching[viewer] else { return };
        watching.meter.observe(*time_s, event);
        download.into_iter().for_each(|download| self.count(viewer, *time_s, download));
        match event {
            Event::Segment(segment) if segment.main => self.count_turn(viewer, segment),
            Event::End(ending) => {
                let watching = self.watching[viewer].take().expect("it was there a moment ago");
                let viewing = watching.meter.finish(*id, *time_s, ending.clone());
                self.tally.add(&viewing);
                self.by_edge
                    .get_mut(&self.trial.scenario.network.homes[viewer])
                    .into_iter()
                    .for_each(|tally| tally.add(&viewing));
                self.failures.count(ending);
                self.viewings.push(viewing);
                self.awaited -= 1;
            }
            _ => {}
        }
        if self.trial.logged {
            self.records.push(record);
        }
    }

    /// `cut_short` tells that the deadline came before the end of the measured viewings.
    pub(crate) fn finish(mut self, readings: Readings, cut_short: bool) -> Finished {
        let (trial, scenario) = (self.trial, &self.trial.scenario);
        let seconds = (scenario.run.window.end - scenario.run.window.start).as_secs_f64();
        let [before, after] = readings.carried;
        let mut ways_kbps: Vec<_> =
            before.iter().zip(after).map(|(before, after)| rounded((after - before) / seconds / 1e3)).collect();
        let viewers_kbps: f64 = ways_kbps.drain(scenario.network.hops().count().min(ways_kbps.len())..).sum();
        for (node, bitrate, bytes) in readings.held {
            self.nodes[node].held_bytes[scenario.catalogue.class_of(bitrate)] += bytes;
        }
        self.by_edge.iter().for_each(|(node, tally)| self.nodes[*node].viewers = Some(tally.row("", "").figures));
        let mut means = self.tally.row(&trial.rules().label, scenario.run.engine.name());
        let from_origins = scenario.network.hops().filter(|hop| hop.from < scenario.network.origins);
        let origin_kbps: f64 = from_origins.filter_map(|hop| ways_kbps.get(hop.number)).sum();
        means.figures[Metric::OriginLoad] = Some(rounded(origin_kbps));
        // Only the links see the bytes that no viewer got: unused prefetches, and fills whose viewers had left.
        let traffic = (viewers_kbps > 0.0).then(|| rounded(100.0 * origin_kbps / viewers_kbps));
        means.figures[Metric::OriginTrafficPercent] = traffic;
        // A transcoder fetches other bytes than it serves, so no viewing could say what it has cost the origin.
        if trial.assignments.iter().any(|assignment| assignment.transcoder.is_some()) {
            means.figures[Metric::OriginBytePercent] = traffic;
        }
        means.policy = Some(trial.strategy.name().to_owned());
        let warnings = [
            (cut_short, "the network could not serve the demand: some measured viewings were stopped or never began"),
            (
                scenario.planning.preload && trial.preloaded.is_none() && means.policy.as_deref() != Some("none"),
                "plan.preload is for ic, lcc and femtocaching; these caches started empty",
            ),
            (means.viewings == 0, "no viewing was due in the measured time; lengthen run.duration"),
        ];
        let outcome = Outcome {
            run: trial.number,
            seed: trial.seed,
            means,
            requests: self.requests,
            nodes: self.nodes,
            ways_kbps,
            turns: self.turns,
            failures: self.failures.list(),
            warnings: warnings.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_owned()).collect(),
            machine: None,
            rival: None,
            solver: readings.solver,
        };
        Finished { outcome, viewings: self.viewings, records: self.records }
    }

    fn visit(&self, id: ViewingId) -> Visit {
        self.trial.viewers[id.player as usize].visits[id.viewing as usize]
    }

    /// Every router between the viewer and whoever served the segment was asked for it, and did not hold it.
    fn count(&mut self, viewer: usize, time_s: f64, segment: &SegmentEvent) {
        let scenario = &self.trial.scenario;
        let is_past = |(at, _): &&(Duration, _)| at.as_secs_f64() <= time_s;
        while let Some((_, change)) = scenario.changes.get(self.changes_applied).filter(is_past) {
            self.routing.apply(*change);
            self.changes_applied += 1;
        }
        let Some(watching) = &mut self.watching[viewer] else { return };
        let class = class_of(self.trial, segment);
        let (routes, nodes, origin) = (&self.routing.routes, &scenario.network.nodes, watching.origin);
        let climb =
            |node: usize| std::iter::successors(Some(node), move |node| Some(routes.arrival(origin, *node)?.from));
        let (home, is_server) = (scenario.network.homes[viewer], |node: &usize| nodes[*node].name == segment.served_by);
        let node = if segment.is_from_origin() {
            origin
        } else {
            climb(home).find(is_server).or_else(|| (0..nodes.len()).find(is_server)).unwrap_or(origin)
        };
        let (mut hops, is_off_path) = (0, !climb(home).any(|asked| asked == node));
        let is_next_to = |asked: usize| {
            is_off_path
                && scenario.network.links.iter().any(|link| link.ends.contains(&asked) && link.ends.contains(&node))
        };
        for asked in climb(home) {
            self.nodes[asked].requests[class] += 1;
            hops += 1;
            // From a server on another branch, the segment came across, or up to where the two meet.
            if let Some(further) =
                climb(node).position(|above| above == asked).or_else(|| is_next_to(asked).then_some(1))
            {
                self.nodes[node].requests[class] += u64::from(further > 0);
                hops += further;
                break;
            }
        }
        self.nodes[node].hits[class] += u64::from(segment.cache == "hit");
        watching.hops = if segment.main { hops } else { watching.hops };
    }

    fn count_turn(&mut self, viewer: usize, segment: &SegmentEvent) {
        let Some(watching) = &mut self.watching[viewer] else { return };
        let this = (segment.bitrate_kbps, class_of(self.trial, segment), watching.hops);
        if let Some((kbps, class, hops)) = watching.last.replace(this) {
            let by_hops = &mut self.turns[class];
            by_hops.resize(by_hops.len().max(hops), Turns::default());
            by_hops[hops - 1][(segment.bitrate_kbps.total_cmp(&kbps) as i8 + 1) as usize] += 1;
        }
    }
}

fn class_of(trial: &Trial, segment: &SegmentEvent) -> usize {
    trial.scenario.catalogue.class_of(Bitrate::from_kbps(segment.bitrate_kbps))
}
