//! Who asks: a viewer, a proxy of ours, or something that is not to be slowed.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use http::header::{USER_AGENT, VIA};
use riffle_dash::cmcd::Reported;
use riffle_net::fields;

use crate::cache::Ask;

/// How the user agents of tools that download, and do not adapt, begin.
const DOWNLOADERS: [&str; 8] = ["curl/", "Wget", "Lavf/", "aria2/", "yt-dlp", "python-", "Python-", "Go-http-client/"];

pub(super) enum Client {
    /// With a name that tells it from the other viewers.
    Viewer(u64),
    Proxy,
    Other,
}

impl Client {
    pub(super) fn of(ask: &Ask) -> Self {
        if ask.below.is_some() {
            return Self::Proxy;
        }
        let agent = fields::text(&ask.headers, USER_AGENT).unwrap_or_default();
        // What a foreign cache fetches, it fetches for many.
        if ask.headers.contains_key(VIA) || DOWNLOADERS.iter().any(|name| agent.starts_with(name)) {
            return Self::Other;
        }
        let cmcd = ask.cmcd().unwrap_or_default();
        let session = Reported::new(&cmcd).raw("sid");
        Self::Viewer(FixedState::default().hash_one((ask.viewer, agent, session)))
    }
}
