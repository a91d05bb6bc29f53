//! One direction of a link, and how its flows divide it.

use std::sync::Arc;

use riffle_net::trace::Trace;

use crate::sim::timers::NEVER;

/// With fewer flows than this, a link is exact.
const CROWD: usize = 24;
/// Links further down hear of a crowded link's share once it has moved by this much. Otherwise each arrival would
/// touch every busy link below it, and the cost of a request would grow with the network.
const CROWD_TOLERANCE: f64 = 0.04;
const ROUNDING: f64 = 1e-9;

pub(in crate::sim) type FlowId = u32;

pub(in crate::sim) struct Link {
    /// The link's capacity. All rates here are in bit/s.
    pub(super) capacity: f64,
    /// The trace that sets the capacity, and the trace's time at the start of the run.
    trace: Option<(Arc<Trace>, f64)>,
    pub(super) capacity_until: f64,
    /// The most that its sender gives a link with a trace.
    pub(super) pace: f64,
    /// The flows that only this link holds back, with the `service` at which each ends; the next to end is last.
    pub(super) free: Vec<(f64, FlowId)>,
    /// Those of them whose source is still arriving, so that they may catch up with it.
    pub(super) chasing: Vec<FlowId>,
    /// The flows that have caught up with their sources, and go at their rates.
    pub(super) followers: Vec<FlowId>,
    /// The links that set the followers' rates.
    pub(super) heads: Vec<Head>,
    /// The most that could come from those: no link carries another's bytes twice.
    inflow_bound: f64,
    /// The links to settle when this one's share next changes.
    pub(super) listeners: Vec<u32>,
    /// The rate of each free flow, and that rate as other links know it.
    pub(super) share: f64,
    pub(super) told: f64,
    /// The bits that a flow would have got by `updated`, had it been free all along.
    service: f64,
    updated: f64,
    /// What its timer is for.
    pub(super) due: Due,
    pub(super) unsettled: bool,
    /// The bits carried by the flows that have ended.
    pub(super) carried: f64,
}

pub(super) struct Head {
    pub(super) link: u32,
    pub(super) followers: u32,
    pub(super) capacity: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Due {
    NewCapacity,
    Finish(FlowId),
    CatchUp(FlowId),
}

impl Link {
    pub(in crate::sim) fn steady(capacity: f64) -> Self {
        Self {
            capacity,
            trace: None,
            capacity_until: NEVER,
            pace: f64::INFINITY,
            free: Vec::new(),
            chasing: Vec::new(),
            followers: Vec::new(),
            heads: Vec::new(),
            inflow_bound: 0.0,
            listeners: Vec::new(),
            share: 0.0,
            told: 0.0,
            service: 0.0,
            updated: 0.0,
            due: Due::NewCapacity,
            unsettled: false,
            carried: 0.0,
        }
    }

    pub(in crate::sim) fn traced(trace: Arc<Trace>, offset: f64) -> Self {
        Self { trace: Some((trace, offset)), capacity_until: 0.0, ..Self::steady(0.0) }
    }

    pub(super) fn service_at(&self, now: f64) -> f64 {
        self.service + self.share * (now - self.updated)
    }

    /// Accounts for the time up to `now` at the old share, so that the share can change.
    pub(super) fn advance(&mut self, now: f64) {
        (self.service, self.updated) = (self.service_at(now), now);
        if self.free.is_empty() {
            self.service = 0.0;
        }
        if now >= self.capacity_until
            && let Some((trace, offset)) = &self.trace
        {
            // A little ahead, or rounding could find the step that has just ended.
            let (rate, until) = trace.rate_at(offset + now + 1e-6);
            (self.capacity, self.capacity_until) = (rate.min(self.pace), until - offset);
        }
    }

    /// Returns the `service` at which the flow will end.
    pub(super) fn add_free(&mut self, flow: FlowId, bits: f64, now: f64) -> f64 {
        let finish = self.service_at(now) + bits;
        self.free.insert(self.free.partition_point(|(other, _)| *other > finish), (finish, flow));
        finish
    }

    pub(super) fn remove_free(&mut self, flow: FlowId) {
        self.free.remove(self.free.iter().rposition(|(_, other)| *other == flow).expect("the flow is free"));
        self.chasing.retain(|other| *other != flow);
    }

    pub(super) fn add_head(&mut self, link: u32, capacity: f64) {
        match self.heads.iter_mut().find(|head| head.link == link) {
            Some(head) => head.followers += 1,
            None => {
                self.heads.push(Head { link, followers: 1, capacity });
                self.inflow_bound += capacity;
            }
        }
    }

    pub(super) fn remove_head(&mut self, link: u32) {
        let place = self.heads.iter().position(|head| head.link == link).expect("a follower's head is listed");
        self.heads[place].followers -= 1;
        if self.heads[place].followers == 0 {
            self.heads.swap_remove(place);
            self.add_up_heads();
        }
    }

    pub(super) fn add_up_heads(&mut self) {
        self.inflow_bound = self.heads.iter().map(|head| head.capacity).sum();
    }

    /// Whether its followers' rates can matter. On most links, most of the time, they cannot.
    pub(super) fn is_contended(&self) -> bool {
        !self.free.is_empty() || self.inflow_bound > self.capacity || self.capacity_until < NEVER
    }

    /// What followers that take so much leave to each free flow.
    pub(super) fn fair_share(&self, followed: f64) -> f64 {
        if self.free.is_empty() { 0.0 } else { (self.capacity - followed).max(0.0) / self.free.len() as f64 }
    }

    /// Whether a follower of this rate takes more than is fair.
    pub(super) fn is_unfair(&self, rate: f64, followed: f64) -> bool {
        let lenient = 1.0 + self.tolerance();
        if self.free.is_empty() {
            followed > self.capacity * lenient
        } else {
            rate > self.fair_share(followed) * lenient
        }
    }

    pub(super) fn has_news(&self) -> bool {
        (self.share - self.told).abs() > self.told * self.tolerance()
    }

    fn tolerance(&self) -> f64 {
        if self.free.len() + self.followers.len() < CROWD { ROUNDING } else { CROWD_TOLERANCE }
    }
}
