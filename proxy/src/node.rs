//! The state of one running proxy.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::ArcSwap;
use riffle_net::clock::Clock;
use riffle_net::tls;
use tokio_rustls::TlsAcceptor;

use crate::ProxyError;
use crate::admin::{AccessLog, Metrics};
use crate::assistance::Assistance;
use crate::cache::{self, Compressor, Fills, Slicing};
use crate::config::Config;
use crate::guidance::Guiding;
use crate::planning::Planning;
use crate::store::Store;
use crate::titles::Titles;
use crate::upstream::{Peers, Routes};

pub(crate) struct Node {
    pub(crate) settings: ArcSwap<Settings>,
    pub(crate) store: Arc<Store>,
    pub(crate) titles: Titles,
    pub(crate) fills: Fills,
    pub(crate) slicing: Slicing,
    pub(crate) compressor: Compressor,
    pub(crate) planning: Option<Planning>,
    pub(crate) assistance: Option<Assistance>,
    pub(crate) guidance: Option<Guiding>,
    pub(crate) metrics: Metrics,
    pub(crate) access_log: AccessLog,
    pub(crate) connections: AtomicUsize,
    /// Marks this process in `CDN-Loop`. Names will not do: two proxies of a chain may share one.
    pub(crate) loop_token: String,
    /// The configuration at start-up, whose listeners and store stay in force.
    pub(crate) initial: Config,
    port: u16,
}

/// Everything that a reload replaces.
pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) name: String,
    /// The name as `Cache-Status` spells it.
    pub(crate) status_name: String,
    pub(crate) routes: Routes,
    pub(crate) peers: Peers,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) admin_token: Option<String>,
}

impl Node {
    pub(crate) async fn open(config: Config, port: u16) -> Result<Arc<Self>, ProxyError> {
        let settings = Settings::new(config.clone(), port)?;
        let access_log = AccessLog::default();
        access_log.open(config.access_log.as_deref())?;
        let node = Arc::new(Self {
            planning: Planning::open(&config, &settings.name, config.policy_settings())?,
            assistance: Assistance::open(&config)?,
            guidance: Guiding::open(&config),
            settings: ArcSwap::from_pointee(settings),
            store: Store::open(&config.cache, &config.policy_settings(), Clock::start(config.plan.speed))
                .map_err(ProxyError::Store)?,
            titles: Titles::new(&config.limits),
            fills: Fills::default(),
            slicing: Slicing::default(),
            compressor: Compressor::default(),
            metrics: Metrics::default(),
            access_log,
            connections: AtomicUsize::new(0),
            loop_token: format!("riffle-{:016x}", rand::random::<u64>()),
            initial: config,
            port,
        });
        cache::relearn_stored(&node).await;
        Ok(node)
    }

    pub(crate) fn reload(&self, mut config: Config) -> Result<Vec<&'static str>, ProxyError> {
        config.validate().map_err(ProxyError::Config)?;
        let postponed = config.needing_restart(&self.initial);
        // The listeners stay as they are, and so must what protects them.
        config.admin.listen = self.initial.admin.listen;
        config.tls = config.tls.or_else(|| self.settings.load().config.tls.clone());
        let settings = Settings::new(config, self.port)?;
        self.access_log.open(settings.config.access_log.as_deref())?;
        self.settings.store(Arc::new(settings));
        Ok(postponed)
    }
}

impl Settings {
    pub(crate) fn new(config: Config, port: u16) -> Result<Self, ProxyError> {
        config.validate().map_err(ProxyError::Config)?;
        let name = config.name.clone().unwrap_or_else(|| format!("riffle-{port}"));
        let is_token = name.starts_with(|c: char| c.is_ascii_alphabetic());
        let tls = config.tls.as_ref().map(|tls| tls::server_config(&tls.certificate, &tls.key)).transpose()?;
        Ok(Self {
            status_name: if is_token { name.clone() } else { format!("\"{name}\"") },
            routes: Routes::new(&config)?,
            peers: Peers::new(&config.peers),
            tls: tls.map(TlsAcceptor::from),
            admin_token: config.admin.read_token()?,
            name,
            config,
        })
    }
}
