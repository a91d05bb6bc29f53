//! Everything that a reload replaces.

use std::sync::Arc;

use arc_swap::ArcSwap;
use riffle_net::tls;
use riffle_placement::planning::NodeId;

use crate::config::Config;
use crate::error::ProxyError;
use crate::metrics::Metrics;
use crate::routing::Routes;
use crate::tls::Acceptor;
use crate::upstream::Server;

/// The settings in force. A request keeps those with which it began.
pub(crate) type Current = Arc<ArcSwap<Settings>>;

pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) name: String,
    /// The name as `Cache-Status` spells it.
    pub(crate) status_name: String,
    /// Marks this process in `CDN-Loop`. Names will not do: two proxies of a chain may share one.
    pub(crate) loop_token: String,
    pub(crate) routes: Routes,
    pub(crate) tls: Option<Acceptor>,
    pub(crate) admin_token: Option<String>,
    peers: Vec<(NodeId, Arc<Server>)>,
}

impl Settings {
    /// `port` is that of the first listener, after which a proxy without a name is called.
    pub(crate) fn new(config: Config, port: u16, metrics: &Arc<Metrics>) -> Result<Self, ProxyError> {
        config.validate().map_err(ProxyError::Config)?;
        let name = config.name.clone().unwrap_or_else(|| format!("riffle-{port}"));
        let is_token = name.starts_with(|c: char| c.is_ascii_alphabetic());
        let tls = config.tls.as_ref().map(|tls| tls::server_config(&tls.certificate, &tls.key)).transpose()?;
        let peers = config.peers.iter().map(|peer| (NodeId::of(&peer.name), Arc::new(Server::new(peer.url.clone()))));
        Ok(Self {
            status_name: if is_token { name.clone() } else { format!("\"{name}\"") },
            loop_token: format!("riffle-{:016x}", rand::random::<u64>()),
            routes: Routes::new(&config, metrics)?,
            peers: peers.collect(),
            tls: tls.map(Acceptor::new),
            admin_token: config.admin.read_token()?,
            name,
            config,
        })
    }

    pub(crate) fn peer(&self, id: NodeId) -> Option<&Arc<Server>> {
        self.peers.iter().find(|(own, _)| *own == id).map(|(_, server)| server)
    }
}
