//! Transfers as fluid on max-min fair links.
//!
//! As between real proxies, each hop is a flow of its own. It may have a *source*, the flow that brings its bytes to
//! the sender, which it cannot overtake. A flow that has caught up with its source *follows* it; the others are *free*,
//! and divide evenly what the followers leave. A change therefore travels only downstream, and only as far as it
//! matters.

mod link;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use slab::Slab;

use self::link::Due;
pub(super) use self::link::{FlowId, Link};
use super::timers::{NEVER, Timers};

/// Each flow carries a `T` for its owner.
pub(super) struct Flows<T> {
    now: f64,
    links: Vec<Link>,
    flows: Slab<Flow<T>>,
    timers: Timers,
    /// The flows whose first bytes are on their way: by the time's bits, then by a number that is never used again.
    releases: BinaryHeap<Reverse<(u64, u64, FlowId)>>,
    released: u64,
    unsettled: VecDeque<usize>,
    store_and_forward: bool,
    notices: VecDeque<Notice<T>>,
}

pub(super) enum Notice<T> {
    /// A flow's first byte has come. Given only for a flow that takes no reader along.
    Started(FlowId),
    Finished(FlowId, T),
}

struct Flow<T> {
    link: u32,
    bits: f64,
    pace: Pace,
    /// The flow that brings this one's bytes to its sender, until that flow has finished.
    source: Option<FlowId>,
    /// The flows whose source it is, as a linked list.
    first_reader: Option<FlowId>,
    next_reader: Option<FlowId>,
    cargo: T,
}

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    /// Until the release with this number.
    Delayed(u64),
    /// Until its source lets it start.
    Waiting,
    Free {
        finish: f64,
    },
    /// `head` is the link of the nearest free flow above it, and `place` is in its own link's followers.
    Following {
        head: u32,
        place: u32,
    },
}

impl<T> Flows<T> {
    pub(super) fn new(links: Vec<Link>, store_and_forward: bool) -> Self {
        let (releases, unsettled, notices) = Default::default();
        let timers = Timers::new(links.len());
        Self {
            now: 0.0,
            links,
            flows: Slab::new(),
            timers,
            releases,
            released: 0,
            unsettled,
            store_and_forward,
            notices,
        }
    }

    /// Opens a flow, which starts only once it has a source, a release, or both.
    pub(super) fn open(&mut self, link: usize, bits: f64, cargo: T) -> FlowId {
        let pace = Pace::Waiting;
        self.flows.insert(Flow {
            link: link as u32,
            bits,
            pace,
            source: None,
            first_reader: None,
            next_reader: None,
            cargo,
        }) as FlowId
    }

    /// Makes `source` the source of `reader`. No two flows with the same bytes share a link, as a router has one fill
    /// for each object.
    pub(super) fn feed(&mut self, source: FlowId, reader: FlowId) {
        let next = self.flow_mut(source).first_reader.replace(reader);
        let reader = self.flow_mut(reader);
        (reader.source, reader.next_reader) = (Some(source), next);
    }

    /// Lets a flow start at a time, or as soon after it as its source allows.
    pub(super) fn release(&mut self, flow: FlowId, time: f64) {
        self.released += 1;
        self.flow_mut(flow).pace = Pace::Delayed(self.released);
        self.releases.push(Reverse((time.to_bits(), self.released, flow)));
    }

    /// Drops a flow that has no readers. Returns its cargo and its source.
    pub(super) fn cancel(&mut self, id: FlowId, now: f64) -> (T, Option<FlowId>) {
        self.now = now;
        let (arrived, source) = (self.arrived(id, now), self.flow(id).source);
        let flow = self.remove(id, arrived);
        self.settle_all();
        (flow.cargo, source)
    }

    pub(super) fn set_capacity(&mut self, link: usize, capacity: f64, now: f64) {
        (self.now, self.links[link].capacity) = (now, capacity);
        for number in 0..self.links.len() {
            self.links[number]
                .heads
                .iter_mut()
                .filter(|head| head.link as usize == link)
                .for_each(|head| head.capacity = capacity);
            self.links[number].add_up_heads();
            self.unsettle(number);
        }
        self.settle_all();
    }

    /// Holds a link that has a trace, and that feeds no other, to a rate.
    pub(super) fn set_pace(&mut self, link: usize, pace: f64, now: f64) {
        if self.links[link].pace != pace {
            (self.now, self.links[link].pace, self.links[link].capacity_until) = (now, pace, now);
            self.unsettle(link);
            self.settle_all();
        }
    }

    /// When [`Self::step`] has something to do.
    pub(super) fn next_time(&self) -> f64 {
        self.next_release().min(self.timers.earliest().0)
    }

    pub(super) fn step(&mut self) {
        let (time, link) = self.timers.earliest();
        self.now = self.next_time();
        if self.now < time {
            let Reverse((_, number, id)) = self.releases.pop().expect("a release is due");
            if let Some(flow) = self.flows.get_mut(id as usize).filter(|flow| flow.pace == Pace::Delayed(number)) {
                flow.pace = Pace::Waiting;
                self.start_if_fed(id);
            }
        } else {
            match self.links[link].due {
                Due::NewCapacity => self.unsettle(link),
                Due::Finish(id) => self.finish(id),
                Due::CatchUp(id) => {
                    self.leave_link(id);
                    self.follow(id);
                    self.lead_readers(id);
                }
            }
        }
        self.settle_all();
    }

