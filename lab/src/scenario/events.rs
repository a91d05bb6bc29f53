//! `[[event]]`: what happens to the network in the course of a run.

use std::time::Duration;

use riffle_dash::Bitrate;

use super::keys::{Keys, Read, Table};
use super::network::{Network, Routes};
use super::run::LONGEST;
use super::topology::{self, RATES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Change {
    /// The router's cache dies with what it holds and carries. Until it is back, the router only forwards.
    Fail(usize),
    /// The router's cache is back, and empty.
    Recover(usize),
    /// A link has a new rate. At 0 it is cut, and routes avoid it.
    Rate(usize, Bitrate),
}

/// The links that are cut at some moment, and the routes that follow from that.
pub(crate) struct Routing<'a> {
    network: &'a Network,
    cut: Vec<bool>,
    pub(crate) routes: Routes,
}

/// Reads the events as changes, earliest first. Their times count from the start of the run.
pub(super) fn read(
    keys: &Keys<'_>,
    network: &Network,
    window: &std::ops::Range<Duration>,
) -> Read<Vec<(Duration, Change)>> {
    let mut spells = Vec::new();
    for event in keys.tables("event") {
        let at = event.within("at", Duration::ZERO..=window.end - window.start)?;
        let from = window.start + at.ok_or_else(|| event.error("at", "this key is needed here"))?;
        let until = event.within("for", Duration::from_millis(1)..=LONGEST)?.map(|length| from + length);
        let (change, undo) = change(&event, network)?;
        // A change of rate without `for` may be followed by another change of the same link.
        let end = until.unwrap_or(if matches!(change, Change::Rate(..)) { from } else { Duration::MAX });
        let overlaps = |(start, _, other_end, _, other): &(Duration, _, Duration, _, Change)| {
            *other == undo && *start < end && from < *other_end
        };
        if spells.iter().any(overlaps) {
            return Err(event.error("at", "an earlier event on the same router or link is still going on"));
        }
        spells.push((from, until, end, change, undo));
    }
    spells.sort_by_key(|(from, ..)| *from);
    let (mut rates, mut changes): (Vec<_>, _) = (network.links.iter().map(|link| link.rate).collect(), Vec::new());
    for (from, until, _, change, mut undo) in spells {
        if let Change::Rate(link, rate) = change {
            undo = Change::Rate(link, rates[link]);
            rates[link] = if until.is_some() { rates[link] } else { rate };
        }
        changes.extend([(from, change)].into_iter().chain(until.map(|until| (until, undo))));
    }
    changes.sort_by_key(|(at, _)| *at);
    Ok(changes)
}

/// An event's change, and the change that undoes it.
fn change(event: &Table<'_>, network: &Network) -> Read<(Change, Change)> {
    let key = event
        .one_of(&["fail", "cut", "link"])?
        .ok_or_else(|| event.error("fail", "an event needs fail, cut or link"))?;
    if key == "fail" {
        let router = topology::router(event, key, &event.required::<String>(key)?, network)?;
        return Ok((Change::Fail(router), Change::Recover(router)));
    }
    let link =
        topology::link(event, key, network)?.1.ok_or_else(|| event.error(key, "there is no link between these two"))?;
    let rate = if key == "cut" { Some(Bitrate(0)) } else { event.within("rate", RATES)? };
    let rate = rate.ok_or_else(|| event.error("rate", "give the link's new rate"))?;
    Ok((Change::Rate(link, rate), Change::Rate(link, network.links[link].rate)))
}

impl<'a> Routing<'a> {
    pub(crate) fn new(network: &'a Network) -> Self {
        Self { network, cut: vec![false; network.links.len()], routes: network.routes(|_| false) }
    }

    pub(crate) fn is_cut(&self, link: usize) -> bool {
        self.cut[link]
    }

    /// Tells whether a link was cut or mended.
    pub(crate) fn apply(&mut self, change: Change) -> bool {
        let Change::Rate(link, rate) = change else { return false };
        let changed = std::mem::replace(&mut self.cut[link], rate.0 == 0) != self.cut[link];
        if changed {
            self.routes = self.network.routes(|link| self.cut[link]);
        }
        changed
    }
}
