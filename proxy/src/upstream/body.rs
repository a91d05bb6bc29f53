//! Reading an upstream's body.

use std::io;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::model::Pieces;

/// The data of a body, which fails after a silence of `timeout`.
pub(super) fn pieces(body: Incoming, timeout: Duration) -> Pieces {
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
