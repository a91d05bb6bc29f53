//! The network as viewers see it: a request climbs through the caches, and flows bring the segment down.
//!
//! The caches on the way are asked at once, and the flows start after the round trip to whoever answers.

mod assistance;
mod climb;
mod pacing;
mod peers;
mod state;

use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_dash::cmcd::ServerHints;
use riffle_placement::planning::{Fill, Planner};

pub(super) use self::state::{Delivery, News};
use self::state::{Receiver, Transfer};
use super::cache::{Answerer, Cache};
use super::flows::{FlowId, Notice};
use super::planning::Task;
use super::timers::to_duration;
use crate::scenario::{Assignment, Change, Piece};
use crate::transcode::Verdict;

impl Delivery<'_> {
    /// Returns the flow over the last mile, its size in bytes, who answers, and what CMSD says. `cache` is the one that was
    /// advised.
    pub(super) fn request(
        &mut self,
        viewer: usize,
        piece: Piece,
        cache: Option<&str>,
        now: Duration,
    ) -> (FlowId, u64, Answerer, ServerHints) {
        let (catalogue, edge) = (&self.scenario.catalogue, self.scenario.network.homes[viewer]);
        let (object, sent) = (catalogue.object(piece), (now + self.round_trip(viewer, now)).as_secs_f64());
        let transfer = Transfer { sender: edge, receiver: Receiver::Viewer(viewer) };
        let flow = self.flows.open(self.last_mile(viewer), 8.0 * object.size.0 as f64, transfer);
        if let Some(transcoder) = &mut self.caches[edge].transcoder {
            let top = catalogue.object(catalogue.top(piece));
            match transcoder.on_request(top, now) {
                Verdict::Serve => {
                    self.flows.release(flow, sent);
                    return (flow, object.size.0, Answerer::Hit(edge), ServerHints::default());
                }
                Verdict::PassAndFetch if top.id != object.id => {
                    _ = self.climb(None, edge, catalogue.top(piece), &top, now, sent)
                }
                _ => {}
            }
        }
        let (top, node, sent) =
            self.relay(flow, edge, &cache.map(|name| self.ways_from(name, edge)).unwrap_or_default(), &object, sent);
        let answerer = self.climb(Some(top), node, piece, &object, now, sent);
        let source = self.credit(answerer, object.id);
        let hints = if self.is_paced { self.pace(viewer, piece, answerer, now) } else { None };
        (flow, object.size.0, source, hints.unwrap_or_default())
    }

    /// The viewer has gone, and so do the fills that nobody else wants.
    pub(super) fn abandon(&mut self, flow: FlowId, now: f64) {
        let source = self.end(flow, now, &mut Vec::new());
        self.end_if_unwanted(source, now);
    }

    /// What the last step did to viewers' flows, one at a time.
    pub(super) fn next_news(&mut self, now: f64) -> Option<(usize, FlowId, News)> {
        loop {
            match self.flows.next_notice()? {
                Notice::Started(flow) => {
                    if let Receiver::Viewer(viewer) = self.flows.cargo(flow).receiver {
                        return Some((viewer, flow, News::Started));
                    }
                }
                Notice::Finished(flow, Transfer { receiver, .. }) => match receiver {
                    Receiver::Viewer(viewer) => return Some((viewer, flow, News::Finished)),
                    Receiver::Cache { node, object: id, piece, asked, distance, peer } => {
                        self.caches[node].on_fill_finished(id, self.scenario.catalogue.key_of(id));
                        if self.is_paced {
                            self.time_fill(node, piece, distance, asked, now);
                        }
                        if let Some(planner) = &mut self.planners.each[node] {
                            let object = self.scenario.catalogue.object(piece);
                            planner.on_fill(&Fill {
                                origin: self.scenario.network.origin_of(piece.title),
                                bitrate: object.segment.map(|segment| segment.bitrate).unwrap_or_default(),
                                size: object.size,
                                caches_above: distance,
                                peer,
                                elapsed: to_duration(now - asked),
                            });
                        }
                    }
                    Receiver::Relay(_) => {}
                },
            }
        }
    }

    /// Applies a failure, a recovery or a new link rate. Returns the viewers' flows that this breaks.
    pub(super) fn apply(&mut self, change: Change, now: f64) -> Vec<(usize, FlowId, News)> {
        self.routing.apply(change);
        let affected = self.flows.select(|way, Transfer { sender, receiver }| match change {
            Change::Fail(at) | Change::Recover(at) => {
                *sender == at || matches!(receiver, Receiver::Cache { node, .. } | Receiver::Relay(node) if *node == at)
            }
            Change::Rate(link, rate) => way / 2 == link && rate == Bitrate(0),
        });
        let mut broken = Vec::new();
        for flow in affected {
            if self.flows.contains(flow) {
                let source = self.end(flow, now, &mut broken);
                self.end_if_unwanted(source, now);
            }
        }
        match change {
            Change::Fail(node) => self.restart(node, &Assignment::forwarding(), now),
            Change::Recover(node) => self.restart(node, &self.trial.assignments[node], now),
            Change::Rate(link, rate) => {
                [0, 1].into_iter().for_each(|end| self.flows.set_capacity(2 * link + end, rate.0 as f64, now));
                self.assistance.iter_mut().for_each(|assistance| assistance.controller.set_rate(link, rate));
            }
        }
        broken
    }

    /// When [`Self::work`] has something to do, and what.
    pub(super) fn next_task(&self) -> (f64, Task) {
        self.assistance
            .as_ref()
            .map_or_else(|| self.planners.next_task(), |assistance| (assistance.next_round.as_secs_f64(), Task::Assist))
    }

    /// Does what a planner or the controller has next to do.
    pub(super) fn work(&mut self, task: Task, now: Duration) {
        let catalogue = &self.scenario.catalogue;
        match task {
            Task::Assist => self.assist(now),
            Task::Beat(node) => {
                self.planners.beat(node, &self.routing, now);
                self.caches[node]
                    .obey(&self.planners.each[node].as_mut().map(Planner::take_orders).unwrap_or_default());
                self.planners.restart_prefetch(node, now);
            }
            Task::Prefetch(node) => {
                let lacks = |key| {
                    catalogue.piece_of(key).is_some_and(|piece| !self.caches[node].knows(catalogue.object(piece).id))
                };
                if let Some(piece) =
                    self.planners.next_prefetch(node, lacks, now).and_then(|key| catalogue.piece_of(key))
                {
                    self.climb(None, node, piece, &catalogue.object(piece), now, now.as_secs_f64());
                }
            }
        }
    }

    fn restart(&mut self, node: usize, assignment: &Assignment, now: f64) {
        self.caches[node] = Cache::new(assignment);
        self.planners.start(node, assignment, &self.routing.routes, to_duration(now));
    }

    /// Cuts a flow short, with all that read from it. Returns its source.
    fn end(&mut self, flow: FlowId, now: f64, broken: &mut Vec<(usize, FlowId, News)>) -> Option<FlowId> {
        while let Some(reader) = self.flows.first_reader(flow) {
            self.end(reader, now, broken);
        }
        let (transfer, source) = self.flows.cancel(flow, now);
        match transfer.receiver {
            Receiver::Viewer(viewer) => broken.push((viewer, flow, News::Broken)),
            Receiver::Cache { node, object, .. } => self.caches[node].on_fill_broken(object),
            Receiver::Relay(_) => {}
        }
        source
    }

    fn end_if_unwanted(&mut self, mut next: Option<FlowId>, now: f64) {
        while let Some(fill) = next.filter(|fill| self.flows.first_reader(*fill).is_none()) {
            next = match &self.flows.cargo(fill).receiver {
                Receiver::Cache { node, object, .. } if self.caches[*node].wants(*object) => None,
                _ => self.end(fill, now, &mut Vec::new()),
            };
        }
    }
}
