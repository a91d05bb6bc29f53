//! `[run]` and `[players]`: what is compared, how, and for how long.

use std::ops::Range;
use std::time::Duration;

use riffle_player::abr::Mix;

use super::caches::Strategy;
use super::keys::{Keys, Read};
use super::value::Value;

pub(super) const LONGEST: Duration = Duration::from_secs(100 * 86_400);
const MAX_RUNS: u64 = 10_000;
const MAX_SPEED: u64 = 100;

/// What carries out a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Engine {
    Sockets,
    Sim,
    Netns,
}

const ENGINES: [(&str, Engine); 3] = [("sockets", Engine::Sockets), ("sim", Engine::Sim), ("netns", Engine::Netns)];

pub(crate) struct Run {
    pub(crate) engine: Engine,
    pub(crate) strategies: Vec<Strategy>,
    /// One of `strategies`.
    pub(crate) baseline: Strategy,
    pub(crate) rules: Vec<Rules>,
    pub(crate) runs: u32,
    /// Of the first run; each further one has the next number.
    pub(crate) seed: u64,
    /// Viewings that are due in this time are measured. What comes before is the warm-up.
    pub(crate) window: Range<Duration>,
    pub(crate) speed: Option<u32>,
}

/// The ABR rule of all the players of a run, or a mix, written with `+`.
pub(crate) struct Rules {
    pub(crate) label: String,
    pub(crate) mix: Mix,
}

impl Run {
    pub(super) fn read(keys: &Keys<'_>) -> Read<Self> {
        let run = keys.table("run");
        let engine = run.choice("engine", &ENGINES)?.unwrap_or(Engine::Sockets);
        let by_default = |names: &[&str]| names.iter().filter_map(|name| Strategy::read(name).ok()).collect();
        let mut strategies: Vec<Strategy> = run.list("policies")?.unwrap_or_else(|| by_default(&["lru", "lfu"]));
        let baseline = run.get("baseline")?.unwrap_or(strategies[0]);
        if !strategies.contains(&baseline) {
            strategies.insert(0, baseline);
        }
        let mut rules =
            keys.table("players").list("abr")?.unwrap_or_else(|| Rules::read("festive").into_iter().collect());
        keep_first(&mut strategies, |strategy| strategy.name().to_owned());
        keep_first(&mut rules, |rules| rules.label.clone());
        let warm_up = run.within("warm_up", Duration::ZERO..=LONGEST)?.unwrap_or(Duration::ZERO);
        let duration = run.within("duration", Duration::from_secs(1)..=LONGEST)?.unwrap_or(Duration::from_secs(600));
        Ok(Self {
            engine,
            strategies,
            baseline,
            rules,
            runs: run
                .within("runs", 1..=MAX_RUNS)?
                .map_or(if engine == Engine::Sim { 30 } else { 1 }, |runs| runs as u32),
            seed: run.get("seed")?.unwrap_or(1),
            window: warm_up..warm_up + duration,
            speed: run.within("speed", 1..=MAX_SPEED)?.map(|speed| speed as u32),
        })
    }
}

fn keep_first<T>(items: &mut Vec<T>, name: impl Fn(&T) -> String) {
    let mut seen = std::collections::HashSet::new();
    items.retain(|item| seen.insert(name(item)));
}

impl Engine {
    pub(crate) fn name(self) -> &'static str {
        ENGINES[self as usize].0
    }
}

impl Value for Rules {
    fn read(text: &str) -> Result<Self, String> {
        let mix = text.replace('+', ",").parse::<Mix>().map_err(|error| error.to_string())?;
        let label = match mix.rules() {
            [(only, _)] => only.label().to_owned(),
            _ => text.split([',', '+']).map(str::trim).collect::<Vec<_>>().join("+"),
        };
        Ok(Self { label, mix })
    }
}
