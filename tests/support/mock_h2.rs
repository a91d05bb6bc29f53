//! An origin that speaks HTTP/2 over TLS, and can misbehave in the ways that only HTTP/2 has.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{Request, Response};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

pub(crate) struct H2Mock {
    pub(crate) address: SocketAddr,
    connections: Arc<AtomicUsize>,
    forgotten: watch::Sender<()>,
    dir: TempDir,
    _runtime: Runtime,
}

pub(crate) enum Answer {
    /// A 200 that may be cached, with this body and a header of this many more bytes.
    Body(String, usize),
    /// A body that goes on for as long as it is read.
    Endless,
    /// Half a body of no stated length, and then a reset that claims no error.
    Cut,
    Refused,
    Silence,
}

type Answering = Arc<dyn Fn(&Parts) -> Answer + Send + Sync>;

impl H2Mock {
    /// A connection may have so many `streams` at once.
    pub(crate) fn start(streams: u32, answer: impl Fn(&Parts) -> Answer + Send + Sync + 'static) -> Self {
        let (dir, identity) =
            (TempDir::new().unwrap(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
        let [certificate, key] = ["cert.pem", "key.pem"].map(|name| dir.path().join(name));
        std::fs::write(&certificate, identity.cert.pem()).unwrap();
        std::fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
        let tls = TlsAcceptor::from(riffle_net::tls::server_config(&certificate, &key).unwrap());
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (listener, address) =
            runtime.block_on(async { riffle_net::server::bind(([127, 0, 0, 1], 0).into()) }).unwrap();
        let (connections, forgotten) = (Arc::<AtomicUsize>::default(), watch::Sender::new(()));
        let (count, forgetting, answer): (_, _, Answering) =
            (Arc::clone(&connections), forgotten.clone(), Arc::new(answer));
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                count.fetch_add(1, Ordering::SeqCst);
                let (mut forgotten, serving) =
                    (forgetting.subscribe(), serve(socket, tls.clone(), streams, answer.clone()));
                tokio::spawn(async move {
                    let mut serving = std::pin::pin!(serving);
                    tokio::select! {
                        _ = &mut serving => {}
                        _ = forgotten.changed() => std::future::pending().await,
                    }
                });
            }
        });
        Self { address, connections, forgotten, dir, _runtime: runtime }
    }

    /// The keys of an `[[origin]]` table that has these servers before this one.
    pub(crate) fn origin(&self, before: &[SocketAddr]) -> String {
        let upstreams: Vec<_> = before.iter().chain([&self.address]).map(|at| format!("https://{at}")).collect();
        format!("[[origin]]\nupstreams = {upstreams:?}\nca_file = '{}'\n", self.dir.path().join("cert.pem").display())
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    /// The connections so far stay open, but nothing more passes on them.
    pub(crate) fn forget_connections(&self) {
        self.forgotten.send_replace(());
    }
}

async fn serve(socket: TcpStream, tls: TlsAcceptor, streams: u32, answer: Answering) -> Option<()> {
    let mut builder = h2::server::Builder::new();
    let mut connection =
        builder.max_concurrent_streams(streams).handshake(tls.accept(socket).await.ok()?).await.ok()?;
    loop {
        let (request, response) = connection.accept().await?.ok()?;
        tokio::spawn(respond(request, response, Arc::clone(&answer)));
    }
}

async fn respond(request: Request<RecvStream>, mut response: SendResponse<Bytes>, answer: Answering) -> Option<()> {
    let head = |control| Response::builder().header("content-type", "video/mp4").header("cache-control", control);
    let (request, _body) = request.into_parts();
    match answer(&request) {
        Answer::Body(body, padding) => {
            let head = head("max-age=60").header("x-padding", "~".repeat(padding)).body(()).ok()?;
            response.send_response(head, false).ok()?.send_data(body.into(), true).ok()
        }
        Answer::Endless => {
            let mut body = response.send_response(head("no-store").body(()).ok()?, false).ok()?;
            loop {
                body.reserve_capacity(1 << 16);
                let room = std::future::poll_fn(|context| body.poll_capacity(context)).await?.ok()?;
                body.send_data(vec![0; room].into(), false).ok()?;
            }
        }
        Answer::Cut => {
            let mut body = response.send_response(head("max-age=60").body(()).ok()?, false).ok()?;
            body.send_data("half".into(), false).ok()?;
            // A reset drops what is still queued, so the connection has to get its turn first.
            while body.capacity() == 0 {
                body.reserve_capacity(1);
                tokio::task::yield_now().await;
            }
            tokio::task::yield_now().await;
            body.send_reset(Reason::NO_ERROR);
            None
        }
        Answer::Refused => {
            response.send_reset(Reason::REFUSED_STREAM);
            None
        }
        Answer::Silence => std::future::pending().await,
    }
}
