//! The time by a live stream's own clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::DATE;
use parking_lot::Mutex;
use riffle_dash::{ByteSize, ClockSource, Live, mpd};
use riffle_net::fields;
use tokio::sync::OnceCell;

use super::Agent;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_SERVERS: usize = 256;
/// A clock that was read in whole seconds, or from a manifest that a cache held, is believed only if it differs from
/// ours by more than this.
const COARSE_ERROR: f64 = 1.5;

/// Seconds by which each time server is ahead of this machine. A swarm asks each once: it is often somebody else's.
#[derive(Default)]
pub(super) struct WallClocks(Mutex<HashMap<String, Arc<OnceCell<Option<f64>>>>>);

/// Seconds from the player's clock to the live edge. Without a source that answers, this machine's time is used.
pub(super) async fn edge_offset(agent: &Agent, live: &Live) -> f64 {
    let mut skew = None;
    for source in &live.clocks {
        skew = match source {
            ClockSource::Direct(time) => Some(coarse(since_epoch(*time) - since_epoch(SystemTime::now()))),
            ClockSource::Body(url) => ask_once(agent, url, false).await,
            ClockSource::Header(url) => ask_once(agent, url, true).await,
            _ => None,
        };
        if skew.is_some() {
            break;
        }
    }
    since_epoch(SystemTime::now()) + skew.unwrap_or(0.0)
        - since_epoch(live.availability_start)
        - agent.now().as_secs_f64()
}

async fn ask_once(agent: &Agent, url: &str, in_header: bool) -> Option<f64> {
    let known = {
        let mut servers = agent.commons.wall_clocks.0.lock();
        if servers.len() > MAX_SERVERS {
            servers.clear();
        }
        Arc::clone(servers.entry(url.to_owned()).or_default())
    };
    let ask = async {
        let skew = tokio::time::timeout(TIMEOUT, ask(agent, url, in_header)).await.ok().flatten();
        if skew.is_none() {
            tracing::warn!("the manifest's time server {url:?} gave no time");
        }
        skew
    };
    *known.get_or_init(|| ask).await
}

async fn ask(agent: &Agent, url: &str, in_header: bool) -> Option<f64> {
    let mut reply = agent.open(url, None, None).await.ok()?;
    // Taking the answer as new errs towards an early edge, which is the safe side.
    let ours = since_epoch(SystemTime::now());
    if in_header {
        return Some(coarse(since_epoch(fields::date(&reply.headers, DATE)?) - ours));
    }
    let body = reply.whole(ByteSize::kib(1)).await.ok()?;
    let text = str::from_utf8(&body).ok()?;
    let skew = since_epoch(mpd::parse_date(text)?) - ours;
    Some(if text.contains('.') { skew } else { coarse(skew) })
}

fn coarse(skew: f64) -> f64 {
    if skew.abs() > COARSE_ERROR { skew } else { 0.0 }
}

fn since_epoch(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or_else(|before| -before.duration().as_secs_f64(), |after| after.as_secs_f64())
}
