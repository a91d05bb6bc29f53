//! A controller on real sockets.

mod reads;
mod watched;
mod writes;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ALLOW, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use parking_lot::{Mutex, RwLock};
use riffle_net::clock::Clock;
use riffle_net::file::FileError;
use riffle_net::server::{BindError, bind, plain};
use riffle_net::signature::Signer;
use riffle_placement::sabr::REPORT_PATH;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::watched::Watched;
use crate::{Config, Controller, openflow};

const ROUTES: &str = "try /v1/advice, /v1/steering, /v1/status or /health";

/// A controller that is listening, and ready to [`serve`](Self::serve).
pub struct Server {
    shared: Arc<Shared>,
    api: (TcpListener, SocketAddr),
    openflow: Option<(TcpListener, SocketAddr)>,
}

/// Why a controller could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControllerError {
    /// Settings that make no sense.
    #[error("{0}")]
    Config(String),
    /// A file that the configuration names cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// An address is taken or not ours.
    #[error(transparent)]
    Bind(#[from] BindError),
}

pub(crate) struct Shared {
    pub(crate) controller: RwLock<Controller>,
    pub(crate) clock: Clock,
    /// For each switch, what ends its connection; it is cancelled while there is none.
    pub(crate) sessions: Vec<RwLock<CancellationToken>>,
    signer: Signer,
    watched: Mutex<Watched>,
}

/// A status, and the line that explains it.
type Refusal = (StatusCode, String);

impl Server {
    /// Checks a configuration and the file that it names, without listening.
    pub fn check(config: &Config) -> Result<(), ControllerError> {
        Shared::new(config.clone()).map(drop)
    }

    /// Binds the listeners.
    pub fn start(config: Config) -> Result<Self, ControllerError> {
        let (listen, openflow, shared) = (config.listen, config.openflow, Arc::new(Shared::new(config)?));
        let listen =
            listen.ok_or_else(|| ControllerError::Config("no address to listen on: give --listen".to_owned()))?;
        Ok(Self { shared, api: bind(listen)?, openflow: openflow.map(bind).transpose()? })
    }

    /// That of the REST API.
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
        let handle = move |request| {
            let shared = Arc::clone(&shared);
            async move { shared.respond(request).await.map(Full::new) }
        };
        riffle_net::server::serve(api.0, shutdown, handle).await;
    }
}

impl Shared {
    fn new(config: Config) -> Result<Self, ControllerError> {
        let (signer, clock) =
            (Signer::of(config.secret.as_deref(), config.secret_file.as_deref())?, Clock::start(config.speed));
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

    async fn keep_forecasting(self: Arc<Self>) {
        let interval = self.controller.read().config.interval;
        loop {
            self.clock.sleep_until(self.clock.now() + interval).await;
            self.controller.write().forecast(self.clock.now());
        }
    }

    async fn respond(&self, request: Request<Incoming>) -> Response<Bytes> {
        let (request, body) = request.into_parts();
        let path = request.uri.path();
        let (read, is_write) =
            (reads::route(path), [REPORT_PATH, "/v1/counters"].contains(&path) || path.starts_with("/v1/caches/"));
        let result = match (&request.method, read) {
            (&Method::GET | &Method::HEAD, Some(read)) => read(self, &request),
            (&Method::OPTIONS, Some(_)) => Ok(plain(StatusCode::NO_CONTENT, "")),
            (&Method::POST, _) if is_write => writes::take(self, &request, body).await,
            (_, None) if !is_write => Err((StatusCode::NOT_FOUND, ROUTES.to_owned())),
            _ => {
                let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, if is_write { "use POST" } else { "use GET" });
                response.headers_mut().insert(ALLOW, HeaderValue::from_static(if is_write { "POST" } else { "GET" }));
                Ok(response)
            }
        };
        let mut response =
            result.unwrap_or_else(|(status, cause)| plain(status, &riffle_dash::text::printable(&cause)));
        // Players in browsers read from pages of any site, and may add CMCD headers.
        if read.is_some() {
            let any = [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_HEADERS]
                .map(|name| (name, HeaderValue::from_static("*")));
            response.headers_mut().extend(any);
        }
        response
    }
}

fn json(document: &impl Serialize) -> Response<Bytes> {
    let body = serde_json::to_vec(document).expect("every key is a string or a number");
    let mut response = plain(StatusCode::OK, "").map(|_| body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

fn bad_request(cause: impl ToString) -> Refusal {
    (StatusCode::BAD_REQUEST, cause.to_string())
}

fn unknown(kind: &str, name: &str) -> Refusal {
    (StatusCode::NOT_FOUND, format!("there is no {kind} {:?}", &name[..name.floor_char_boundary(130)]))
}
