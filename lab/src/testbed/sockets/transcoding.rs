//! A [`Transcoder`] as a server in front of an edge's proxy. An unshaped fetch from the origin stands in for the
//! transcoding, which is taken to cost nothing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{HOST, RANGE};
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::Incoming;
use parking_lot::Mutex;
use riffle_dash::ByteSize;
use riffle_net::client::{Client, Dialer};
use riffle_net::tls::Trust;
use riffle_net::{BoxError, fields};

use crate::scenario::Piece;
use crate::testbed::pieces::{Pieces, address_of};
use crate::transcode::{Transcoder, Verdict};
use crate::trial::Trial;

pub(super) struct Front {
    trial: Arc<Trial>,
    pieces: Arc<Pieces>,
    name: String,
    proxy: SocketAddr,
    origin: SocketAddr,
    client: Client<Empty<Bytes>>,
    started: Instant,
    pub(super) transcoder: Mutex<Transcoder>,
}

impl Front {
    pub(super) fn new(
        trial: Arc<Trial>,
        pieces: Arc<Pieces>,
        name: &str,
        room: ByteSize,
        [proxy, origin]: [SocketAddr; 2],
    ) -> Self {
        let client = Dialer::new(Trust::default(), Duration::from_secs(10), 128 * 1024).client();
        let transcoder = Mutex::new(Transcoder::new(room));
        Self { trial, pieces, name: name.to_owned(), proxy, origin, client, started: Instant::now(), transcoder }
    }

    pub(super) async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Response<Either<Incoming, Empty<Bytes>>> {
        let (mut request, _) = request.into_parts();
        request.headers.remove(HOST);
        let (target, catalogue) = (request.uri.to_string(), &self.trial.scenario.catalogue);
        let piece = self.pieces.find(&target, fields::text(&request.headers, RANGE));
        let top = piece.map(|piece| catalogue.top(piece));
        let verdict = top.map(|top| self.transcoder.lock().on_request(catalogue.object(top), self.started.elapsed()));
        let mut response = match verdict {
            Some(Verdict::Serve) => {
                self.get(self.origin, &target[target[1..].find('/').unwrap_or(0) + 1..], request.headers).await
            }
            _ => self.get(self.proxy, &target, request.headers).await,
        };
        match (verdict.zip(top), &mut response) {
            (Some((Verdict::Serve, _)), Ok(response)) => {
                drop(response.headers_mut().insert("cache-status", fields::value(format!("{}; hit", self.name))))
            }
            (Some((Verdict::PassAndFetch, top)), _) => drop(tokio::spawn(self.fetch(top))),
            _ => {}
        }
        response.map(|response| response.map(Either::Left)).unwrap_or_else(|_| {
            riffle_net::server::plain(StatusCode::BAD_GATEWAY, "").map(|_| Either::Right(Empty::new()))
        })
    }

    async fn fetch(self: Arc<Self>, top: Piece) {
        let (target, range) = address_of(&self.trial, top);
        let whole = async {
            let mut response = self
                .get(self.proxy, &target, range.map(|range| (RANGE, fields::value(range))).into_iter().collect())
                .await?;
            while response.frame().await.transpose()?.is_some() {}
            Ok::<_, BoxError>(response.status().is_success())
        };
        let whole = whole.await.unwrap_or(false);
        self.transcoder.lock().on_fetched(self.trial.scenario.catalogue.object(top).id, whole);
    }

    async fn get(&self, server: SocketAddr, target: &str, headers: HeaderMap) -> Result<Response<Incoming>, BoxError> {
        let mut request = Request::get(format!("http://{server}{target}")).body(Empty::new())?;
        *request.headers_mut() = headers;
        Ok(self.client.request(request).await?)
    }
}
