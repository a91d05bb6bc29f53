//! The state that the REST API and the OpenFlow sessions share.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use riffle_net::clock::Clock;
use riffle_net::signature::Signer;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::controller::Controller;
use crate::error::ControllerError;
use crate::watched::Watched;

pub(crate) struct Shared {
    pub(crate) controller: RwLock<Controller>,
    pub(crate) clock: Clock,
    /// For each switch, the token that ends its connection. It is cancelled while the switch is not connected.
    pub(crate) sessions: Vec<RwLock<CancellationToken>>,
    pub(crate) signer: Signer,
    pub(crate) watched: Mutex<Watched>,
}

impl Shared {
    pub(crate) fn new(config: Config) -> Result<Self, ControllerError> {
        let signer = Signer::of(config.secret.as_deref(), config.secret_file.as_deref())?;
        let clock = Clock::start(config.speed);
        let ended = |_| {
            let token = CancellationToken::new();
            token.cancel();
            RwLock::new(token)
        };
        let sessions = config.switches.iter().map(ended).collect();
        let controller = RwLock::new(Controller::new(config).map_err(ControllerError::Config)?);
        let lacking =
            || ControllerError::Config("caches need a secret to report: set RIFFLE_SECRET, or secret_file".to_owned());
        Ok(Self { controller, clock, sessions, watched: Mutex::default(), signer: signer.ok_or_else(lacking)? })
    }

    pub(crate) async fn keep_forecasting(self: Arc<Self>) {
        let interval = self.controller.read().config.interval;
        loop {
            self.clock.sleep_until(self.clock.now() + interval).await;
            self.controller.write().forecast(self.clock.now());
        }
    }
}
