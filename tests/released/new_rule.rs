//! An ABR rule of your own, set against two built-in ones in the simulator: `cargo run --release --example new_rule`.

use std::collections::VecDeque;
use std::error::Error;
use std::time::Duration;

use rand::Rng;
use riffle_lab::{Options, Source, Study};
use riffle_player::abr::{Choice, Download, Rule, RuleSpec, Situation};

const WINDOW: usize = 4;
const BUFFER: Duration = Duration::from_secs(30);

/// Takes the highest bitrate that the slowest of the last few downloads would have borne.
#[derive(Default)]
struct Pessimist {
    recent_kbps: VecDeque<f64>,
}

impl Rule for Pessimist {
    fn idle(&mut self, situation: &Situation<'_>, _: &mut dyn Rng) -> Duration {
        situation.until_room(BUFFER)
    }

    fn choose(&mut self, situation: &Situation<'_>) -> Choice {
        situation.fit(self.recent_kbps.iter().copied().reduce(f64::min).unwrap_or(0.0)).into()
    }

    fn on_complete(&mut self, _: &Situation<'_>, download: &Download) {
        self.recent_kbps.push_front(download.kbps());
        self.recent_kbps.truncate(WINDOW);
    }

    fn follows_downloads(&self) -> bool {
        false
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    RuleSpec::add("pessimist", || Box::new(Pessimist::default()))?;

    let settings = ["run.engine=sim", "run.runs=5", "run.policies=lru", "players.abr=[festive,bola,pessimist]"];
    let settings = settings.into_iter().map(str::parse).collect::<Result<Vec<_>, _>>()?;
    let study = Study::new(Source::open("demo")?, &settings, Options::default())?;
    print!("{}", study.run(&Default::default(), |_| {})?.to_json());
    Ok(())
}
