//! `[assist]`: the controller that goes with the `sabr` policies, and whom it helps.

use std::time::Duration;

use riffle_controller::Config;
use riffle_controller::config::MAX_CACHES;
use riffle_dash::Bitrate;
use url::Url;

use super::keys::{Read, Table};
use super::network::{Network, Routes};
use super::run::LONGEST;
use super::topology::{self, RATES};

pub(crate) struct Assist {
    /// The routers that report to the controller, in the order of its configuration. `groups` has those whose viewers
    /// ask it for advice.
    pub(crate) caches: Vec<usize>,
    pub(crate) groups: Vec<usize>,
    /// For how long, in each viewing, a player asks for advice.
    pub(crate) lasts: Option<Duration>,
    /// The controller's configuration. Its links are the scenario's, in the same order. The caches' URLs in it are not
    /// used, as each viewer is given its own.
    pub(crate) config: Config,
}

impl Assist {
    /// Reads `[assist]`. The keys are checked even if no controller `is_needed`, and the result is then `None`.
    pub(super) fn read(assist: &Table<'_>, network: &Network, is_needed: bool) -> Read<Option<Self>> {
        let chosen = |key, what: &str, suits: &dyn Fn(usize) -> bool| {
            let mut nodes = topology::routers(assist, key, network)?
                .unwrap_or_else(|| network.routers().filter(|node| suits(*node)).collect());
            if let Some(node) = nodes.iter().find(|node| !suits(**node)) {
                return Err(assist.error(key, format_args!("{} has no {what}", network.nodes[*node].name)));
            }
            nodes.sort_by_key(|node| (network.nodes[*node].name.len(), &network.nodes[*node].name));
            nodes.dedup();
            Ok(nodes)
        };
        let caches = chosen("caches", "cache", &|node| network.nodes[node].capacity.0 > 0)?;
        let groups = chosen("groups", "viewers", &|node| network.nodes[node].viewers > 0)?;
        let lasts = assist.within("for", Duration::from_secs(1)..=LONGEST)?;
        let (high_from, window): (Option<Bitrate>, _) =
            (assist.within("high_from", RATES)?, assist.within("window", 1..=120u64)?);
        if !is_needed {
            return Ok(None);
        }
        if !(1..=MAX_CACHES).contains(&caches.len()) {
            return Err(assist
                .error("caches", format_args!("a controller takes 1 to {MAX_CACHES} caches, not {}", caches.len())));
        }
        let mut config = controller_config(network, &caches, &groups);
        config.high_from = high_from.unwrap_or(config.high_from);
        config.window = window.map_or(config.window, |samples| samples as usize);
        riffle_controller::Network::new(&config).map_err(|cause| assist.error("groups", cause))?;
        Ok(Some(Self { caches, groups, lasts, config }))
    }

    /// Whether a cache is the first that a router's requests meet anyway, whatever their origin.
    pub(crate) fn is_first(network: &Network, routes: &Routes, router: usize, cache: usize) -> bool {
        (0..network.origins).all(|origin| {
            let mut climb = [router].into_iter().chain(routes.climb(origin, router).map(|hop| hop.from));
            climb.find(|node| network.nodes[*node].capacity.0 > 0) == Some(cache)
        })
    }
}

fn controller_config(network: &Network, caches: &[usize], groups: &[usize]) -> Config {
    let name = |node: usize| &*network.nodes[node].name;
    let unused_url = Url::parse("http://127.0.0.1:0").expect("the URL is valid");
    let mut config = Config::default();
    (0..network.origins).for_each(|node| config.add_origin(name(node)));
    caches.iter().for_each(|node| config.add_cache(name(*node), unused_url.clone()));
    groups.iter().for_each(|node| config.add_group(name(*node)));
    network.links.iter().for_each(|link| config.add_link(link.ends.map(name), link.rate, link.delay));
    config
}
