//! The phases of a request at which a filter can act, in the order in which they come.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode};
use riffle_dash::{ByteSize, SegmentIdentity};
use riffle_net::conditional::Selection;
use riffle_placement::Path;
use riffle_placement::cache::PeerSearch;
use riffle_placement::planning::NodeId;

use crate::context::{Arrival, Context};
use crate::model::{Answer, Class, Failure, Head, Notes, Outcome, RequestBody, Response, Role};
use crate::store::Entry;
use crate::upstream::Received;

/// Work that the request has to wait for. A filter returns `None` when it has none, which costs no allocation.
pub(crate) type Wait<'a, T = ()> = Option<BoxFuture<'a, T>>;

/// A feature of the proxy. It implements only the phases that it needs.
///
/// Those that a hit passes must be quick: a filter that needs to hear of hits writes to a buffer of its thread.
#[allow(unused_variables)]
pub(crate) trait Filter: Send + Sync {
    /// A request has been checked and routed.
    fn on_request<'a>(&'a self, context: &'a Context, body: &mut RequestBody) -> Action<'a> {
        Action::Continue
    }

    /// A stored response is about to be used: fresh, stale, or confirmed by a 304. `body` is there if it is in memory,
    /// which that of a manifest or an index always is.
    fn on_hit<'a>(
        &'a self,
        context: &'a Context,
        entry: &'a Arc<Entry>,
        body: Option<&'a Bytes>,
        outcome: Outcome,
    ) -> Wait<'a> {
        None
    }

    /// A miss is about to be fetched along `path`, with these fields.
    fn on_upstream_request(&self, context: &Context, role: &Role, path: &mut Path, headers: &mut HeaderMap) {}

    /// The peers to ask for a segment before the upstream. The first filter that names any decides.
    fn choose_peers(&self, context: &Context, segment: &SegmentIdentity) -> Option<Peers> {
        None
    }

    /// The header of any response from an upstream or a peer has come.
    fn on_upstream_response(&self, context: &Context, role: &Role, received: &mut Received, findings: &mut Findings) {}

    /// A response is about to be offered to the store. A filter may read its body, or replace it.
    fn on_fill<'a>(&'a self, context: &'a Arc<Context>, fill: Fill<'a>) -> Wait<'a, Result<(), Failure>> {
        None
    }

    /// A body that was passed on as it arrived is complete.
    fn on_filled(&self, context: &Context, filled: &Filled<'_>) {}

    /// An object has been obtained, from wherever it was. A range may take several, and subrequests come here too.
    fn on_lookup(&self, context: &Context, answer: &Answer) {}

    /// A whole resource is about to be sent, or a 304 for it. A filter may give it another content coding.
    fn encode<'a>(&'a self, context: &'a Context, answer: &'a mut Answer, selection: Selection) -> Wait<'a> {
        None
    }

    /// The response to a routed request is ready to be sent, be it an error.
    fn on_response(&self, context: &Context, response: &mut Response) {}

    /// Any request is over, routed or not.
    fn on_sent(&self, sent: &Sent<'_>) {}
}

/// What is to become of a request.
pub(crate) enum Action<'a> {
    Continue,
    /// It goes upstream, past the store.
    Bypass,
    /// The filter answers it.
    Answer(BoxFuture<'a, Result<Response, Failure>>),
}

/// The peers that may have a segment.
pub(crate) struct Peers {
    pub(crate) search: PeerSearch,
    /// How long each has for its response's header.
    pub(crate) timeout: Duration,
}

/// A response whose body has not been read yet.
pub(crate) struct Fill<'a> {
    /// What the request is for, as far as the manifests tell.
    pub(crate) role: &'a Role,
    /// Whether it is a 200 with all of the resource.
    pub(crate) is_whole: bool,
    pub(crate) received: &'a mut Received,
    pub(crate) findings: &'a mut Findings,
}

/// What filters have found out about a response. It decides for whom, and for how long, the response is stored.
#[derive(Default)]
pub(crate) struct Findings {
    /// A manifest that could be read, with its final body.
    pub(crate) manifest: Option<(Role, Bytes)>,
    pub(crate) notes: Notes,
    /// It is the kind of text that repeats a viewer's tokens, so it tells nothing of requests with other ones.
    pub(crate) is_document: bool,
    /// It repeats this viewer's tokens, or could not be searched for them.
    pub(crate) has_tokens: bool,
    /// It would have been rewritten, but this client has asked that it not be.
    pub(crate) is_spared: bool,
    /// It names the site by which this client reached the proxy.
    pub(crate) names_site: bool,
}

