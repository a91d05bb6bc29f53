//! Planners whose messages are tampered with on the way.
//!
//! Random bytes seldom make a message, so the input is a list of edits to the real ones: a byte for the policy, and
//! then for each edit the number of the message, two bytes for the place in its JSON, and what to put there.

use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize, Part, Rung, SegmentIdentity, TitleId};
use riffle_placement::planning::{Envelope, Fill, Library, Message, Node, NodeId, Planner, Request};
use riffle_placement::{PolicyKind, Settings};
use serde_json::{Value, json};

const NODES: u64 = 3;
const ROUNDS: u32 = 3;
/// An edit is made to every message whose number is its own, modulo this.
const PERIOD: u8 = 37;
const SEGMENTS: u64 = 3;
const LADDER: [u64; 2] = [1_000_000, 4_000_000];

struct Titles;

struct Tamperer<'a> {
    edits: &'a [[u8; 4]],
    passed: u8,
}

pub(crate) fn exchange(input: &[u8]) {
    let Some((policy, edits)) = input.split_first() else { return };
    let policies: Vec<_> = PolicyKind::all().filter(|policy| policy.plans()).collect();
    let policy = policies[usize::from(*policy) % policies.len()];
    let mut planners: Vec<_> = (0..NODES).map(|id| planner(policy, id)).collect();
    let mut tamperer = Tamperer { edits: edits.as_chunks().0, passed: 0 };
    // A tampered phase moves a planner's rounds, so the beats are counted too.
    for _ in 0..100 {
        let now = planners[0].next_beat();
        if now >= Duration::from_secs(60) * ROUNDS {
            return;
        }
        for node in (0..planners.len()).rev() {
            planners[node].greet().into_iter().for_each(|hello| carry(&mut planners, node, hello, &mut tamperer, now));
            for envelope in planners[node].beat(now, &Titles) {
                carry(&mut planners, node, envelope, &mut tamperer, now);
            }
            planners[node].take_orders();
        }
    }
}

/// The nodes form a chain from 0 down, and are all peers.
fn planner(policy: PolicyKind, id: u64) -> Planner {
    let mut settings = Settings::new(ByteSize(5_000_000));
    settings.tuning.off_path = true;
    let mut node = Node::new(NodeId(id), settings.capacity, vec![Some(Bitrate(10_000_000))], id);
    node.peers = (0..NODES).filter(|peer| *peer != id).map(|peer| (NodeId(peer), None)).collect();
    let mut planner = policy.planner(node, &settings, Duration::ZERO).unwrap();
    for (title, bitrate) in (0..2).flat_map(|title| LADDER.map(|bitrate| (title, bitrate))) {
        for segment in (1..=SEGMENTS - title).map(|number| segment(title, bitrate, number)) {
            let (bitrate, size) = (segment.bitrate, segment.bitrate.bytes_in(segment.duration));
            planner.on_request(&Request { origin: 0, segment, size, edge: None, hit: false });
            planner.on_fill(&Fill {
                origin: 0,
                bitrate,
                size,
                caches_above: id as u32,
                peer: None,
                elapsed: Duration::from_micros(size.0 * 3),
            });
        }
    }
    planner
}

fn carry(planners: &mut [Planner], sender: usize, first: Envelope, tamperer: &mut Tamperer<'_>, now: Duration) {
    let (mut next, mut exchanges) = (Some(first), 0);
    while let Some(mut envelope) = next {
        let way = envelope.peer.map_or(0..sender, |peer| peer.0 as usize..(peer.0 as usize).saturating_add(1));
        for node in way.rev() {
            tamperer.pass(&mut envelope.message);
            if planners.get_mut(node).and_then(|planner| planner.relay(0, &mut envelope.message, now)) != Some(true) {
                break;
            }
        }
        tamperer.pass(&mut envelope.message);
        next = planners[sender].on_answer(envelope, now);
        exchanges += 1;
        assert!(exchanges < 1000, "an exchange does not end");
    }
}

impl Tamperer<'_> {
    /// An edit that leaves no message is passed over, as the proxy would refuse that one.
    fn pass(&mut self, message: &mut Message) {
        self.passed = (self.passed + 1) % PERIOD;
        for &[_, high, low, change] in self.edits.iter().filter(|edit| edit[0] % PERIOD == self.passed).take(8) {
            let mut json = serde_json::to_value(&*message).unwrap();
            let mut place = 1 + usize::from(u16::from_be_bytes([high, low])) % count(&json);
            edit(&mut json, &mut place, change);
            if let Ok(edited) = serde_json::from_value(json) {
                *message = edited;
            }
        }
    }
}

fn count(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(count).sum(),
        Value::Object(fields) => fields.values().map(count).sum(),
        _ => 0,
    }
}

/// Changes the value that is `place` steps into a walk.
fn edit(value: &mut Value, place: &mut usize, change: u8) {
    *place = place.wrapping_sub(1);
    let numbers = [
        json!(0),
        json!(1),
        json!(2),
        json!(3),
        json!(255),
        json!(u32::MAX),
        json!(i64::MAX),
        json!(u64::MAX),
        json!(-1),
        json!(1e-300),
        json!(1e308),
        json!(-1e308),
        Value::Null,
    ];
    match value {
        Value::Array(items) if *place == 0 => match change % 4 {
            0 => items.clear(),
            1 => drop(items.pop()),
            2 => items.extend(items.first().cloned()),
            _ => items.reverse(),
        },
        Value::Bool(flag) if *place == 0 => *flag = !*flag,
        _ if *place == 0 => *value = numbers[usize::from(change) % numbers.len()].clone(),
        Value::Array(items) => items.iter_mut().for_each(|item| edit(item, place, change)),
        Value::Object(fields) => fields.values_mut().for_each(|field| edit(field, place, change)),
        _ => {}
    }
}

fn segment(title: u64, bitrate: u64, number: u64) -> SegmentIdentity {
    SegmentIdentity::video(TitleId(title), Bitrate(bitrate), Part::Media(number), Duration::from_secs(4))
}

impl Library for Titles {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        LADDER.map(|bitrate| Rung::new(segment(title.0, bitrate, 1), SEGMENTS)).to_vec()
    }
}
