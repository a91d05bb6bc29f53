//! The caches among which a controller steers players (ETSI TS 103 998). Without a controller there are none.

use std::sync::Arc;

use arc_swap::ArcSwap;
use riffle_dash::mpd::Steering;
use url::Url;

use crate::config::Config;

/// A cache's name, and the URL by which players reach it.
pub(super) type Pathway = (Arc<str>, Arc<str>);

pub(crate) struct Pathways {
    /// The steering server's URL, if manifests are to name it.
    server: Option<Url>,
    /// They stay while the controller is down, as players can fail over by them.
    known: ArcSwap<Vec<Pathway>>,
}

impl Pathways {
    pub(crate) fn new(config: &Config) -> Self {
        let controller = &config.controller;
        let server = match &controller.url {
            Some(url) if controller.steer => Some(under(controller.public_url.as_ref().unwrap_or(url), "/v1/steering")),
            _ => None,
        };
        Self { server, known: ArcSwap::default() }
    }

    pub(super) fn include(&self, url: &Url) -> bool {
        self.known.load().iter().any(|(_, known)| **known == url.origin().ascii_serialization())
    }

    /// The manifest at `path` with content steering, if that is asked for and the pathways are known. `own` is this
    /// proxy's name.
    pub(super) fn steer(&self, own: &str, path: &str, manifest: &[u8]) -> Option<Vec<u8>> {
        let mut server = self.server.clone()?;
        server.query_pairs_mut().append_pair("title", path).append_pair("via", own);
        let known = self.known.load();
        let mut pathways: Vec<_> = known.iter().map(|(name, url)| (&**name, format!("{url}{path}"))).collect();
        pathways.sort_by_key(|(name, _)| !name.eq_ignore_ascii_case(own));
        Steering { server: server.as_str(), pathways: &pathways }.add_to(manifest)
    }

    /// Tells whether the manifests that were steered earlier are out of date.
    pub(super) fn replace(&self, pathways: &[Pathway]) -> bool {
        **self.known.swap(Arc::new(pathways.to_vec())) != *pathways && self.server.is_some()
    }
}

/// A path of the controller's, which may itself be mounted under a path.
pub(super) fn under(controller: &Url, path: &str) -> Url {
    let mut url = controller.clone();
    url.set_path(&format!("{}{path}", controller.path().trim_end_matches('/')));
    url
}
