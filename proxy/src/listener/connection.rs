//! What the requests of one connection share, and their way into the pipeline.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use crate::config::Limits;
use crate::context::{Arrival, Caller};
use crate::metrics::Metrics;
use crate::model::{Request, RequestBody, Response};
use crate::pipeline::{Pipeline, Receipt};
use crate::settings::Current;
use crate::store::Memory;

/// What all connections share.
pub(crate) struct Frontend {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) settings: Current,
    /// Where bodies lie, so that they can be sent from there without a copy.
    pub(crate) memory: Arc<Memory>,
    pub(crate) metrics: Arc<Metrics>,
    /// Whether a filter wants each connection's round-trip time.
    pub(crate) measures_round_trips: bool,
}

pub(super) struct Connection {
    pub(super) frontend: Arc<Frontend>,
    pub(super) activity: Activity,
    /// As they were when it was opened.
    pub(super) limits: Limits,
    pub(super) shutdown: CancellationToken,
    caller: Mutex<Arc<Caller>>,
}

impl Connection {
    pub(super) fn new(
        frontend: &Arc<Frontend>,
        peer: IpAddr,
        is_tls: bool,
        round_trip: Option<Duration>,
        shutdown: CancellationToken,
    ) -> Self {
        let settings = frontend.settings.load_full();
        Self {
            frontend: Arc::clone(frontend),
            activity: Activity::default(),
            limits: settings.config.limits.clone(),
            shutdown,
            caller: Mutex::new(Arc::new(Caller::new(settings, peer, is_tls, round_trip))),
        }
    }

    pub(super) async fn respond(&self, request: Request, body: RequestBody) -> (Response, Receipt) {
        let _waiting = self.activity.wait();
        self.frontend.pipeline.respond(Arrival::new(self.caller(), request), body).await
    }

    /// Requests count their references on this, and not on the settings, which all threads would then write to.
    fn caller(&self) -> Arc<Caller> {
        let (mut caller, settings) = (self.caller.lock(), self.frontend.settings.load());
        if !Arc::ptr_eq(&caller.settings, &settings) {
            *caller = Arc::new(Caller::new(Arc::clone(&settings), caller.peer, caller.is_tls, caller.round_trip));
        }
        Arc::clone(&caller)
    }
}
