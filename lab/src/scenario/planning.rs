//! `[plan]`: the settings of the policies that plan. The table is the proxy's, with a few keys for the lab alone.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_placement::planning::{Model, Tuning};
use riffle_proxy::config::Plan;

use super::keys::{Read, Table, proxy_plan_keys};
use super::topology::RATES;

const MAX_MODEL: ByteSize = ByteSize::mib(512);
const EXPLORE: f64 = 0.3;

pub(crate) struct Planning {
    /// The table for real proxies.
    pub(crate) plan: Plan,
    /// The settings for simulated planners.
    pub(crate) tuning: Tuning,
    pub(crate) prefetch: Option<Bitrate>,
    /// Whether caches start full, with the placement for the known demand.
    pub(crate) preload: bool,
    /// The episodes in the training of `predictive-ripple`.
    pub(crate) episodes: u32,
    /// The share of the training's steps that explore.
    pub(crate) explore: f64,
}

impl Planning {
    /// `predictive-ripple` takes its first partition from the warm-up.
    pub(super) fn read(table: &Table<'_>, warm_up: Duration) -> Read<Self> {
        for key in ["origin_rate", "peer_rate", "prefetch"] {
            table.within(key, RATES)?;
        }
        let mut plan: Plan = table.deserialize(proxy_plan_keys())?;
        let explore = *plan.explore.get_or_insert(EXPLORE);
        plan.tuning().check().map_err(|(key, range)| table.error(key, format_args!("it must be {range}")))?;
        if !table.get("learn")?.unwrap_or(false) {
            plan.explore = Some(0.0);
        }
        let mut tuning = plan.tuning();
        tuning.first_rounds = tuning.first_rounds.max(warm_up.div_duration_f64(tuning.round) as u32);
        if table.has("model") {
            let text = riffle_net::file::read_text(&table.path("model")?, MAX_MODEL)
                .map_err(|error| table.error("model", error))?;
            tuning.model = Some(Arc::new(Model::from_json(&text).map_err(|cause| table.error("model", cause))?));
        }
        Ok(Self {
            tuning,
            prefetch: plan.prefetch,
            preload: table.get("preload")?.unwrap_or(false),
            episodes: table.within("episodes", 1..=100_000u64)?.map_or(300, |episodes| episodes as u32),
            explore,
            plan,
        })
    }

    pub(crate) fn training_time(&self) -> Duration {
        let Tuning { round, first_rounds, steps, .. } = self.tuning;
        round.mul_f64(f64::from(first_rounds) + f64::from(self.episodes + 1) * f64::from(steps))
    }
}
