use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::body::Incoming;

/// A body as it arrives. It ends without an error only if it is complete.
pub(crate) type Pieces = BoxStream<'static, io::Result<Bytes>>;

/// The data of a body, which fails after a silence of `timeout`.
pub(crate) fn pieces(body: Incoming, timeout: Duration) -> Pieces {
    let next = move |mut body: Incoming| async move {
        while let Some(frame) = tokio::time::timeout(timeout, body.frame()).await? {
            match frame.map_err(io::Error::other)?.into_data() {
                Ok(data) if !data.is_empty() => return Ok(Some((data, body))),
                _ => {}
            }
        }
        Ok(None)
    };
    stream::try_unfold(body, next).boxed()
}

/// The same body, failing unless it is `length` bytes long.
pub(super) fn of_length(body: Pieces, length: u64) -> Pieces {
    let next = |(mut body, left): (Pieces, u64)| async move {
        match body.try_next().await? {
            Some(piece) if piece.len() as u64 <= left => Ok(Some((piece.clone(), (body, left - piece.len() as u64)))),
            None if left == 0 => Ok(None),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the body is not of its declared length")),
        }
    };
    stream::try_unfold((body, length), next).boxed()
}
