//! Fetching one segment, and its initialization segment if that is new.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::cache_status::Source;
use riffle_dash::cmcd::{Cmcd, ObjectType, ServerHints};
use riffle_dash::synthetic::Pattern;
use riffle_dash::{ByteRange, ByteSize, Representation, Resource};
use riffle_net::fields;
use tokio::sync::oneshot;
use xxhash_rust::xxh3::xxh3_64;

use super::ViewingError;
use super::chunks::Chunks;
use super::retry::{Attempts, Fault};
use super::viewing::Viewing;
use crate::event::Event;
use crate::playback::{Delivery, Progress, Request};
use crate::programme::{Layout, MediaTrack, Rungs};

const MAX_INIT: ByteSize = ByteSize::mib(16);
/// A body may be this large, or 100 times what its bitrate suggests if that is more.
const MAX_SEGMENT: ByteSize = ByteSize::mib(256);
const REMEMBERED_INITS: usize = 64;
const WRONG_BYTES: &str = "the bytes are not those of the synthetic segment";

pub(super) struct Download<'a> {
    pub(super) viewing: &'a Viewing<'a>,
    pub(super) layout: Arc<Layout>,
    pub(super) request: Request,
    /// Resolves when the channel's download before this one is over. Bodies are read in turn, as on one connection.
    pub(super) previous: Option<oneshot::Receiver<()>>,
    /// Dropped to give the next download its turn.
    pub(super) _turn: oneshot::Sender<()>,
}

