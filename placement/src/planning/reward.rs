//! Ripple bitrates and the reward function of RippleCache (Li, Oteafy, Fayed and Hassanein, IEEE/ACM ToN 2021, IV-B).

use std::collections::BTreeMap;

use super::key::Class;
use super::node::Hop;
use super::statistics::Statistics;

/// The classes in use, rising, each with its mean bitrate.
pub(super) struct Ladder(Vec<(Class, f64)>);

impl Ladder {
    /// From classes with their counts and their sums of bitrates. One may come more than once.
    pub(super) fn new(sums: impl IntoIterator<Item = (Class, f64, f64)>) -> Self {
        let mut classes = BTreeMap::<_, (f64, f64)>::new();
        for (class, count, bitrate) in sums {
            let sum = classes.entry(class).or_default();
            *sum = (sum.0 + count, sum.1 + bitrate);
        }
        Self(classes.into_iter().map(|(class, (count, bitrate))| (class, (bitrate / count).max(1.0))).collect())
    }

    pub(super) fn of(statistics: &Statistics) -> Self {
        Self::new(statistics.classes.iter().map(|((_, class), rung)| (*class, rung.count, rung.bitrate)))
    }

    /// γ of equation (10), for a hit on `class` at a router whose ripple bitrate is `ripple`.
    pub(super) fn reward(&self, ripple: Option<Class>, class: Class, eta: f64) -> f64 {
        let rank = |class: Class| self.0.partition_point(|(known, _)| *known <= class).saturating_sub(1);
        let weight = |rank: usize| self.0.get(rank).map_or(1.0, |(_, bitrate)| bitrate / self.0[0].1);
        match (rank(class), ripple.map(rank)) {
            (_, None) => 1.0,
            (asked, Some(ripple)) if asked >= ripple => weight(ripple),
            (asked, Some(_)) => {
                let beta = 1.0 / (eta + asked as f64 + 1.0);
                weight(asked + 1) * beta + weight(asked) * (1.0 - beta)
            }
        }
    }
}

/// For each hop of a route and then for the origin: the highest class whose segments come from there in less time
/// than they play. A node cannot see the last mile, so from itself every class does.
pub(super) fn ripple_bitrates(statistics: &Statistics, origin: usize, hops: &[Hop]) -> Vec<Option<Class>> {
    let ladder = statistics.ladder();
    let furthest = hops[1..].iter().filter(|hop| hop.capacity > 0).count() as u32 + 1;
    let in_time = |distance: u32| {
        let sustains = |class: &&Class| {
            let rung = ladder[*class];
            // Where nothing has come from yet, each hop takes its part of the delay from the next place beyond.
            let delay = (distance..=furthest).find_map(|far| {
                Some(
                    statistics.delay(origin, Some(far), **class, rung.size / rung.count)? * f64::from(distance)
                        / f64::from(far),
                )
            });
            distance == 0 || delay.is_none_or(|delay| delay <= rung.seconds / rung.count)
        };
        ladder.keys().rev().find(sustains).copied()
    };
    let (mut distance, mut ripple) = (0, in_time(0));
    let further = hops[1..].iter().map(|hop| hop.capacity > 0).chain([true]).map(|is_cache| {
        distance += u32::from(is_cache);
        ripple = ripple.min(in_time(distance));
        ripple
    });
    [in_time(0)].into_iter().chain(further).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use riffle_dash::Bitrate;

    use super::*;
    use crate::planning::tests::request;
    use crate::planning::{Fill, NodeId};

    fn class(kbps: u64) -> Class {
        Class::of(Bitrate(kbps * 1000))
    }

    #[test]
    fn the_rewards_of_the_papers_ladder() {
        let ladder = Ladder::new([1000, 2500, 5000, 8000].map(|kbps| (class(kbps), 1.0, kbps as f64)));
        let rewards = |ripple: Option<u64>| {
            [1000, 2500, 5000, 8000].map(|kbps| ladder.reward(ripple.map(class), class(kbps), 1.0))
        };
        assert_eq!(format!("{:.2?}", rewards(Some(8000))), "[1.75, 3.33, 5.75, 8.00]");
        assert_eq!((rewards(Some(2500)), rewards(None)), ([1.75, 2.5, 2.5, 2.5], [1.0; 4]));
        assert_eq!(ladder.reward(Some(class(8000)), class(1000), 0.0), 2.5);
    }

    #[test]
    fn table_two_gives_its_ripple_bitrates() {
        let table = [(5000, [3.0, 6.5, 10.5, 16.5]), (2500, [1.0, 3.5, 6.5, 11.0]), (1000, [0.5, 1.0, 2.0, 3.0])];
        let mut statistics = Statistics::default();
        for (kbps, delays) in table {
            let request = request(1, 1, kbps);
            statistics.count(&request);
            for (caches_above, elapsed) in (0..).zip(delays.map(Duration::from_secs_f64)) {
                statistics.time(&Fill {
                    origin: 0,
                    bitrate: request.segment.bitrate,
                    size: request.size,
                    caches_above,
                    peer: None,
                    elapsed,
                });
            }
        }
        let ripples = ripple_bitrates(&statistics, 0, &[Hop { id: NodeId(0), capacity: 1 }; 4]);
        assert_eq!(ripples[1..], [5000, 2500, 1000, 1000].map(|kbps| Some(class(kbps))));
    }
}
