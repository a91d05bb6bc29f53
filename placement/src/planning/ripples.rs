//! An edge measures the ripple bitrates of its paths, and tells each router its own. That is all the planning that
//! ProbCache(p) needs (RippleCache, VI-A).

use super::key::{Class, NodeId};
use super::message::Body;
use super::payloads::ripples::Ripples;
use super::plan::Order;
use super::reward::ripple_bitrates;
use super::scheme::{Heard, PlanningContext, Scheme};
use super::summary::Library;

#[derive(Default)]
pub(crate) struct RippleSharing {
    /// This node's ripple bitrate on each path, by edge and origin.
    pub(super) own: Heard<(NodeId, usize), Option<Class>>,
    orders: Vec<Order>,
}

impl Scheme for RippleSharing {
    fn beats(&self) -> &'static [f64] {
        &[0.0, 0.5]
    }

    fn beat(&mut self, at: &PlanningContext<'_>, beat: usize, _: &dyn Library) -> Vec<(usize, Body)> {
        self.own.expire(at.now);
        if beat != 0 || at.statistics.classes.is_empty() {
            return Vec::new();
        }
        let message = |origin: usize| {
            let hops = &at.routes[origin].hops;
            let classes = hops.iter().map(|hop| hop.id).zip(ripple_bitrates(at.statistics, origin, hops)).collect();
            (origin, Body::Ripples(Ripples { edge: at.node.id, classes }))
        };
        (0..at.routes.len()).map(message).collect()
    }

    fn relay(&mut self, at: &PlanningContext<'_>, origin: usize, body: &mut Body) -> bool {
        let Body::Ripples(Ripples { edge, classes }) = body else { return false };
        if let Some(&(_, class)) = classes.iter().find(|(node, _)| *node == at.node.id)
            && self.own.note((*edge, origin), class, at.now) != Some(class)
        {
            self.orders.push(Order::Ripple { edge: *edge, origin, class });
        }
        true
    }

    fn take_orders(&mut self) -> Vec<Order> {
        std::mem::take(&mut self.orders)
    }
}
