//! `[demand]`: who watches what, and when. It follows from the seed alone, so every policy and engine gets the same.

use std::ops::Range;
use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, Geometric, Zipf};
use riffle_player::playback::ViewerBehaviour;

use super::catalogue::Catalogue;
use super::keys::{Keys, Read};
use super::premiere::Premiere;
use super::run::LONGEST;
use super::title::Title;

const MAX_VIEWINGS: f64 = 5e6;
const MAX_MOVES: f64 = 1e8;

pub(crate) struct Demand {
    zipf: f64,
    arrivals: Arrivals,
    /// The time between the starts of one viewer's viewings.
    pub(crate) interval: Duration,
    /// The chance of going on to the next segment.
    keep_watching: f64,
    /// The share of the viewings that do not stop at a random segment.
    complete: f64,
    behaviour: ViewerBehaviour,
    /// How often ranks change, and the share of the titles that then swap theirs.
    shift: Option<(Duration, f64)>,
    premiere: Option<Premiere>,
    /// Viewers go on coming after the measured time, so that the last measured viewings have company.
    pub(crate) horizon: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Arrivals {
    Poisson,
    Regular,
    /// Each is due when the last would end if nothing stalled, but no sooner than the interval after it.
    BackToBack,
}

/// A viewing that is due. It waits if the viewer's last one is still going on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Visit {
    pub(crate) at: Duration,
    pub(crate) title: u32,
    stop_at: Option<Duration>,
    /// The time at which the viewer turns to a premiere, wherever this viewing has got to.
    pub(crate) until: Option<Duration>,
}

/// Each use of chance has a generator of its own, so that changing one key leaves the other draws as they were.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Arrivals,
    Titles,
    Lengths,
    Shifts,
    Rules,
    Access,
    Viewing,
    Policies,
    Premiere,
}

impl Purpose {
    pub(crate) fn rng(self, seed: u64, viewer: usize, viewing: usize) -> ChaCha8Rng {
        let words = [seed, self as u64, viewer as u64, viewing as u64].map(u64::to_le_bytes);
        ChaCha8Rng::from_seed(words.as_flattened().try_into().expect("four words make a seed"))
    }
}

impl Demand {
    pub(super) fn read(keys: &Keys<'_>, catalogue: &Catalogue, viewers: usize, window: &Range<Duration>) -> Read<Self> {
        let demand = keys.table("demand");
        let time = |key| demand.within(key, Duration::from_millis(100)..=LONGEST);
        let mut behaviour = ViewerBehaviour::default();
        (behaviour.leave_after, behaviour.seek_every) = (time("leave_after")?, time("seek_every")?);
        behaviour.heed_cmsd = keys.table("players").get("cmsd")?.unwrap_or(false);
        behaviour.prebuffer =
            keys.table("players").within("prebuffer", Duration::ZERO..=Duration::from_secs(3600))?.unwrap_or_default();
        let arrivals = demand.choice(
            "arrivals",
            &[("poisson", Arrivals::Poisson), ("regular", Arrivals::Regular), ("back-to-back", Arrivals::BackToBack)],
        )?;
        let usual_interval = if arrivals == Some(Arrivals::BackToBack) {
            (catalogue.longest() / 20).max(Duration::from_millis(100))
        } else {
            3 * catalogue.longest()
        };
        let shift =
            time("shift_every")?.map(|every| Ok((every, demand.within("shift_share", 0.0..=1.0)?.unwrap_or(0.1))));
        let read = Self {
            zipf: demand.within("zipf", 0.0..=10.0)?.unwrap_or(1.0),
            arrivals: arrivals.unwrap_or(Arrivals::Poisson),
            interval: time("interval")?.unwrap_or(usual_interval),
            complete: demand.within("complete", 0.0..=1.0)?.unwrap_or(1.0),
            keep_watching: demand.within("keep_watching", 0.0..=1.0)?.unwrap_or(1.0),
            behaviour,
            shift: shift.transpose()?,
            premiere: Premiere::read(&demand, catalogue.len(), window)?,
            horizon: window.end + 4 * catalogue.longest(),
        };
        read.check(viewers, catalogue.len()).map_err(|(key, cause)| demand.error(key, cause)).map(|()| read)
    }

    /// Names the key that makes a run too large.
    pub(super) fn check(&self, viewers: usize, titles: u32) -> Result<(), (&'static str, String)> {
        let viewings = self.horizon.div_duration_f64(self.interval) * viewers as f64;
        let moves = |(every, share): (Duration, f64)| {
            self.horizon.div_duration_f64(every) * (share * f64::from(titles)).max(1.0)
        };
        if viewings > MAX_VIEWINGS {
            Err(("interval", format!("a run would have {viewings:.0} viewings, over the limit of {MAX_VIEWINGS}")))
        } else if self.shift.map_or(0.0, moves) > MAX_MOVES {
            Err(("shift_every", format!("titles would change rank over {MAX_MOVES} times in a run")))
        } else {
            Ok(())
        }
    }