impl Download<'_> {
    pub(super) async fn run(mut self) -> Result<(), ViewingError> {
        match self.fetch().await {
            Err(_) if self.request.optional => self.viewing.on_missing(self.request.channel),
            result => result?,
        }
        Ok(())
    }

    async fn fetch(&mut self) -> Result<(), ViewingError> {
        let (layout, request) = (Arc::clone(&self.layout), self.request);
        let found = layout.rungs(request.track, request.position).and_then(|rungs| {
            let representation = rungs.representations.get(request.level)?;
            Some((rungs, representation, representation.segment(request.span.index)?.resource))
        });
        let (rungs, representation, resource) = found.expect("the request was made from this layout");
        if let Some(init) = &representation.init {
            Box::pin(self.initialize(representation, init)).await?;
        }
        if self.fetch_as_advised(&resource, rungs).await {
            return Ok(());
        }
        let mut attempts = Attempts::new(self.viewing.agent, representation.mirrors(&resource.url));
        loop {
            match self.media(attempts.url(), resource.range, rungs).await {
                Ok(Some(delivery)) => break self.viewing.on_complete(request.channel, delivery),
                Ok(None) => break,
                // A duration that was rounded up promises a last sliver of a segment that was never made.
                Err(fault) if fault.is_not_found() && rungs.is_last_sliver(request.span) => {
                    break self.viewing.on_missing(request.channel);
                }
                Err(fault) => attempts.failed(fault).await?,
            }
        }
        Ok(())
    }

    /// Tries the advised cache once, and returns whether that settled the request.
    async fn fetch_as_advised(&mut self, resource: &Resource, rungs: &Rungs) -> bool {
        let (viewing, request) = (self.viewing, self.request);
        let advised = viewing.with_playback(|playback, _, _| {
            let source = playback.source_of(&request)?;
            Some((Arc::clone(&source.name), viewing.agent.at_cache(&resource.url, &source.url)?))
        });
        let Some((cache, url)) = advised else { return false };
        match Box::pin(self.media(&url, resource.range, rungs)).await {
            Ok(delivery) => {
                delivery.into_iter().for_each(|delivery| viewing.on_complete(request.channel, delivery));
                true
            }
            // That is the origin's answer, and says nothing of the cache.
            Err(fault) if fault.is_not_found() => false,
            Err(fault) => {
                viewing.with_playback(|playback, _, _| playback.back_off(cache));
                viewing.agent.record(viewing.agent.now(), Event::Retry { url, cause: fault.to_string() });
                false
            }
        }
    }

    async fn initialize(&self, representation: &Representation, init: &Resource) -> Result<(), ViewingError> {
        let name = xxh3_64(format!("{init:?}").as_bytes());
        if self.viewing.inits.lock().contains(&name) {
            return Ok(());
        }
        let (agent, cmcd) = (self.viewing.agent, self.cmcd(ObjectType::Init));
        let (body, reply) = agent.fetch(representation.mirrors(&init.url), init.range, &cmcd, MAX_INIT).await?;
        if self.pattern(representation, None).is_some_and(|pattern| !pattern.matches(0, &body)) {
            return Err(ViewingError::new(reply.as_str(), WRONG_BYTES));
        }
        let mut inits = self.viewing.inits.lock();
        inits.truncate(REMEMBERED_INITS - 1);
        inits.insert(0, name);
        Ok(())
    }

    /// Downloads the media segment; `None` if the rule abandoned it.
    async fn media(&mut self, url: &str, range: Option<ByteRange>, rungs: &Rungs) -> Result<Option<Delivery>, Fault> {
        let (viewing, agent, request) = (self.viewing, self.viewing.agent, self.request);
        let representation = &rungs.representations[request.level];
        let mut started = agent.now();
        let mut reply = Box::pin(agent.open(url, range, Some(&self.cmcd(ObjectType::Media(request.kind))))).await?;
        let mut latency = agent.now() - started;
        if let Some(mut previous) = self.previous.take()
            && previous.try_recv() == Err(oneshot::error::TryRecvError::Empty)
        {
            let _ = previous.await;
            (started, latency) = (agent.now(), Duration::ZERO);
        }

        let pattern = self.pattern(representation, Some(request.span.number));
        let chunk_duration = rungs.lead_time();
        let being_made =
            self.layout.live.is_some() && reply.size.is_none() && chunk_duration < rungs.segment_duration();
        let mut chunks = being_made.then(|| match pattern {
            Some(_) => Chunks::even(
                request.expected_size.0,
                rungs.segment_duration().div_duration_f64(chunk_duration).round().min(1e4) as u64,
            ),
            None => Chunks::boxes(),
        });
        let mut progress = Progress { size: reply.size, latency, ..Progress::default() };
        let mut idle = Duration::ZERO;
        loop {
            let waited = reply.waited;
            let Some(piece) = reply.next().await? else { break };
            if pattern.is_some_and(|pattern| !pattern.matches(progress.bytes, &piece)) {
                return Err(Fault::permanent(WRONG_BYTES));
            }
            if let Some(chunks) = &mut chunks {
                idle += if chunks.is_between_chunks() { reply.waited - waited } else { Duration::ZERO };
                chunks.feed(&piece);
                progress.playable = chunk_duration * chunks.complete();
            }
            progress.bytes += piece.len() as u64;
            progress.elapsed = (agent.now() - started).saturating_sub(idle);
            if progress.bytes > MAX_SEGMENT.0.max(request.expected_size.0.saturating_mul(100)) {
                return Err(Fault::permanent("the segment is far larger than its bitrate allows"));
            }
            if !viewing.on_progress(request.channel, &progress) {
                return Ok(None);
            }
        }
        if progress.bytes == 0 || progress.size.is_some_and(|size| size != progress.bytes) {
            return Err(Fault::transient("the body was cut short"));
        }
        if pattern.is_some() && progress.bytes != request.expected_size.0 {
            return Err(Fault::permanent(WRONG_BYTES));
        }
        let source = Source::of_headers(|name| fields::joined(&reply.headers, name));
        Ok(Some(Delivery {
            progress: Progress { size: Some(progress.bytes), ..progress },
            cache: source.outcome(),
            served_by: source.name().into(),
            url: url.to_owned(),
            hints: ServerHints::parse(&fields::joined(&reply.headers, ServerHints::HEADER)),
        }))
    }

    fn pattern(&self, representation: &Representation, number: Option<u64>) -> Option<Pattern> {
        self.layout.synthetic_seed.map(|seed| Pattern::new(seed, &representation.id, number))
    }

    fn cmcd(&self, object: ObjectType) -> Cmcd {
        let Request { bitrate, top_bitrate, span, buffer, urgent, starved, .. } = self.request;
        let mut cmcd = self.viewing.cmcd();
        (cmcd.object, cmcd.urgent, cmcd.starved) = (object, urgent, starved);
        if matches!(object, ObjectType::Media(_)) {
            (cmcd.bitrate, cmcd.top_bitrate) = (Some(bitrate), Some(top_bitrate));
            (cmcd.duration, cmcd.buffer) = (Some(span.end - span.start), Some(buffer));
        }
        cmcd
    }
}
