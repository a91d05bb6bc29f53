//! A body, wherever it is.

use std::io;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::file_span::FileSpan;

/// A body as it arrives. It ends without an error only if it is complete.
pub(crate) type Pieces = BoxStream<'static, io::Result<Bytes>>;

pub(crate) enum Content {
    Whole(Bytes),
    File(FileSpan),
    Arriving(Pieces),
}

impl Content {
    /// The bytes that are left of it; `None` while it is still arriving.
    pub(crate) fn length(&self) -> Option<u64> {
        match self {
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::File(span) => Some(span.length),
            Self::Arriving(_) => None,
        }
    }

    /// All of it, if it is in memory.
    pub(crate) fn in_memory(&self) -> Option<&Bytes> {
        if let Self::Whole(bytes) = self { Some(bytes) } else { None }
    }

    pub(crate) fn into_pieces(self) -> Pieces {
        match self {
            Self::Whole(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::File(span) => stream::iter(span).boxed(),
            Self::Arriving(pieces) => pieces,
        }
    }

    /// `length` bytes after the first `skip`. Nothing beyond them is waited for.
    pub(crate) fn cut(self, skip: u64, length: u64) -> Self {
        let holds_them = self.length().is_some_and(|held| skip + length <= held);
        let pieces = match self {
            Self::Whole(bytes) if holds_them => {
                return Self::Whole(bytes.slice(skip as usize..(skip + length) as usize));
            }
            Self::File(mut span) if holds_them => {
                (span.offset, span.length) = (span.offset + skip, length);
                return Self::File(span);
            }
            other => other.into_pieces(),
        };
        let next = |(mut pieces, mut skip, left): (Pieces, u64, u64)| async move {
            if left == 0 {
                return Ok(None);
            }
            loop {
                let piece = pieces.try_next().await?.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
                let start = skip.min(piece.len() as u64);
                let end = (start + left).min(piece.len() as u64);
                skip -= start;
                if start < end {
                    return Ok(Some((piece.slice(start as usize..end as usize), (pieces, skip, left - (end - start)))));
                }
            }
        };
        Self::Arriving(stream::try_unfold((pieces, skip, length), next).boxed())
    }
}
