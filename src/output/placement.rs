//! What `riffle plan` has placed where.

use riffle_dash::{Bitrate, ByteSize};
use riffle_lab::{Delivery, NodePlan, Placement};

pub(crate) fn describe(placement: &Placement) -> String {
    placement.delivery.map_or_else(|| by_bitrate(placement), |delivery| by_layer(placement, delivery))
}

fn by_bitrate(
    Placement { policy, objective, bound, seconds, solver, root, candidates, nodes, .. }: &Placement,
) -> String {
    let mut bitrates: Vec<_> =
        nodes.iter().flat_map(|node| &node.bitrates).map(|(kbps, _)| Bitrate::from_kbps(*kbps)).collect();
    bitrates.sort_unstable();
    bitrates.dedup();
    let cells = |node: &NodePlan| {
        let held = |bitrate: &Bitrate| {
            node.bitrates.iter().find(|(kbps, _)| *kbps == bitrate.kbps()).map_or(0, |(_, bytes)| *bytes)
        };
        bitrates.iter().map(held).map(size).collect()
    };
    let gap = 100.0 * (bound - objective).abs() / objective.max(f64::MIN_POSITIVE);
    format!(
        "{policy} at {}: objective {objective:.4}, within {gap:.2}% of its bound {bound:.4}\n\
         {candidates} segments considered in {seconds:.2} s; solver: {solver}\n\n{}",
        root.as_deref().unwrap_or_default(),
        table(nodes, bitrates.iter().map(|bitrate| format!("{bitrate}bit/s")), cells)
    )
}

fn by_layer(
    Placement { policy, bound, seconds, solver, candidates, nodes, .. }: &Placement,
    overall: Delivery,
) -> String {
    let against_ic = |own: &Delivery| {
        format!("{:+.1}%", 100.0 * (own.delay_s - own.alone_delay_s) / own.alone_delay_s.max(f64::MIN_POSITIVE))
    };
    let cells = |node: &NodePlan| {
        let served = node
            .delivery
            .iter()
            .flat_map(|own| [format!("{:.1}", own.delay_s), against_ic(own), format!("{:.1}", own.hit_percent)]);
        node.layer_bytes.iter().copied().map(size).chain(served).collect()
    };
    let layers = (1..=nodes[0].layer_bytes.len()).map(|layer| format!("Layer {layer}"));
    format!(
        "{policy}: mean delivery delay {:.1} s, {} against ic; {:.1} s without caches, and no less than {bound:.1} s is possible\n\
         {candidates} layers considered in {seconds:.2} s; solver: {solver}\n\n{}",
        overall.delay_s,
        against_ic(&overall),
        overall.uncached_delay_s,
        table(nodes, layers.chain(["Delay (s)", "Against ic", "Hits (%)"].map(str::to_owned)), cells)
    )
}

fn table(nodes: &[NodePlan], titles: impl Iterator<Item = String>, cells: impl Fn(&NodePlan) -> Vec<String>) -> String {
    let header = ["Router", "Room"].map(str::to_owned).into_iter().chain(titles).collect();
    let rows = nodes.iter().map(|node| [vec![node.name.to_string(), size(node.capacity_bytes)], cells(node)].concat());
    super::table([header].into_iter().chain(rows), |column| column > 0)
}

fn size(bytes: u64) -> String {
    if bytes == 0 { "-".to_owned() } else { ByteSize(bytes).to_string() }
}