/// A complete body, and how it came.
pub(crate) struct Filled<'a> {
    pub(crate) head: &'a Head,
    pub(crate) body: &'a [&'a [u8]],
    /// From the start of the fetch to the last byte, in real time.
    pub(crate) elapsed: Duration,
    pub(crate) path: Path,
    /// The peer that sent it, if not the upstream.
    pub(crate) peer: Option<NodeId>,
}

/// A request that is over.
pub(crate) struct Sent<'a> {
    pub(crate) arrival: &'a Arrival,
    /// `None` if it was refused, or answered, before an origin was chosen.
    pub(crate) context: Option<&'a Context>,
    pub(crate) status: StatusCode,
    pub(crate) class: Class,
    pub(crate) outcome: Outcome,
    /// The bytes of the body that were handed to the client.
    pub(crate) bytes: u64,
}

/// The configured filters. In each phase they run in the order in which they were added.
#[derive(Default)]
pub(crate) struct Filters(Vec<Arc<dyn Filter>>);

impl Filled<'_> {
    pub(crate) fn size(&self) -> ByteSize {
        ByteSize(self.body.iter().map(|piece| piece.len() as u64).sum())
    }
}

impl Filters {
    pub(crate) fn add(&mut self, filter: Arc<dyn Filter>) {
        self.0.push(filter);
    }

    pub(crate) fn on_request<'a>(&'a self, context: &'a Context, body: &mut RequestBody) -> Action<'a> {
        let mut actions = self.0.iter().map(|filter| filter.on_request(context, body));
        actions.find(|action| !matches!(action, Action::Continue)).unwrap_or(Action::Continue)
    }

    pub(crate) async fn on_hit(&self, context: &Context, entry: &Arc<Entry>, body: Option<&Bytes>, outcome: Outcome) {
        for filter in &self.0 {
            if let Some(work) = filter.on_hit(context, entry, body, outcome) {
                work.await;
            }
        }
    }

    pub(crate) fn on_upstream_request(&self, context: &Context, role: &Role, path: &mut Path, headers: &mut HeaderMap) {
        self.0.iter().for_each(|filter| filter.on_upstream_request(context, role, path, headers));
    }

    pub(crate) fn choose_peers(&self, context: &Context, segment: &SegmentIdentity) -> Option<Peers> {
        self.0.iter().find_map(|filter| filter.choose_peers(context, segment))
    }

    pub(crate) fn on_upstream_response(
        &self,
        context: &Context,
        role: &Role,
        received: &mut Received,
        findings: &mut Findings,
    ) {
        self.0.iter().for_each(|filter| filter.on_upstream_response(context, role, received, findings));
    }

    pub(crate) async fn on_fill(&self, context: &Arc<Context>, fill: Fill<'_>) -> Result<(), Failure> {
        let Fill { role, is_whole, received, findings } = fill;
        for filter in &self.0 {
            if let Some(work) = filter.on_fill(context, Fill { role, is_whole, received, findings }) {
                work.await?;
            }
        }
        Ok(())
    }

    pub(crate) fn on_filled(&self, context: &Context, filled: &Filled<'_>) {
        self.0.iter().for_each(|filter| filter.on_filled(context, filled));
    }

    pub(crate) fn on_lookup(&self, context: &Context, answer: &Answer) {
        self.0.iter().for_each(|filter| filter.on_lookup(context, answer));
    }

    pub(crate) async fn encode(&self, context: &Context, answer: &mut Answer, selection: Selection) {
        for filter in &self.0 {
            if let Some(work) = filter.encode(context, answer, selection) {
                work.await;
            }
        }
    }

    pub(crate) fn on_response(&self, context: &Context, response: &mut Response) {
        self.0.iter().for_each(|filter| filter.on_response(context, response));
    }

    pub(crate) fn on_sent(&self, sent: &Sent<'_>) {
        self.0.iter().for_each(|filter| filter.on_sent(sent));
    }
}
