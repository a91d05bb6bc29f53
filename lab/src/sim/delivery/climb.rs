//! A request's way up through the caches, and the fills that it opens.

use std::time::Duration;

use riffle_dash::Hops;
use riffle_placement::planning::{NodeId, Request};
use riffle_placement::{Context, Object, Path};

use super::state::{Delivery, Receiver, Transfer};
use crate::scenario::Piece;
use crate::sim::cache::{Answerer, Found};
use crate::sim::flows::FlowId;

impl Delivery<'_> {
    /// Asks each cache from `node` towards the origin until one answers, and opens a fill at each that missed.
    /// `first_byte` is when `reader` could start if `node` held the object. Without a reader, the node itself asks.
    pub(super) fn climb(
        &mut self,
        mut reader: Option<FlowId>,
        mut node: usize,
        piece: Piece,
        object: &Object,
        now: Duration,
        mut first_byte: f64,
    ) -> Answerer {
        let (origin, mut below) = (self.scenario.network.origin_of(piece.title), Hops::default());
        let asker = reader.is_none().then_some(node);
        below.edge = reader.is_none().then_some(self.planners.ids[node].0);
        let answerer = loop {
            let Some(upstream) = self.routing.routes.arrival(origin, node) else { break Answerer::Origin };
            let found = self.caches[node].request(
                object,
                Path::new(below, Hops::default()),
                &mut Context::new(now, &mut self.rng),
            );
            if let Some((planner, segment)) = self.planners.each[node].as_mut().zip(object.segment) {
                planner.on_request(&Request {
                    origin,
                    segment,
                    size: object.size,
                    edge: below.edge.map(NodeId),
                    hit: matches!(found, Some(Found::Whole)),
                });
                below.edge.get_or_insert(self.planners.ids[node].0);
            }
            match found {
                Some(Found::Whole) => break Answerer::Hit(node),
                Some(Found::Arriving(fill)) => {
                    reader.inspect(|reader| self.flows.feed(fill, *reader));
                    break Answerer::Collapsed(node);
                }
                None => {}
            }
            let detour = if self.planners.each[node].is_some() || self.trial.preloaded.is_some() {
                self.detour(node, object, now, &mut first_byte)
            } else {
                Vec::new()
            };
            let peer = detour.first().map(|way| self.planners.ids[way.from]);
            let mut receiver =
                Receiver::Cache { node, object: object.id, piece, asked: now.as_secs_f64(), distance: 0, peer };
            for (step, way) in detour.iter().chain(detour.is_empty().then_some(&upstream)).enumerate() {
                let flow =
                    self.flows.open(way.number, 8.0 * object.size.0 as f64, Transfer { sender: way.from, receiver });
                reader.inspect(|reader| self.flows.feed(flow, *reader));
                self.chain.extend((step == 0).then_some((flow, node, below)));
                below = below.through(self.caches[node].room);

                (reader, node, receiver) = (Some(flow), way.from, Receiver::Relay(way.from));
                first_byte += self.round_trips[way.link()];
            }
            if !detour.is_empty() {
                break Answerer::Hit(node);
            }
        };
        reader.inspect(|top| self.flows.release(*top, first_byte));
        let (mut path, mut context) = (Path::default(), Context::new(now, &mut self.rng));
        let prefetcher = if self.chain.is_empty() { None } else { asker };
        while let Some((fill, node, below)) = self.chain.pop() {
            (path.below, path.origin, path.unasked) = (below, origin, asker == Some(node));
            context.path = Some(path);
            self.caches[node].on_fill_opened(fill, object, &mut context);
            if let Receiver::Cache { distance, .. } = &mut self.flows.cargo_mut(fill).receiver {
                *distance = path.above.caches;
            }
            path.above = path.above.through(self.caches[node].room);
        }
        if let Some(node) = prefetcher {
            self.on_prefetch(node, object.id, answerer);
        }
        answerer
    }
}
