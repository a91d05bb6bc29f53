//! Players that watch what they are told, when they are told.

use std::sync::Arc;

use riffle_net::clock::Clock;
use riffle_net::link::Link;
use tokio_util::sync::CancellationToken;

use crate::event::{Ending, Record, ViewingId};
use crate::http::{Agent, Commons, watch};
use crate::{HttpSettings, Viewer};

/// What the players of one run share.
pub struct Audience(Arc<Commons>);

/// One player, with its connections and cookies.
pub struct PlayerSession(Agent);

impl Audience {
    /// An audience of this many `players`, whose events go to `sink`.
    pub fn new(http: HttpSettings, players: u32, clock: Clock, sink: impl Fn(Record) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Commons::new(http, players, clock, Box::new(sink))))
    }

    /// The player with this number, behind a link of its own if one is given.
    pub fn seat(&self, player: u32, link: Option<Link>) -> PlayerSession {
        PlayerSession(Agent::new(Arc::clone(&self.0), ViewingId { player, ..ViewingId::default() }, link))
    }

    /// Stops the clock for the viewings that are about to be cancelled, so that none stalls while the others end.
    pub fn close(self) {
        self.0.stopped_at.get_or_init(|| self.0.clock.now());
    }
}

impl PlayerSession {
    /// The id of the viewing that this player will play next.
    pub fn id(&self) -> ViewingId {
        self.0.id
    }

    /// Plays one title until it ends, fails or is stopped.
    pub async fn watch(&mut self, viewer: Viewer<'_>, stop: &CancellationToken) -> Ending {
        self.0.home = Some(viewer.url.origin());
        let ending = watch(&self.0, viewer, stop).await;
        self.0.id.viewing += 1;
        ending
    }
}
