//! A planner, the notes that wait for it, and its last plan.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use riffle_net::clock::Clock;
use riffle_net::signature::Signer;
use riffle_placement::Settings;
use riffle_placement::planning::{self, Fill, NodeId, Plan, Planner, Request};
use serde_json::{Value, json};

use crate::config::Config;
use crate::error::ProxyError;
use crate::per_thread::Queues;

/// While the planner is busy, this many notes of each thread wait for it. Further ones are dropped.
const MAX_NOTES: usize = 1 << 17;

pub(crate) struct Planning {
    pub(super) id: NodeId,
    planner: Arc<tokio::sync::Mutex<Planner>>,
    pub(super) notes: Queues<Note>,
    pub(super) plan: ArcSwap<Plan>,
    /// The rounds so far, and for each origin the planners above.
    pub(super) progress: Mutex<(u64, Vec<usize>)>,
    timed_fetches: AtomicU64,
    pub(super) signer: Option<Signer>,
    pub(super) clock: Clock,
}

pub(super) enum Note {
    Request(Request),
    Fill(Fill),
}

impl Planning {
    /// `None` if the policy does not plan.
    pub(crate) fn open(config: &Config, name: &str, mut settings: Settings) -> Result<Option<Self>, ProxyError> {
        // Names made of a port are often the same on different machines.
        let machine = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let id = NodeId::of(&if config.name.is_some() { name.to_owned() } else { format!("{name}@{}", machine()) });
        settings.tuning.model = config.plan.read_model()?;
        if settings.tuning.model.as_ref().is_some_and(|model| !model.knows(id)) {
            tracing::warn!("the model has no agent named {name}; this proxy starts with nothing learnt");
        }
        let uplinks = config.origins.iter().map(|origin| origin.link_rate).collect();
        let node = planning::Node::new(id, settings.capacity, uplinks, rand::random());
        let Some(planner) = config.cache.policy.planner(node, &settings, Duration::ZERO) else { return Ok(None) };
        let signer = config.plan.signer()?;
        if signer.is_none() {
            tracing::warn!("no secret is set, so this proxy plans alone; give its neighbours one RIFFLE_SECRET");
        }
        let (planner, clock) = (Arc::new(tokio::sync::Mutex::new(planner)), Clock::start(config.plan.speed));
        Ok(Some(Self {
            id,
            planner,
            notes: Queues::new(MAX_NOTES),
            plan: ArcSwap::default(),
            progress: Mutex::default(),
            timed_fetches: AtomicU64::new(0),
            signer,
            clock,
        }))
    }

    pub(super) fn note_request(&self, request: Request) {
        self.notes.push(Note::Request(request));
    }

    pub(super) fn note_fill(&self, fill: Fill) {
        self.timed_fetches.fetch_add(1, Ordering::Relaxed);
        self.notes.push(Note::Fill(Fill { elapsed: fill.elapsed * self.clock.speed(), ..fill }));
    }

    pub(crate) fn plan(&self) -> Arc<Plan> {
        self.plan.load_full()
    }

    /// For `status.json`.
    pub(crate) fn status(&self) -> Value {
        let (plan, (rounds, above)) = (self.plan(), self.progress.lock().clone());
        json!({
            "rounds": rounds,
            "planners_above": above,
            "segments": plan.segments.len(),
            "solver": plan.solver,
            "timed_fetches": self.timed_fetches.load(Ordering::Relaxed),
        })
    }

    /// Lets the planner work on a thread where it may take long.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Planner, Duration) -> T + Send + 'static,
    ) -> Option<T> {
        let (mut planner, clock) = (Arc::clone(&self.planner).lock_owned().await, self.clock);
        tokio::task::spawn_blocking(move || work(&mut planner, clock.now())).await.ok()
    }
}
