//! A controller on real sockets.

mod api;
mod reads;
mod response;
mod writes;

use std::net::SocketAddr;
use std::sync::Arc;

use riffle_net::server::bind;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::error::ControllerError;
use crate::openflow;
use crate::shared::Shared;

/// A controller that is listening, and ready to [`serve`](Self::serve).
pub struct Server {
    shared: Arc<Shared>,
    api: (TcpListener, SocketAddr),
    openflow: Option<(TcpListener, SocketAddr)>,
}

impl Server {
    /// Checks a configuration and the file that it names, without listening.
    pub fn check(config: &Config) -> Result<(), ControllerError> {
        Shared::new(config.clone()).map(drop)
    }

    /// Binds the listeners.
    pub fn start(config: Config) -> Result<Self, ControllerError> {
        let Config { listen, openflow, .. } = config;
        let shared = Arc::new(Shared::new(config)?);
        let listen =
            listen.ok_or_else(|| ControllerError::Config("no address to listen on: give --listen".to_owned()))?;
        Ok(Self { shared, api: bind(listen)?, openflow: openflow.map(bind).transpose()? })
    }

    /// The address of the REST API.
    pub fn address(&self) -> SocketAddr {
        self.api.1
    }

    /// Where switches connect.
    pub fn openflow_address(&self) -> Option<SocketAddr> {
        self.openflow.as_ref().map(|(_, address)| *address)
    }

    /// Serves until `shutdown`. Nothing needs saving: the caches tell a new controller all that this one knew.
    pub async fn serve(self, shutdown: CancellationToken) {
        let Self { shared, api, openflow } = self;
        if let Some((listener, _)) = openflow {
            tokio::spawn(openflow::serve(Arc::clone(&shared), listener, shutdown.clone()));
        }
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(Arc::clone(&shared).keep_forecasting()));
        api::serve(shared, api.0, shutdown).await;
    }
}
