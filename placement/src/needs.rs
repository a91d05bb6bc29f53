//! What a policy declares that it needs of its cache.

use crate::sabr::Replication;

/// What a policy needs beyond requests and offers. A cache skips the work for whatever is not needed.
///
/// The default is right for any policy, and is what [`PolicyKind::add`](crate::PolicyKind::add) declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Needs {
    /// Whether the policy is asked [`hands_down`](crate::Policy::hands_down) after each hit for a cache below. True by
    /// default. In a proxy the question takes the store's lock.
    pub moves_copies: bool,
    /// Whether the policy reads [`Settings::shares`](crate::Settings::shares). A proxy refuses shares otherwise.
    pub takes_shares: bool,
    /// Whether the policy ever keeps anything.
    pub(crate) stores: bool,
    /// Whether its planner learns a model.
    pub(crate) learns: bool,
    /// Whether a pacer runs beside it.
    pub(crate) paces: bool,
    /// Where a controller is to put the segments that clients miss.
    pub(crate) replication: Option<Replication>,
}

impl Needs {
    /// A policy that keeps objects, and needs nothing else.
    pub(crate) const PLAIN: Self =
        Self { moves_copies: false, takes_shares: false, stores: true, learns: false, paces: false, replication: None };
}

impl Default for Needs {
    fn default() -> Self {
        Self { moves_copies: true, ..Self::PLAIN }
    }
}
