//! Who arrives when and watches what. Every draw follows from the seed and the player's number, so any shard of a
//! workload gets the very players that the whole would have.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use riffle_net::trace::Trace;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::Shard;
use crate::Assist;
use crate::abr::Mix;
use crate::event::ViewingId;
use crate::playback::ViewerBehaviour;
use crate::results::RunInfo;

/// A swarm, before it is divided among processes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// The manifests, the most popular first. There is at least one.
    pub urls: Vec<Url>,
    /// The number of players over all shards.
    pub players: u32,
    /// How many titles each watches, one after another.
    pub viewings: u32,
    /// The players' ABR rules, with their shares.
    pub rules: Mix,
    /// When the players arrive.
    pub arrivals: Arrivals,
    /// The exponent of the titles' Zipf popularity. Without it, players take the titles in turn.
    pub zipf: Option<f64>,
    /// What viewers do besides watching.
    pub habits: ViewerBehaviour,
    /// Each player's link follows one of these; without any, links are not limited.
    pub traces: Vec<Arc<Trace>>,
    /// Whether a player starts at a random place in its trace, and not at the beginning.
    pub random_trace_start: bool,
    /// How far behind a live edge to play, if not as the manifest suggests.
    pub live_delay: Option<Duration>,
    /// The controller that assists the players, if any.
    pub assist: Option<Assist>,
    /// The time into the run at which every player stops.
    pub duration: Option<Duration>,
    /// The source of all randomness.
    pub seed: u64,
    /// The shard that this process runs; `None` for the whole workload.
    pub shard: Option<Shard>,
}

/// When players arrive.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Arrivals {
    /// Evenly over this time, which may be zero.
    Ramp(Duration),
    /// As a Poisson process, with this many arrivals a second on average.
    Poisson(f64),
}

pub(super) struct Player {
    pub(super) number: u32,
    pub(super) arrival: Duration,
    /// The point from 0 to 1 that picks the player's rule; see [`Mix::at`].
    pub(super) rule_point: f64,
    pub(super) trace: Option<(Arc<Trace>, Duration)>,
}

/// Each use of chance has a generator of its own, so that changing one setting leaves the other draws as they were.
#[derive(Clone, Copy)]
enum Purpose {
    Arrivals,
    Rules,
    Traces,
    TraceStarts,
    Title,
    Viewing,
}

impl Workload {
    /// One player, who watches the first of `urls` from the start with seed 1.
    pub fn new(urls: Vec<Url>, rules: Mix) -> Self {
        Self {
            urls,
            players: 1,
            viewings: 1,
            rules,
            arrivals: Arrivals::Ramp(Duration::ZERO),
            zipf: None,
            habits: ViewerBehaviour::default(),
            traces: Vec::new(),
            random_trace_start: false,
            live_delay: None,
            assist: None,
            duration: None,
            seed: 1,
            shard: None,
        }
    }

    /// The number of players in this shard.
    pub fn own_players(&self) -> u32 {
        self.shard.map_or(self.players, |shard| self.players.saturating_sub(shard.remainder()).div_ceil(shard.count()))
    }

    /// The description that results carry. Shards may reach the titles through different servers.
    pub fn describe(&self) -> RunInfo {
        let Self { players, viewings, arrivals, zipf, habits, random_trace_start, live_delay, duration, seed, .. } =
            self;
        let paths: Vec<_> = self.urls.iter().map(Url::path).collect();
        let rules: Vec<_> = self.rules.rules().iter().map(|(rule, weight)| (rule.settings(), weight)).collect();
        let traces: Vec<_> = self
            .traces
            .iter()
            .map(|trace| (trace.period(), trace.bits_between(Duration::ZERO, trace.period())))
            .collect();
        let all = (
            paths,
            players,
            viewings,
            rules,
            arrivals,
            zipf,
            (habits, self.assist.as_ref().map(|assist| assist.lasts)),
            traces,
            random_trace_start,
            live_delay,
            duration,
            seed,
        );
        let mut info = RunInfo::new("sockets", self.seed, self.players);
        info.workload = format!("{:016x}", xxh3_64(format!("{all:?}").as_bytes()));
        info.shard = self.shard.filter(|shard| shard.count() > 1);
        info
    }