    pub(super) fn next_notice(&mut self) -> Option<Notice<T>> {
        self.notices.pop_front()
    }

    /// The bits of a flow that have arrived so far.
    pub(super) fn arrived(&self, id: FlowId, now: f64) -> f64 {
        let flow = self.flow(id);
        match flow.pace {
            Pace::Delayed(_) | Pace::Waiting => 0.0,
            Pace::Free { finish } => {
                (flow.bits - finish + self.links[flow.link as usize].service_at(now)).clamp(0.0, flow.bits)
            }
            Pace::Following { .. } => flow.source.map_or(flow.bits, |source| self.arrived(source, now)),
        }
    }

    /// The bits that each link has carried.
    pub(super) fn carried(&self, now: f64) -> Vec<f64> {
        let mut carried: Vec<_> = self.links.iter().map(|link| link.carried).collect();
        self.flows.iter().for_each(|(id, flow)| carried[flow.link as usize] += self.arrived(id as FlowId, now));
        carried
    }

    pub(super) fn cargo(&self, id: FlowId) -> &T {
        &self.flow(id).cargo
    }

    pub(super) fn cargo_mut(&mut self, id: FlowId) -> &mut T {
        &mut self.flow_mut(id).cargo
    }

    pub(super) fn first_reader(&self, id: FlowId) -> Option<FlowId> {
        self.flow(id).first_reader
    }

    /// The flows for whose link and cargo `wanted` holds.
    pub(super) fn select(&self, wanted: impl Fn(usize, &T) -> bool) -> Vec<FlowId> {
        self.flows
            .iter()
            .filter(|(_, flow)| wanted(flow.link as usize, &flow.cargo))
            .map(|(id, _)| id as FlowId)
            .collect()
    }

    pub(super) fn contains(&self, id: FlowId) -> bool {
        self.flows.contains(id as usize)
    }

    fn next_release(&self) -> f64 {
        self.releases.peek().map_or(NEVER, |Reverse((time, ..))| f64::from_bits(*time))
    }

    fn start_if_fed(&mut self, id: FlowId) {
        let Flow { source, link, bits, .. } = *self.flow(id);
        let is_running = |source| matches!(self.flow(source).pace, Pace::Free { .. } | Pace::Following { .. });
        if source.is_some_and(|source| self.store_and_forward || !is_running(source)) {
            return;
        }
        self.set_free(id, bits);
        self.unsettle(link as usize);
        self.announce_start(id);
    }

    fn announce_start(&mut self, id: FlowId) {
        let mut next = self.flow(id).first_reader;
        if next.is_none() || self.store_and_forward {
            return self.notices.push_back(Notice::Started(id));
        }
        while let Some(reader) = next {
            next = self.flow(reader).next_reader;
            if self.flow(reader).pace == Pace::Waiting {
                self.follow(reader);
                self.announce_start(reader);
            }
        }
    }

    fn finish(&mut self, id: FlowId) {
        let flow = self.remove(id, self.flow(id).bits);
        self.notices.push_back(Notice::Finished(id, flow.cargo));
        let mut next = flow.first_reader;
        while let Some(id) = next {
            let reader = self.flow_mut(id);
            (next, reader.source) = (reader.next_reader.take(), None);
            match (reader.pace, reader.link as usize) {
                (Pace::Following { .. }, _) => self.finish(id),
                (Pace::Waiting, _) => self.start_if_fed(id),
                (Pace::Delayed(_), _) => {}
                (Pace::Free { .. }, link) => {
                    self.links[link].chasing.retain(|other| *other != id);
                    self.unsettle(link);
                }
            }
        }
    }

    fn remove(&mut self, id: FlowId, arrived: f64) -> Flow<T> {
        self.leave_link(id);
        let flow = self.flows.remove(id as usize);
        self.links[flow.link as usize].carried += arrived;
        if let Some(source) = flow.source {
            let mut pointer = &mut self.flows[source as usize].first_reader;
            while let Some(other) = pointer.filter(|other| *other != id) {
                pointer = &mut self.flows[other as usize].next_reader;
            }
            *pointer = flow.next_reader;
        }
        flow
    }

    fn set_free(&mut self, id: FlowId, bits_left: f64) {
        let flow = &mut self.flows[id as usize];
        let link = &mut self.links[flow.link as usize];
        flow.pace = Pace::Free { finish: link.add_free(id, bits_left, self.now) };
        link.chasing.extend(flow.source.map(|_| id));
    }

    fn follow(&mut self, id: FlowId) {
        let Flow { source, link: number, .. } = *self.flow(id);
        let head = self.head_of(source.expect("only a reader can follow"));
        let capacity = self.links[head as usize].capacity;
        let link = &mut self.links[number as usize];
        self.flows[id as usize].pace = Pace::Following { head, place: link.followers.len() as u32 };
        link.followers.push(id);
        link.add_head(head, capacity);
        if link.is_contended() {
            self.unsettle(number as usize);
        }
    }

