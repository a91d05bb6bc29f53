//! The bodies of planners' messages, a file for each scheme. Their field names are the wire format.

pub(super) mod central;
pub(super) mod cooperation;
pub(super) mod predictive;
pub(super) mod ripple_finder;
pub(super) mod ripples;
pub(super) mod streamcache;