    /// This shard's players, in order of arrival. Rules and traces are dealt out, not drawn, so their shares are exact.
    pub(super) fn players(&self) -> impl Iterator<Item = Player> + '_ {
        let shuffled = |purpose, count: usize| {
            let mut deck: Vec<_> = (0..count as u32).collect();
            deck.shuffle(&mut self.rng(purpose, ViewingId::default()));
            deck
        };
        let ranks = shuffled(Purpose::Rules, self.players as usize);
        let traces = shuffled(Purpose::Traces, self.traces.len());
        let mut gaps = self.rng(Purpose::Arrivals, ViewingId::default());
        let mut poisson_time = 0.0;
        let arrivals = (0..self.players).map(move |number| match self.arrivals {
            Arrivals::Ramp(time) => (number, time.mul_f64(f64::from(number) / f64::from(self.players))),
            Arrivals::Poisson(rate) => {
                let arrival = Duration::try_from_secs_f64(poisson_time).unwrap_or(Duration::MAX);
                poisson_time += gaps.sample::<f64, _>(rand_distr::Exp1) / rate;
                (number, arrival)
            }
        });
        let own = arrivals.filter(|(number, _)| self.shard.is_none_or(|shard| shard.owns(*number)));
        own.map(move |(number, arrival)| {
            let trace =
                (number as usize).checked_rem(traces.len()).map(|card| Arc::clone(&self.traces[traces[card] as usize]));
            let start: f64 =
                self.rng(Purpose::TraceStarts, ViewingId { player: number, ..ViewingId::default() }).random();
            let offset =
                |trace: &Trace| if self.random_trace_start { trace.period().mul_f64(start) } else { Duration::ZERO };
            let rule_point = (f64::from(ranks[number as usize]) + 0.5) / f64::from(self.players);
            Player { number, arrival, rule_point, trace: trace.map(|trace| (Arc::clone(&trace), offset(&trace))) }
        })
    }

    /// A viewing's title, and the generator for everything that happens in it.
    pub(super) fn viewing(&self, id: ViewingId) -> (&Url, ChaCha8Rng) {
        let zipf = self.zipf.and_then(|shape| rand_distr::Zipf::new(self.urls.len() as f64, shape).ok());
        let rank = zipf.map(|zipf| self.rng(Purpose::Title, id).sample(zipf) as usize - 1);
        let turn = id.player as usize + id.viewing as usize;
        (&self.urls[rank.unwrap_or(turn) % self.urls.len()], self.rng(Purpose::Viewing, id))
    }

    fn rng(&self, purpose: Purpose, id: ViewingId) -> ChaCha8Rng {
        let words = [self.seed, purpose as u64, id.player.into(), id.viewing.into()].map(u64::to_le_bytes);
        ChaCha8Rng::from_seed(words.as_flattened().try_into().expect("four words make a seed"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workload() -> Workload {
        let urls = (1..=10).map(|n| format!("http://h/{n}").parse().unwrap()).collect();
        Workload {
            players: 4000,
            zipf: Some(1.0),
            arrivals: Arrivals::Poisson(10.0),
            ..Workload::new(urls, "bba@3,vlc".parse().unwrap())
        }
    }

    fn plan(workload: &Workload) -> Vec<(u32, Duration, String, String)> {
        let describe = |player: Player| {
            let (url, _) = workload.viewing(ViewingId { player: player.number, ..ViewingId::default() });
            (
                player.number,
                player.arrival,
                workload.rules.at(player.rule_point).label().to_owned(),
                url.path().to_owned(),
            )
        };
        workload.players().map(describe).collect()
    }

    #[test]
    fn shards_add_up_to_the_whole() {
        let shards = ["1/3", "2/3", "3/3"].map(|shard| Workload { shard: shard.parse().ok(), ..workload() });
        assert_eq!(shards.each_ref().map(Workload::own_players), [1333, 1333, 1334]);
        let mut joined: Vec<_> = shards.iter().flat_map(plan).collect();
        joined.sort();
        assert_eq!(joined, plan(&workload()));
        assert_ne!(joined, plan(&Workload { seed: 2, ..workload() }));
    }

    #[test]
    fn traces_are_dealt_evenly_and_may_start_anywhere() {
        let traces: Vec<_> = [1, 2].map(|rate| Arc::new(Trace::constant(riffle_dash::Bitrate(rate)))).into();
        let links = |random_trace_start| {
            Workload { traces: traces.clone(), random_trace_start, ..workload() }
                .players()
                .filter_map(|player| player.trace)
                .collect::<Vec<_>>()
        };
        assert_eq!(links(false).iter().filter(|(trace, start)| *trace == traces[0] && start.is_zero()).count(), 2000);
        assert!(
            (1900..2100).contains(&links(true).iter().filter(|(trace, start)| *start < trace.period() / 2).count())
        );
    }

    #[test]
    fn the_draws_follow_their_distributions() {
        let plan = plan(&workload());
        assert_eq!(plan.iter().filter(|(_, _, rule, _)| rule == "vlc").count(), 1000);
        let share = |path: &str| plan.iter().filter(|(.., own)| own == path).count() as f64 / 4000.0;
        assert!((share("/1") - 0.341).abs() < 0.025 && (share("/10") - 0.034).abs() < 0.01);
        let long_gaps = plan.windows(2).filter(|pair| pair[1].1 - pair[0].1 > Duration::from_millis(100)).count();
        assert!((long_gaps as f64 / 4000.0 - (-1f64).exp()).abs() < 0.025);
    }
}
