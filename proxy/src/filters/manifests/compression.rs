//! Large manifests in gzip, for the clients that take it.
//!
//! The store holds the origin's bytes once, and the last few compressed texts are kept beside it.

use std::sync::Arc;

use bytes::Bytes;
use hashlink::LruCache;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, VARY};
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;
use riffle_net::coding::gzip;
use riffle_net::conditional::Selection;
use riffle_net::fields;
use tokio::sync::OnceCell;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::learning::parse_off_thread;
use crate::context::Context;
use crate::model::{Answer, Content};
use crate::rules::{Directives, headers};

/// A smaller manifest is a few packets either way.
const MIN_SIZE: usize = 4096;
const MAX_TEXTS: usize = 1024;
const MAX_BYTES: usize = 8 << 20;

pub(super) struct Compressor {
    /// By a hash of the plain text.
    texts: Mutex<LruCache<u128, Arc<OnceCell<Bytes>>>>,
    seed: u64,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { texts: Mutex::new(LruCache::new(MAX_TEXTS)), seed: rand::random() }
    }
}

impl Compressor {
    /// Gives the answer the coding that suits the client.
    pub(super) async fn negotiate(&self, context: &Context, answer: &mut Answer, selection: Selection) {
        let Content::Whole(text) = &mut answer.content else { return };
        let fields = &mut Arc::make_mut(&mut answer.head).headers;
        if !fields::list(fields, VARY).any(|name| name.eq_ignore_ascii_case(ACCEPT_ENCODING.as_str())) {
            headers::append_member(fields, VARY, ACCEPT_ENCODING.into());
        }
        if !context.takes_gzip() || context.directives.no_transform {
            return;
        }
        if selection == Selection::NotModified {
            headers::disown_bytes(fields);
        } else if let Some(compressed) = self.gzip(text).await {
            headers::disown_bytes(fields);
            fields.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            fields.insert(CONTENT_LENGTH, compressed.len().into());
            *text = compressed;
        }
    }

    /// Viewers who ask for one text at once wait for one compression.
    async fn gzip(&self, text: &Bytes) -> Option<Bytes> {
        let hash = xxh3_128_with_seed(text, self.seed);
        let cell = {
            let mut texts = self.texts.lock();
            let cell = texts.get(&hash).cloned().unwrap_or_default();
            texts.insert(hash, Arc::clone(&cell));
            cell
        };
        if let Some(compressed) = cell.get() {
            return Some(compressed.clone());
        }
        let text = text.clone();
        let compress = async || parse_off_thread(move || Some(gzip(&text).into())).await.ok_or(());
        let compressed = cell.get_or_try_init(compress).await.ok()?.clone();
        self.trim();
        Some(compressed)
    }

    fn trim(&self) {
        let mut texts = self.texts.lock();
        let size = |cell: &OnceCell<Bytes>| cell.get().map_or(0, Bytes::len);
        let mut held: usize = texts.iter().map(|(_, cell)| size(cell)).sum();
        while held > MAX_BYTES
            && let Some((_, oldest)) = texts.remove_lru()
        {
            held = held.saturating_sub(size(&oldest));
        }
    }
}

pub(super) fn applies_to(Answer { head, content, .. }: &Answer) -> bool {
    head.role.is_manifest()
        && head.status == StatusCode::OK
        && matches!(content, Content::Whole(text) if text.len() >= MIN_SIZE)
        && !head.headers.contains_key(CONTENT_ENCODING)
        && !Directives::of_response(&head.headers).no_transform
}
