//! Working with a controller: reporting to it, running its errands, and passing its word on to unmodified players.

mod errands;
mod reports;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use ipnet::IpNet;
use riffle_dash::cmcd::ServerHints;
use riffle_dash::mpd::Steering;
use riffle_dash::{Bitrate, MediaKind, SegmentIdentity};
use riffle_net::signature::Signer;
use riffle_placement::sabr::Orders;
use url::Url;

pub(crate) use self::reports::run;
use crate::{Config, ProxyError};

pub(crate) struct Assistance {
    url: Url,
    signer: Signer,
    /// The steering server's URL, if manifests are to name it.
    steering: Option<Url>,
    /// Each cache's name and URL. They stay while the controller is down, as players can fail over by them.
    pathways: ArcSwap<Vec<(Arc<str>, Arc<str>)>>,
    /// `None` while it is down.
    outlooks: ArcSwapOption<Vec<BandwidthForecast>>,
}

struct BandwidthForecast {
    networks: Vec<IpNet>,
    hit: Bitrate,
    miss: Bitrate,
}

impl Assistance {
    /// `None` if there is no controller.
    pub(crate) fn open(config: &Config) -> Result<Option<Self>, ProxyError> {
        let Some(url) = config.controller.url.clone() else { return Ok(None) };
        let public = config.controller.public_url.as_ref().unwrap_or(&url);
        let steering = config.controller.steer.then(|| under(public, "/v1/steering"));
        let (pathways, outlooks) = Default::default();
        Ok(config.plan.signer()?.map(|signer| Self { url, signer, steering, pathways, outlooks }))
    }

    pub(crate) fn is_up(&self) -> bool {
        self.outlooks.load().is_some()
    }

    pub(crate) fn is_pathway(&self, url: &Url) -> bool {
        self.pathways.load().iter().any(|(_, known)| **known == url.origin().ascii_serialization())
    }

    /// The manifest at `path` with content steering, if that is asked for and the pathways are known. `own` is this
    /// proxy's name.
    pub(crate) fn steer(&self, own: &str, path: &str, manifest: &[u8]) -> Option<Vec<u8>> {
        let (mut server, known) = (self.steering.clone()?, self.pathways.load());
        server.query_pairs_mut().append_pair("title", path).append_pair("via", own);
        let mut pathways: Vec<_> = known.iter().map(|(name, url)| (&**name, format!("{url}{path}"))).collect();
        pathways.sort_by_key(|(name, _)| !name.eq_ignore_ascii_case(own));
        Steering { server: server.as_str(), pathways: &pathways }.add_to(manifest)
    }

    /// The forecast for a client's group, or for the nearest group. It takes the client's own streams for load, so the
    /// most that the client can have is that much more. `top` has the title's highest bitrates of video and of audio.
    ///
    /// Shaka heeds the last header of any track, so only a title's main track gets one.
    pub(crate) fn hints(
        &self,
        client: IpAddr,
        segment: &SegmentIdentity,
        [top_video, top_audio]: [Option<Bitrate>; 2],
        is_hit: bool,
    ) -> Option<ServerHints> {
        if segment.kind != MediaKind::Video && top_video.is_some() {
            return None;
        }
        let audio = top_video.and(top_audio).unwrap_or_default();
        let outlooks = self.outlooks.load();
        let narrowest = |one: &&BandwidthForecast| {
            one.networks.iter().filter(|network| network.contains(&client)).map(IpNet::prefix_len).max()
        };
        let outlook = outlooks.iter().flat_map(|outlooks| outlooks.iter()).rev().max_by_key(narrowest);
        let mut hints = ServerHints::default();
        hints.throughput = outlook.map(|outlook| if is_hit { outlook.hit } else { outlook.miss });
        hints.max_bitrate = match hints.throughput {
            Some(free) => Some(Bitrate(free.0.saturating_add(segment.bitrate.0))),
            // Players keep the last limit until another comes, so it is lifted while the controller is down.
            None => top_video,
        };
        hints.max_bitrate = hints.max_bitrate.map(|video| ServerHints::admitting(video, audio));
        Some(hints)
    }

    /// Tells whether manifests that were steered earlier are out of date.
    fn take(&self, orders: &Orders) -> bool {
        let rate = |kbps: u64| Bitrate(kbps.saturating_mul(1000));
        let outlooks = orders.outlooks.iter().map(|one| BandwidthForecast {
            networks: one.networks.iter().flat_map(|network| network.parse()).collect(),
            hit: rate(one.kbps),
            miss: rate(one.miss_kbps),
        });
        self.outlooks.store(Some(Arc::new(outlooks.collect())));
        *self.pathways.swap(Arc::new(orders.pathways.clone())) != orders.pathways && self.steering.is_some()
    }
}

fn under(controller: &Url, path: &str) -> Url {
    let mut url = controller.clone();
    url.set_path(&format!("{}{path}", controller.path().trim_end_matches('/')));
    url
}
