//! `/status.json`.

use std::sync::atomic::Ordering;

use riffle_dash::Bitrate;
use serde_json::{Map, Value, json};

use super::state::Admin;
use crate::model::{Class, Outcome};

const MAX_BITRATES: usize = 256;

pub(super) fn json(admin: &Admin) -> Value {
    let (settings, holdings) = (admin.settings.load(), admin.store.holdings());
    let planned = admin.planning.as_ref().map(|planning| planning.plan().by_bitrate());
    let classes = Class::all().map(|class| {
        let requests =
            Outcome::ALL.map(|outcome| (outcome.name().to_owned(), admin.metrics.requests(class, outcome).into()));
        json!({
            "class": class.name(),
            "objects": holdings[class.index()].objects,
            "bytes": holdings[class.index()].bytes,
            "planned_bytes": planned.as_ref().map(|planned| bytes_of(class, planned)),
            "requests": Map::from_iter(requests),
        })
    });
    let bitrates =
        admin.store.media(MAX_BITRATES).into_iter().map(|(bitrate, bytes)| json!({"bps": bitrate, "bytes": bytes}));
    let upstreams = settings.routes.all().iter().flat_map(|route| route.upstreams.health());
    json!({
        "schema": 1,
        "name": settings.name,
        "policy": admin.cache.policy.name(),
        "pacer": admin.cache.policy.paces(),
        "capacity_bytes": admin.cache.capacity.0,
        "stored_bytes": holdings.iter().map(|held| held.bytes).sum::<u64>(),
        "sent_bytes": admin.metrics.sent_bytes(),
        "received_bytes": admin.metrics.received_bytes.get(),
        "titles": admin.titles.count(),
        "connections": admin.metrics.open_connections.load(Ordering::Relaxed),
        "plan": admin.planning.as_ref().map(|planning| planning.status()),
        "controller": admin.forecasts.as_ref().map(|forecasts| json!({"up": forecasts.is_controller_up()})),
        "classes": classes,
        "bitrates": bitrates.collect::<Vec<_>>(),
        "upstreams": upstreams.map(|(url, up)| json!({"url": url.as_str(), "up": up})).collect::<Vec<_>>(),
    })
}

fn bytes_of(class: Class, planned: &[(Bitrate, u64)]) -> u64 {
    let own = planned.iter().filter(|(bitrate, _)| Class::of_media(*bitrate) == class);
    own.fold(0, |sum, (_, bytes)| bytes.saturating_add(sum))
}
