//! `[access]`: the last mile, of which each viewer has one.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_net::trace::Trace;

use super::keys::{Read, Table};
use super::topology::{DELAYS, RATES};
use super::varying::Varying;

pub(crate) struct Access {
    /// The last miles' bandwidth traces, which the viewers take in turn.
    pub(crate) traces: Vec<Arc<Trace>>,
    /// The one-way delay. A trace's own latency is added to it.
    pub(crate) delay: Duration,
}

/// How the rate changes. The first three are the patterns of appendix A of Li's dissertation.
#[derive(Clone, Copy, Debug)]
enum Pattern {
    Constant,
    Outages,
    Swings,
    Varying(Varying),
}

const PATTERNS: [(&str, Pattern); 5] = [
    ("A", Pattern::Constant),
    ("B", Pattern::Outages),
    ("C", Pattern::Swings),
    ("fixed-line", Pattern::Varying(Varying::FIXED_LINE)),
    ("mobile", Pattern::Varying(Varying::MOBILE)),
];

impl Access {
    pub(super) fn read(access: &Table<'_>) -> Read<Self> {
        let traces = match access.one_of(&["rate", "trace"])? {
            Some("trace") => Trace::read_all(&access.path("trace")?).map_err(|error| access.error("trace", error))?,
            _ => match access.choice("pattern", &PATTERNS)? {
                Some(Pattern::Varying(model)) => model.traces(access)?,
                pattern => vec![periodic(access, pattern)?],
            },
        };
        let delay = access.within("delay", DELAYS)?.unwrap_or(Duration::from_millis(2));
        Ok(Self { traces: traces.into_iter().map(Arc::new).collect(), delay })
    }
}

fn periodic(access: &Table<'_>, pattern: Option<Pattern>) -> Read<Trace> {
    let rate = access.within("rate", RATES)?.unwrap_or(Bitrate(20_000_000));
    let Some(pattern) = pattern else { return Ok(Trace::constant(rate)) };
    let period = access.within("period", Duration::from_secs(1)..=Duration::from_secs(86_400))?;
    let half = period.map_or(20.0, |period| period.as_secs_f64() / 2.0);
    let low = access.within("low", RATES)?.unwrap_or(Bitrate(rate.0 / 5));
    let low = match pattern {
        Pattern::Outages => 0.0,
        Pattern::Swings => low.0 as f64,
        _ => return Ok(Trace::constant(rate)),
    };
    Trace::from_steps([(half, rate.0 as f64, 0.0), (half, low, 0.0)]).map_err(|cause| access.error("pattern", cause))
}
