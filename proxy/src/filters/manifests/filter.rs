//! The phases at which manifests and indexes are dealt with.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_LENGTH;
use http::{Method, StatusCode};
use riffle_net::conditional::Selection;

use super::compression::{self, Compressor};
use super::documents;
use super::learning::Learner;
use crate::context::Context;
use crate::filters::phases::{Action, Fill, Filled, Filter, Findings, Wait};
use crate::model::{Answer, Failure, Outcome, RequestBody, Role};
use crate::rules::{Directives, headers};
use crate::store::Entry;
use crate::upstream::Received;

pub(crate) struct Manifests {
    learner: Arc<Learner>,
    compressor: Compressor,
}

impl Manifests {
    pub(crate) fn new(learner: Arc<Learner>) -> Self {
        Self { learner, compressor: Compressor::default() }
    }
}

impl Filter for Manifests {
    /// Some manifests name themselves as the clock, and players read the `Date` of a `HEAD`.
    fn on_request<'a>(&'a self, context: &'a Context, _: &mut RequestBody) -> Action<'a> {
        let is_for_the_time = context.method() == Method::HEAD && self.learner.titles.is_clock(context.target());
        if is_for_the_time { Action::Bypass } else { Action::Continue }
    }

    fn on_hit<'a>(
        &'a self,
        context: &'a Context,
        entry: &'a Arc<Entry>,
        body: Option<&'a Bytes>,
        outcome: Outcome,
    ) -> Wait<'a> {
        if !entry.head.role.is_read() {
            return None;
        }
        if let (Role::Manifest { title, .. }, Outcome::Revalidated) = (&entry.head.role, outcome) {
            self.learner.titles.confirm(*title);
        }
        self.learner.relearn(entry, context.target().host, body?)
    }

    /// A `HEAD` may give a length only if it is that of the `GET` (RFC 9110, 8.6), which may be rewritten.
    fn on_upstream_response(&self, context: &Context, _: &Role, received: &mut Received, _: &mut Findings) {
        if context.method() == Method::HEAD
            && received.status == StatusCode::OK
            && documents::is_labelled(context, received)
            && !Directives::of_response(&received.headers).no_transform
        {
            received.headers.remove(CONTENT_LENGTH);
            headers::disown_bytes(&mut received.headers);
        }
    }

    fn on_fill<'a>(&'a self, context: &'a Arc<Context>, fill: Fill<'a>) -> Wait<'a, Result<(), Failure>> {
        let Fill { role, is_whole, received, findings } = fill;
        let coding = if is_whole { documents::readable_coding(context, received, role) } else { None };
        let Some(coding) = coding else {
            findings.has_tokens |= documents::may_hold_tokens(context, received, role);
            return None;
        };
        let read = async move {
            let found = documents::intercept(&self.learner, context, received, coding).await?;
            *findings = Findings { names_site: findings.names_site || found.names_site, ..found };
            Ok(())
        };
        Some(read.boxed())
    }

    fn on_filled(&self, context: &Context, filled: &Filled<'_>) {
        if filled.head.role.is_known_segment() && filled.head.role.is_read() {
            self.learner.titles.learn_index(context.target(), &filled.body.concat());
        }
    }

    fn encode<'a>(&'a self, context: &'a Context, answer: &'a mut Answer, selection: Selection) -> Wait<'a> {
        compression::applies_to(answer).then(|| self.compressor.negotiate(context, answer, selection).boxed())
    }
}
