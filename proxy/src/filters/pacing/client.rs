//! Who asks: a viewer, a proxy of ours, or something that is not to be slowed.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use riffle_dash::cmcd::Reported;

use crate::context::Context;
use crate::model::Field;

/// How the user agents of tools that download, and do not adapt, begin.
const DOWNLOADERS: [&str; 8] = ["curl/", "Wget", "Lavf/", "aria2/", "yt-dlp", "python-", "Python-", "Go-http-client/"];

pub(super) enum Client {
    /// With a name that tells it from the other viewers.
    Viewer(u64),
    Proxy,
    Other,
}

impl Client {
    pub(super) fn of(context: &Context) -> Self {
        if context.below.is_some() {
            return Self::Proxy;
        }
        let agent = context.text(Field::UserAgent).unwrap_or_default();
        // What a foreign cache fetches, it fetches for many.
        if context.has(Field::Via) || DOWNLOADERS.iter().any(|name| agent.starts_with(name)) {
            return Self::Other;
        }
        let cmcd = context.cmcd().unwrap_or_default();
        let session = Reported::new(&cmcd).raw("sid");
        Self::Viewer(FixedState::default().hash_one((context.arrival.viewer, agent, session)))
    }
}
