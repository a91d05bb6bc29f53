//! The parts of a proxy that the admin listener reads or acts on.

use std::sync::Arc;

use crate::config;
use crate::filters::{Forecasts, Planning};
use crate::metrics::Metrics;
use crate::settings::Current;
use crate::store::Store;
use crate::titles::Titles;

pub(crate) struct Admin {
    pub(crate) settings: Current,
    /// As it was at start-up, which is how the store stays.
    pub(crate) cache: config::Cache,
    pub(crate) store: Arc<Store>,
    pub(crate) titles: Arc<Titles>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) planning: Option<Arc<Planning>>,
    pub(crate) forecasts: Option<Arc<Forecasts>>,
}
