//! `[plan]`: the settings of the policies that plan.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_placement::planning::{Model, Tuning};

use super::keys::{Read, Table};
use super::topology::RATES;

const MAX_MODEL: ByteSize = ByteSize::mib(512);

pub(crate) struct Planning {
    pub(crate) tuning: Tuning,
    pub(crate) prefetch: Option<Bitrate>,
    /// Whether caches start full, with the placement for the known demand.
    pub(crate) preload: bool,
    /// Of the training of `predictive-ripple`, and the share of its steps that explore.
    pub(crate) episodes: u32,
    pub(crate) explore: f64,
}

impl Planning {
    /// `predictive-ripple` takes its first partition from the warm-up.
    pub(super) fn read(plan: &Table<'_>, warm_up: Duration) -> Read<Self> {
        let mut tuning = Tuning::default();
        tuning.round = plan.get("round")?.unwrap_or(tuning.round);
        tuning.half_life = plan.get("half_life")?.unwrap_or(tuning.half_life);
        tuning.strict = plan.get("strict")?.unwrap_or(tuning.strict);
        tuning.off_path = plan.get("off_path")?.unwrap_or(tuning.off_path);
        tuning.eta = plan.get("eta")?.unwrap_or(tuning.eta);
        tuning.filter = plan.get("filter")?.unwrap_or(tuning.filter);
        tuning.solver = plan.get("solver")?.unwrap_or(tuning.solver);
        tuning.time_limit = plan.get("time_limit")?.unwrap_or(tuning.time_limit);
        tuning.steps = plan.within("steps", 1..=1000u64)?.map_or(tuning.steps, |steps| steps as u32);
        tuning.sharing = plan.get("f")?.unwrap_or(tuning.sharing);
        tuning.epsilon = plan.get("epsilon")?.unwrap_or(tuning.epsilon);
        (tuning.origin_rate, tuning.peer_rate) = (plan.within("origin_rate", RATES)?, plan.within("peer_rate", RATES)?);
        tuning.explore = plan.get("explore")?.unwrap_or(0.3);
        tuning.check().map_err(|(key, range)| plan.error(key, format_args!("it must be {range}")))?;
        tuning.first_rounds = tuning.first_rounds.max(warm_up.div_duration_f64(tuning.round) as u32);
        if plan.has("model") {
            let text = riffle_net::file::read_text(&plan.path("model")?, MAX_MODEL)
                .map_err(|error| plan.error("model", error))?;
            tuning.model = Some(Arc::new(Model::from_json(&text).map_err(|cause| plan.error("model", cause))?));
        }
        let (explore, learns) = (tuning.explore, plan.get("learn")?.unwrap_or(false));
        tuning.explore = if learns { explore } else { 0.0 };
        let episodes = plan.within("episodes", 1..=100_000u64)?.map_or(300, |episodes| episodes as u32);
        Ok(Self {
            tuning,
            preload: plan.get("preload")?.unwrap_or(false),
            prefetch: plan.within("prefetch", RATES)?,
            episodes,
            explore,
        })
    }

    pub(crate) fn training_time(&self) -> Duration {
        self.tuning
            .round
            .mul_f64(f64::from(self.tuning.first_rounds) + f64::from(self.episodes + 1) * f64::from(self.tuning.steps))
    }
}
