//! The flows that put the controller's paths into one switch.

use std::collections::BTreeSet;

use ipnet::Ipv4Net;

use super::wire::Flow;
use crate::config::ipv4;
use crate::controller::Controller;

/// For each hop that leaves the switch, its port.
pub(super) fn ports(controller: &Controller, switch: usize) -> Vec<(usize, u32)> {
    let (links, name) = (&controller.config.links, &controller.config.switches[switch].name);
    let own = (0..2 * links.len()).filter(|hop| links[hop / 2].between[hop % 2].eq_ignore_ascii_case(name));
    own.filter_map(|hop| Some((hop, links[hop / 2].port(hop % 2)?))).collect()
}

/// The switch's flows, in both directions, between each cache and its groups, the other caches and the origins.
pub(super) fn wanted(Controller { config, network, .. }: &Controller, ports: &[(usize, u32)]) -> BTreeSet<Flow> {
    let mut flows = BTreeSet::new();
    let port_of = |hop: usize| ports.iter().find(|(own, _)| *own == hop).map(|(_, port)| *port);
    let mut join = |source: usize, senders: &[Ipv4Net], node: usize, receivers: &[Ipv4Net]| {
        for hop in network.hops(source, node).into_iter().flatten() {
            for (&from, &to) in senders.iter().flat_map(|from| receivers.iter().map(move |to| (from, to))) {
                flows.extend(port_of(hop).map(|port| Flow { from, to, port }));
                flows.extend(port_of(hop ^ 1).map(|port| Flow { from: to, to: from, port }));
            }
        }
    };
    for (place, cache) in config.caches.iter().enumerate() {
        let (own, node) = (cache.addresses(), network.node_of(place));
        for (group, node) in config.groups.iter().zip(&network.groups).filter(|(group, _)| config.may_use(group, place))
        {
            join(place, &own, *node, &ipv4(&group.networks));
        }
        config.caches[..place]
            .iter()
            .enumerate()
            .for_each(|(source, other)| join(source, &other.addresses(), node, &own));
        network
            .origins()
            .zip(&config.origins)
            .for_each(|(source, origin)| join(source, &ipv4(&origin.networks), node, &own));
    }
    flows
}
