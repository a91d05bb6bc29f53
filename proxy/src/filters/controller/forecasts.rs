//! Telling players, by CMSD, the bandwidth that the controller forecasts for them.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use ipnet::IpNet;
use riffle_dash::cmcd::ServerHints;
use riffle_dash::{Bitrate, MediaKind};
use riffle_placement::sabr::Orders;

use crate::context::Context;
use crate::filters::phases::Filter;
use crate::model::Response;
use crate::titles::Titles;

pub(crate) struct Forecasts {
    /// `None` while the controller is down.
    groups: ArcSwapOption<Vec<Forecast>>,
    titles: Arc<Titles>,
}

/// The free bandwidth to one group of clients.
struct Forecast {
    networks: Vec<IpNet>,
    hit: Bitrate,
    miss: Bitrate,
}

impl Forecasts {
    pub(crate) fn new(titles: Arc<Titles>) -> Self {
        Self { groups: ArcSwapOption::default(), titles }
    }

    pub(crate) fn is_controller_up(&self) -> bool {
        self.groups.load().is_some()
    }

    /// `None` tells that the controller is down.
    pub(super) fn update(&self, orders: Option<&Orders>) {
        let rate = |kbps: u64| Bitrate(kbps.saturating_mul(1000));
        let groups = orders.map(|orders| {
            let groups = orders.outlooks.iter().map(|group| Forecast {
                networks: group.networks.iter().flat_map(|network| network.parse()).collect(),
                hit: rate(group.kbps),
                miss: rate(group.miss_kbps),
            });
            Arc::new(groups.collect())
        });
        self.groups.store(groups);
    }

    /// The forecast for a client's group, or for the nearest group.
    fn throughput(&self, client: IpAddr, is_hit: bool) -> Option<Bitrate> {
        let narrowest = |group: &&Forecast| {
            group.networks.iter().filter(|network| network.contains(&client)).map(IpNet::prefix_len).max()
        };
        let groups = self.groups.load();
        let group = groups.as_ref()?.iter().rev().max_by_key(narrowest)?;
        Some(if is_hit { group.hit } else { group.miss })
    }
}

impl Filter for Forecasts {
    fn on_response(&self, context: &Context, response: &mut Response) {
        let Some(&segment) = response.role().identity() else { return };
        let [top_video, top_audio] = self.titles.top_bitrates(segment.title);
        // Shaka heeds the last header of any track, so only a title's main track gets one.
        if segment.kind != MediaKind::Video && top_video.is_some() {
            return;
        }
        // A child's viewers are behind its link, whatever their addresses.
        let client = if context.below.is_some() { context.caller().peer } else { context.arrival.viewer };
        let throughput = self.throughput(client, response.cache.forwarded.is_none());
        response.hints.get_or_insert_default().throughput = throughput;
        let video = match throughput {
            // The forecast takes the client's own streams for load, so the client can have that much more.
            Some(free) => Some(Bitrate(free.0.saturating_add(segment.bitrate.0))),
            // Players keep the last limit until another comes, so it is lifted while the controller is down.
            None => top_video,
        };
        if let Some(video) = video {
            response.limit_bitrate(ServerHints::admitting(video, top_video.and(top_audio).unwrap_or_default()));
        }
    }
}
