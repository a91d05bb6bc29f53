//! The routes that only read. They need no secret.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::str::FromStr;

use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};
use riffle_dash::TitleId;
use riffle_net::server::plain;
use serde_json::json;

use super::response::{Refusal, bad_request, json, unknown};
use crate::controller::{Controller, Question};
use crate::shared::Shared;

const USUAL_COUNT: usize = 5;
const MAX_COUNT: usize = 64;
const MAX_PARAMETERS: usize = 32;

type Read = fn(&Shared, &Parts) -> Result<Response<Bytes>, Refusal>;

pub(super) fn route(path: &str) -> Option<Read> {
    match path {
        "/v1/advice" => Some(advice),
        "/v1/steering" => Some(steering),
        "/v1/status" => Some(status),
        "/health" => Some(|_, _| Ok(plain(StatusCode::OK, "ok"))),
        _ => None,
    }
}

fn advice(shared: &Shared, request: &Parts) -> Result<Response<Bytes>, Refusal> {
    let (query, controller) = (Query::of(request), shared.controller.read());
    let question = Question {
        title: query.title(shared, &controller).ok_or_else(|| bad_request("give title, the path of a manifest"))?,
        period: query.number("period")?.unwrap_or(0),
        from: query.number("from")?.unwrap_or(1),
        count: query.number("count")?.unwrap_or(USUAL_COUNT),
    };
    if !(1..=MAX_COUNT).contains(&question.count) {
        return Err(bad_request(format_args!("count must be from 1 to {MAX_COUNT}")));
    }
    let advice = controller.advise(query.group(&controller, request)?, question, shared.clock.now());
    drop(controller);
    Ok(json(&advice))
}

fn steering(shared: &Shared, request: &Parts) -> Result<Response<Bytes>, Refusal> {
    let (query, controller) = (Query::of(request), shared.controller.read());
    // A player lists the pathways that it has used since it last asked, the latest last.
    let used = query.text("_DASH_pathway").and_then(|list| list.trim_matches('"').rsplit(',').next());
    let (group, current) = (query.group(&controller, request)?, used.or(query.text("via")));
    let pathways = controller.pathways(group, query.title(shared, &controller), current, shared.clock.now());
    Ok(json(&json!({"VERSION": 1, "TTL": controller.config.steering_ttl.as_secs(), "PATHWAY-PRIORITY": pathways})))
}

fn status(shared: &Shared, _: &Parts) -> Result<Response<Bytes>, Refusal> {
    let (controller, now) = (&*shared.controller.read(), shared.clock.now());
    let Controller { config, network, gauges, caches, groups, map, .. } = controller;
    let kbps = |bps: &f64| (bps / 1e3).round() as u64;
    let name = |hop: usize| &config.links[hop / 2].between[hop % 2];
    let links = gauges.iter().enumerate().map(|(hop, gauge)| {
        let (rate, samples) = (network.rate(hop).0 / 1000, gauge.samples.iter().map(kbps).collect::<Vec<_>>());
        json!({"from": name(hop), "to": name(hop ^ 1), "rate_kbps": rate, "samples_kbps": samples, "forecast_kbps": kbps(&gauge.load)})
    });
    let groups = groups.iter().zip(&network.groups).map(|(group, node)| {
        let prospects = group.prospects.iter().map(|one| {
            let mut path: Vec<_> = network.hops(one.cache, *node).into_iter().flatten().map(name).collect();
            path.reverse();
            json!({"name": caches[one.cache].name, "kbps": one.kbps, "miss_kbps": one.miss_kbps, "path": path})
        });
        json!({"name": group.name, "caches": prospects.collect::<Vec<_>>()})
    });
    let caches = caches.iter().enumerate().map(|(place, cache)| {
        let (up, segments) = (controller.is_up(place, now), map.all.by_cache[place]);
        json!({"name": cache.name, "url": cache.url, "up": up, "drained": cache.drained, "segments": segments})
    });
    let switches = config.switches.iter().zip(&shared.sessions);
    let switches = switches.map(|(switch, session)| json!({"name": switch.name, "up": !session.read().is_cancelled()}));
    Ok(json(&json!({
        "schema": 1,
        "segments": map.all.segments,
        "caches": caches.collect::<Vec<_>>(),
        "groups": groups.collect::<Vec<_>>(),
        "links": links.collect::<Vec<_>>(),
        "switches": switches.collect::<Vec<_>>(),
    })))
}

struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Query<'a> {
    fn of(request: &'a Parts) -> Self {
        Self(
            url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
                .take(MAX_PARAMETERS)
                .collect(),
        )
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().rfind(|(own, _)| own == name).map(|(_, value)| &**value)
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Refusal> {
        self.text(name)
            .map(str::parse)
            .transpose()
            .map_err(|_| bad_request(format_args!("{name} must be a whole number")))
    }

    /// Only a title that some cache has segments of is passed on, so a reader cannot have the caches fetch anything else.
    fn title(&self, shared: &Shared, controller: &Controller) -> Option<TitleId> {
        let path = self.text("title")?;
        let title = TitleId::of(path);
        if controller.map.knows(title) {
            shared.watched.lock().note(title, path);
        }
        Some(title)
    }

    fn group(&self, controller: &Controller, request: &Parts) -> Result<usize, Refusal> {
        let Some(name) = self.text("group") else {
            let client = request.extensions.get::<SocketAddr>().expect("the server gives the client's address");
            return Ok(controller.group_of(client.ip().to_canonical(), self.text("via")));
        };
        controller
            .groups
            .iter()
            .position(|group| group.name.eq_ignore_ascii_case(name))
            .ok_or_else(|| unknown("group", name))
    }
}
