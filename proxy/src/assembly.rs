//! Putting a proxy together. This is the one place that sees all its parts; each part gets those that it uses.

use std::sync::Arc;

use arc_swap::ArcSwap;
use riffle_net::clock::Clock;

use crate::admin::Admin;
use crate::config::Config;
use crate::error::ProxyError;
use crate::filters::{
    AccessLog, Cmsd, Counting, Filters, HandDown, Learner, Manifests, Pacing, Pathways, Planning, PlanningFilter,
    Redirects, Reporter, Rounds, Subrequests,
};
use crate::listener::Frontend;
use crate::metrics::Metrics;
use crate::pipeline::Pipeline;
use crate::settings::{Current, Settings};
use crate::store::Store;
use crate::titles::Titles;

pub(crate) struct Assembly {
    pub(crate) frontend: Arc<Frontend>,
    pub(crate) admin: Arc<Admin>,
    pub(crate) configurator: Arc<Configurator>,
    /// The planner's task, if the policy plans.
    pub(crate) rounds: Option<Rounds>,
    /// The task that talks to the controller, if there is one.
    pub(crate) reporter: Option<Reporter>,
}

/// What a reload acts on.
pub(crate) struct Configurator {
    pub(crate) access_log: Arc<AccessLog>,
    settings: Current,
    metrics: Arc<Metrics>,
    /// The configuration at start-up, whose listeners and store stay in force.
    initial: Config,
    port: u16,
}

impl Assembly {
    /// `port` is that of the first listener.
    pub(crate) async fn new(config: Config, port: u16) -> Result<Self, ProxyError> {
        let metrics = Arc::new(Metrics::default());
        let settings: Current = Arc::new(ArcSwap::from_pointee(Settings::new(config.clone(), port, &metrics)?));
        let access_log = Arc::new(AccessLog::new(metrics.clone()));
        access_log.open(config.access_log.as_deref())?;
        let planning = Planning::open(&config, &settings.load().name, config.policy_settings())?.map(Arc::new);
        let store = Store::open(&config.cache, &config.policy_settings(), Clock::start(config.plan.speed))
            .map_err(ProxyError::Store)?;
        let titles = Arc::new(Titles::new(&config.limits));
        let pathways = Arc::new(Pathways::new(&config));
        let subrequests = Arc::new(Subrequests::new(settings.clone(), store.clone(), titles.clone(), pathways.clone()));
        let pacing = Pacing::open(&config, &store, &titles, &subrequests, &metrics);
        let reporter = Reporter::open(&config, &store, &titles, &pathways, &subrequests, &metrics)?;
        let forecasts = reporter.as_ref().map(|reporter| reporter.forecasts.clone());
        let learner = Arc::new(Learner {
            settings: settings.clone(),
            store: store.clone(),
            titles: titles.clone(),
            metrics: metrics.clone(),
            pathways,
            shares_names: planning.is_some() || pacing.is_some(),
        });
        learner.relearn_stored().await;

        // A feature that is not configured is not in the list, and so costs nothing.
        let mut filters = Filters::default();
        filters.add(Arc::new(Redirects));
        filters.add(Arc::new(Manifests::new(learner)));
        if config.cache.policy.moves_copies() {
            filters.add(Arc::new(HandDown(store.clone())));
        }
        if let Some(planning) = planning.clone() {
            filters.add(Arc::new(PlanningFilter {
                planning,
                store: store.clone(),
                peer_timeout: config.plan.peer_timeout,
            }));
        }
        let has_hints = pacing.is_some() || forecasts.is_some();
        if let Some(pacing) = pacing {
            filters.add(Arc::new(pacing));
        }
        if let Some(forecasts) = forecasts.clone() {
            filters.add(forecasts);
        }
        if has_hints {
            filters.add(Arc::new(Cmsd));
        }
        filters.add(Arc::new(Counting(metrics.clone())));
        // A reload can turn the log on, so it is always there.
        filters.add(access_log.clone());

        let room = config.cache.policy.room_in(config.cache.policy_capacity());
        let pipeline = Arc::new(Pipeline::new(filters, store.clone(), titles.clone(), metrics.clone(), room));
        subrequests.send_through(Arc::<Pipeline>::downgrade(&pipeline));
        let frontend = Frontend {
            pipeline,
            settings: settings.clone(),
            memory: store.memory.clone(),
            metrics: metrics.clone(),
            measures_round_trips: forecasts.is_some(),
        };
        let rounds = planning.clone().map(|planning| Rounds {
            planning,
            config: config.plan.clone(),
            settings: settings.clone(),
            store: store.clone(),
            titles: titles.clone(),
            subrequests,
        });
        let cache = config.cache.clone();
        let admin =
            Admin { settings: settings.clone(), cache, store, titles, metrics: metrics.clone(), planning, forecasts };
        let configurator = Configurator { access_log, settings, metrics, initial: config, port };
        Ok(Self { frontend: frontend.into(), admin: admin.into(), configurator: configurator.into(), rounds, reporter })
    }
}

impl Configurator {
    /// Returns the names of the settings that differ but need a restart.
    pub(crate) fn reload(&self, mut config: Config) -> Result<Vec<&'static str>, ProxyError> {
        config.validate().map_err(ProxyError::Config)?;
        let postponed = config.needing_restart(&self.initial);
        let current = self.settings.load_full();
        // The listeners stay as they are, and so must what protects them.
        config.admin.listen = self.initial.admin.listen;
        config.tls = config.tls.or_else(|| current.config.tls.clone());
        let mut settings = Settings::new(config, self.port, &self.metrics)?;
        settings.loop_token.clone_from(&current.loop_token);
        self.access_log.open(settings.config.access_log.as_deref())?;
        self.settings.store(Arc::new(settings));
        Ok(postponed)
    }
}
