//! What the steps of the pipeline share.

use std::sync::Arc;

use riffle_dash::{ByteRange, ByteSize};

use super::lock::Locks;
use super::slicing::Slicing;
use crate::context::Context;
use crate::filters::Filters;
use crate::metrics::Metrics;
use crate::model::Role;
use crate::store::Store;
use crate::titles::Titles;

pub(crate) struct Pipeline {
    pub(super) filters: Filters,
    pub(super) store: Arc<Store>,
    pub(super) titles: Arc<Titles>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) locks: Locks,
    pub(super) slicing: Slicing,
    /// What the policy can hold of media, which is nothing for one that never stores.
    pub(super) room: ByteSize,
}

impl Pipeline {
    pub(crate) fn new(
        filters: Filters,
        store: Arc<Store>,
        titles: Arc<Titles>,
        metrics: Arc<Metrics>,
        room: ByteSize,
    ) -> Self {
        Self { filters, store, titles, metrics, locks: Locks::default(), slicing: Slicing::default(), room }
    }

    /// What a slice of the requested resource, or all of it, is to DASH.
    pub(super) fn role(&self, context: &Context, slice: Option<ByteRange>) -> Role {
        context.role(self.titles.locate(context.target(), slice).as_ref())
    }

    pub(super) fn is_stored(&self, context: &Context, slice: Option<ByteRange>) -> bool {
        self.store.find(&context.key, slice, context).is_some()
    }
}