    fn leave_link(&mut self, id: FlowId) {
        let Flow { pace, link: number, .. } = *self.flow(id);
        let link = &mut self.links[number as usize];
        let contended = link.is_contended();
        match pace {
            Pace::Delayed(_) | Pace::Waiting => return,
            Pace::Free { .. } => link.remove_free(id),
            Pace::Following { head, place } => {
                link.remove_head(head);
                link.followers.swap_remove(place as usize);
                if let Some(moved) = link.followers.get(place as usize)
                    && let Pace::Following { place: old, .. } = &mut self.flows[*moved as usize].pace
                {
                    *old = place;
                }
            }
        }
        if contended {
            self.unsettle(number as usize);
        }
    }

    /// Another link now sets the rate of a flow, and so of all that follow it.
    fn lead_readers(&mut self, id: FlowId) {
        let mut next = self.flow(id).first_reader;
        while let Some(reader) = next {
            let Flow { pace, link, next_reader, .. } = *self.flow(reader);
            match pace {
                Pace::Delayed(_) | Pace::Waiting => {}
                Pace::Free { .. } => self.unsettle(link as usize),
                Pace::Following { .. } => {
                    self.leave_link(reader);
                    self.follow(reader);
                    self.lead_readers(reader);
                }
            }
            next = next_reader;
        }
    }

    fn head_of(&self, id: FlowId) -> u32 {
        match *self.flow(id) {
            Flow { pace: Pace::Following { head, .. }, .. } => head,
            Flow { link, .. } => link,
        }
    }

    fn unsettle(&mut self, link: usize) {
        if !std::mem::replace(&mut self.links[link].unsettled, true) {
            self.unsettled.push_back(link);
        }
    }

    fn settle_all(&mut self) {
        while let Some(link) = self.unsettled.pop_front() {
            self.settle(link);
            self.links[link].unsettled = false;
        }
    }

    /// Divides a link anew, by water-filling from the fastest follower down.
    fn settle(&mut self, number: usize) {
        self.links[number].advance(self.now);
        let followed = loop {
            let (link, mut followed, mut fastest) = (&self.links[number], 0.0, (0.0, 0));
            for head in &link.heads {
                let rate = self.links[head.link as usize].told;
                followed += rate * f64::from(head.followers);
                fastest = if rate > fastest.0 { (rate, head.link) } else { fastest };
            }
            if !link.is_unfair(fastest.0, followed) {
                break followed;
            }
            let id = link
                .followers
                .iter()
                .copied()
                .rfind(|id| self.head_of(*id) == fastest.1)
                .expect("a head has followers");
            let bits_left = self.flow(id).bits - self.arrived(id, self.now);
            self.leave_link(id);
            self.set_free(id, bits_left);
            self.lead_readers(id);
        };
        let link = &mut self.links[number];
        link.share = link.fair_share(followed);
        if link.has_news() {
            link.told = link.share;
            while let Some(listener) = self.links[number].listeners.pop() {
                self.unsettle(listener as usize);
            }
        }
        self.listen_upstream(number);
        self.set_timer(number);
    }

    fn listen_upstream(&mut self, number: usize) {
        let link = &self.links[number];
        let heads = if link.is_contended() { link.heads.len() } else { 0 };
        for place in 0..heads + link.chasing.len() {
            let link = &self.links[number];
            let head = match place.checked_sub(heads) {
                None => link.heads[place].link,
                Some(place) => self.head_of(self.chased_by(link.chasing[place])),
            };
            let listeners = &mut self.links[head as usize].listeners;
            if !listeners.contains(&(number as u32)) {
                listeners.push(number as u32);
            }
        }
    }

    fn chased_by(&self, id: FlowId) -> FlowId {
        self.flow(id).source.expect("a flow that chases has a source")
    }

    fn set_timer(&mut self, number: usize) {
        let (link, now) = (&self.links[number], self.now);
        let is_idle = link.free.is_empty() && link.followers.is_empty();
        let mut next = (if is_idle { NEVER } else { link.capacity_until }, Due::NewCapacity);
        let mut consider = |bits: f64, rate: f64, due| {
            let time = if bits <= 0.0 { now } else { now + bits / rate };
            next = if time < next.0 { (time, due) } else { next };
        };
        for id in &link.chasing {
            let source = self.chased_by(*id);
            let gain = link.share - self.links[self.head_of(source) as usize].told;
            if gain > 0.0 {
                consider(self.arrived(source, now) - self.arrived(*id, now), gain, Due::CatchUp(*id));
            }
        }
        if let Some((finish, id)) = link.free.last() {
            consider(finish - link.service_at(now), link.share, Due::Finish(*id));
        }
        self.links[number].due = next.1;
        self.timers.set(number, next.0);
    }

    fn flow(&self, id: FlowId) -> &Flow<T> {
        &self.flows[id as usize]
    }

    fn flow_mut(&mut self, id: FlowId) -> &mut Flow<T> {
        &mut self.flows[id as usize]
    }
}