    /// Each viewer's visits, in order.
    pub(crate) fn visits(&self, catalogue: &Catalogue, viewers: usize, seed: u64) -> Vec<Vec<Visit>> {
        let mut visits: Vec<_> = (0..viewers).map(|viewer| self.visits_by_rank(catalogue, viewer, seed)).collect();
        if let Some(shift) = self.shift {
            let first = if self.premiere.is_some() { Premiere::TITLE + 1 } else { 0 };
            shift_ranks(&mut visits, first..catalogue.len(), shift, Purpose::Shifts.rng(seed, 0, 0));
        }
        visits
    }

    /// Each title's share of the viewings, before any shift.
    pub(crate) fn popularity(&self, titles: u32) -> Vec<f64> {
        let weights = || (1..=titles).map(|rank| f64::from(rank).powf(-self.zipf));
        let sum: f64 = weights().sum();
        weights().map(|weight| weight / sum).collect()
    }

    pub(crate) fn behaviour(&self, visit: &Visit) -> ViewerBehaviour {
        let mut behaviour = self.behaviour;
        behaviour.stop_at = visit.stop_at;
        behaviour
    }

    /// One viewer's visits, with ranks for titles.
    fn visits_by_rank(&self, catalogue: &Catalogue, viewer: usize, seed: u64) -> Vec<Visit> {
        let [mut titles, mut gaps, mut lengths] =
            [Purpose::Titles, Purpose::Arrivals, Purpose::Lengths].map(|purpose| purpose.rng(seed, viewer, 0));
        let mut rank_among = |count: u32| {
            titles.sample::<f64, _>(Zipf::new(count.into(), self.zipf).expect("the shape is in range")) as u32 - 1
        };
        let mut turn = self.premiere.and_then(|premiere| premiere.turn(&mut Purpose::Premiere.rng(seed, viewer, 0)));
        let mut visits = Vec::new();
        loop {
            let due = self.next_time(visits.last(), catalogue, &mut gaps);
            let (at, title) = match turn.take_if(|turn| *turn <= due) {
                Some(turn) => (turn, Premiere::TITLE),
                None if self.premiere.is_some_and(|premiere| due < premiere.at) => {
                    (due, Premiere::TITLE + 1 + rank_among(catalogue.len() - 1))
                }
                None => (due, rank_among(catalogue.len())),
            };
            if at >= self.horizon {
                return visits;
            }
            visits.push(Visit { at, title, stop_at: self.stop(catalogue.title(title), &mut lengths), until: turn });
        }
    }

    fn next_time(&self, last: Option<&Visit>, catalogue: &Catalogue, rng: &mut ChaCha8Rng) -> Duration {
        let gap = match (self.arrivals, last) {
            (Arrivals::Poisson, _) => self.interval.mul_f64(rng.sample(Exp1)),
            (Arrivals::Regular, None) => self.interval.mul_f64(rng.random()),
            (Arrivals::Regular, Some(_)) => self.interval,
            (Arrivals::BackToBack, None) => catalogue.longest().mul_f64(rng.random()),
            (Arrivals::BackToBack, Some(last)) => {
                last.stop_at.unwrap_or(catalogue.title(last.title).length()).max(self.interval)
            }
        };
        last.map_or(Duration::ZERO, |last| last.at) + gap
    }

    /// Draws the position at which a viewer stops watching; `None` if they watch to the end.
    fn stop(&self, title: &Title, rng: &mut ChaCha8Rng) -> Option<Duration> {
        let further = Geometric::new(1.0 - self.keep_watching).ok().filter(|_| self.keep_watching < 1.0);
        let tired = further.and_then(|further| title.after_segments(rng.sample(further).saturating_add(1)));
        let leaves = self.complete < 1.0 && !rng.random_bool(self.complete);
        let left = leaves.then(|| title.after_segments(rng.random_range(1..title.segments().max(2)))).flatten();
        tired.into_iter().chain(left).min()
    }
}

/// Turns the ranks in `visits` into the titles that hold them at the time. Only `titles` change ranks.
fn shift_ranks(visits: &mut [Vec<Visit>], titles: Range<u32>, (every, share): (Duration, f64), mut rng: ChaCha8Rng) {
    let mut in_order: Vec<_> = visits.iter_mut().flatten().collect();
    in_order.sort_by_key(|visit| visit.at);
    let mut holders: Vec<_> = (0..titles.end).collect();
    let mut ranks: Vec<_> = titles.map(|title| title as usize).collect();
    let moved = if share > 0.0 { ((share * ranks.len() as f64).round() as usize).max(2) } else { 0 };
    let mut next_shift = every;
    for visit in in_order {
        while next_shift <= visit.at {
            // Round a ring, so that each chosen title does get another rank.
            let (chosen, _) = ranks.partial_shuffle(&mut rng, moved);
            chosen.windows(2).for_each(|pair| holders.swap(pair[0], pair[1]));
            next_shift += every;
        }
        visit.title = holders[visit.title as usize];
    }
}
