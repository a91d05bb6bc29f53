//! How popular each title is with all the viewers of a chain.
//!
//! An edge sees too few viewings to tell its fifth title from its twentieth, and those above it see only its misses. So
//! counts of viewings go up with the requests that are made anyway, and each title's share comes back down.

use std::time::Duration;

use riffle_dash::TitleId;

use super::recent::Recent;

pub(crate) const MAX_TITLES: usize = 20_000;
const HALF_LIFE: Duration = Duration::from_secs(3600);
/// The share from above counts for this many viewings of a proxy's own.
const WIDER_VIEWINGS: f64 = 1000.0;
/// The most titles in one report.
const MAX_ENTRIES: usize = 16;
const MAX_VIEWINGS: u32 = 10_000;

/// The viewings that have begun at a proxy or below it since it last said so.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Viewings(pub(super) Vec<(TitleId, u32)>);

/// The viewings of one origin's titles.
#[derive(Default)]
pub(super) struct Audience {
    all: Fading,
    titles: Recent<TitleId, Interest, MAX_TITLES>,
    unreported: Recent<TitleId, u32, MAX_TITLES>,
    /// Goes up whenever a count or a share from above changes, and with it the weights.
    revision: u64,
}

#[derive(Default)]
struct Interest {
    viewings: Fading,
    /// The title's share of the viewings according to the proxy above.
    wider_share: Option<f64>,
    /// The weight that the policy was last given.
    weight: Option<f64>,
    /// The revision and the time for which the weight was last worked out.
    weighed_at: Option<(u64, Duration)>,
}

/// A count that halves every [`HALF_LIFE`].
#[derive(Clone, Copy, Default)]
struct Fading {
    count: f64,
    at: Duration,
}

impl Viewings {
    /// The request header that carries them.
    pub const HEADER: &str = "riffle-viewings";

    /// The value of [`Self::HEADER`]: the version, and each title's id in hexadecimal with its count.
    pub fn to_header(&self) -> String {
        format!("v=1{}", self.0.iter().map(|(title, count)| format!(", {:x} {count}", title.0)).collect::<String>())
    }

    /// Reads the value of [`Self::HEADER`].
    pub fn from_header(value: &str) -> Option<Self> {
        let entry = |text: &str| {
            let (title, count) = text.trim().split_once(' ')?;
            Some((TitleId(u64::from_str_radix(title, 16).ok()?), count.parse::<u32>().ok()?.clamp(1, MAX_VIEWINGS)))
        };
        value.strip_prefix("v=1,")?.split(',').take(MAX_ENTRIES).map(entry).collect::<Option<_>>().map(Self)
    }
}

impl Audience {
    pub(super) fn count(&mut self, title: TitleId, viewings: u32, now: Duration) {
        self.revision += 1;
        self.all.add(viewings, now);
        self.titles.entry(title, Interest::default).viewings.add(viewings, now);
        let unreported = self.unreported.entry(title, || 0);
        *unreported = unreported.saturating_add(viewings).min(MAX_VIEWINGS);
    }

    /// Takes the unreported viewings, the latest title first, as the request that carries them is likely to be for it.
    pub(super) fn report(&mut self) -> Option<Viewings> {
        let entries = std::iter::from_fn(|| self.unreported.0.pop_back()).take(MAX_ENTRIES);
        Some(Viewings(entries.collect())).filter(|viewings| !viewings.0.is_empty())
    }

    pub(super) fn hear(&mut self, title: TitleId, wider_share: Option<f64>) {
        if let Some(interest) = self.titles.0.get_mut(&title) {
            self.revision += u64::from(interest.wider_share != wider_share);
            interest.wider_share = wider_share;
        }
    }

    /// A title's likely share of the viewings here, given the counts and the share from above.
    pub(super) fn likely_share(&self, title: TitleId, now: Duration) -> Option<f64> {
        self.titles.0.get(&title)?.shares(self.all, now).map(|(_, likely)| likely)
    }

    /// The factor by which the policy is to multiply a title's counts, if it differs from the last one returned.
    pub(super) fn new_weight(&mut self, title: TitleId, now: Duration) -> Option<f64> {
        let interest = self.titles.0.get_mut(&title)?;
        let weight = if interest.wider_share.is_none() {
            1.0
        } else if interest.weighed_at.replace((self.revision, now)) == Some((self.revision, now)) {
            return None;
        } else {
            let (counted, likely) = interest.shares(self.all, now)?;
            likely / counted
        };
        (interest.weight.replace(weight) != Some(weight)).then_some(weight)
    }
}

impl Interest {
    /// The title's share of `all` viewings: as counted here, and as is likely given the share from above.
    fn shares(&self, all: Fading, now: Duration) -> Option<(f64, f64)> {
        let all = all.at(now);
        let counted = Some(self.viewings.at(now) / all).filter(|share| share.is_normal())?.min(1.0);
        let wider = self.wider_share.unwrap_or(counted);
        Some((counted, (all * counted + WIDER_VIEWINGS * wider) / (all + WIDER_VIEWINGS)))
    }
}

impl Fading {
    fn at(self, now: Duration) -> f64 {
        self.count * (-now.saturating_sub(self.at).div_duration_f64(HALF_LIFE)).exp2()
    }

    fn add(&mut self, count: u32, now: Duration) {
        *self = Self { count: self.at(now) + f64::from(count), at: now };
    }
}
