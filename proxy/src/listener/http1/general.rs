//! Any HTTP/1.x request, through hyper.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::listener::body::ResponseBody;
use crate::listener::connection::Connection;
use crate::listener::wire::{Io, Wire};
use crate::model::RequestBody;

pub(super) async fn serve(connection: &Arc<Connection>, wire: Wire<impl Io>) {
    let mut builder = Builder::new();
    builder
        .max_buf_size(connection.limits.header_size.0 as usize)
        .header_read_timeout(None)
        .writev(true)
        .half_close(true);
    let service = service_fn(|request| respond(Arc::clone(connection), request));
    let mut serving = pin!(builder.serve_connection(TokioIo::new(wire), service));
    if connection.shutdown.run_until_cancelled(serving.as_mut()).await.is_none() {
        serving.as_mut().graceful_shutdown();
        let _ = serving.await;
    }
}

async fn respond(
    connection: Arc<Connection>,
    request: http::Request<Incoming>,
) -> Result<http::Response<ResponseBody>, Infallible> {
    let (parts, body) = request.into_parts();
    let (version, declared_length) = (parts.version, body.size_hint().lower());
    let pieces = body.into_data_stream().map_err(io::Error::other).boxed();
    let (response, receipt) =
        connection.respond(parts.into(), RequestBody { declared_length, pieces: Some(pieces) }).await;
    Ok(response.to_http().map(|()| ResponseBody::new(&connection, response.content, receipt, version)))
}
