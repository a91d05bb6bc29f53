use std::time::{Duration, SystemTime};

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use riffle_dash::{Bitrate, ByteSize, Hops, Part, SegmentIdentity, TitleId};

use super::*;
use crate::planning::{NodeId, Plan, SegmentKey};
use crate::sabr::Change;
use crate::{Admission, Context, Lru, Needs, Object, ObjectId, Path, Policy, PolicyKind, Settings};

/// LRU that gives up whatever has served a hit.
struct Generous(Lru);

impl Policy for Generous {
    fn on_request(&mut self, _: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {}

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        self.0.offer(object, context)
    }

    fn hands_down(&self, _: Path) -> bool {
        true
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.0.evict()
    }

    fn remove(&mut self, id: ObjectId) {
        self.0.remove(id);
    }

    fn used(&self) -> ByteSize {
        self.0.used()
    }
}

/// Room for two objects, each of which has its number for data.
fn cache(policy: &str) -> CacheCore<u64> {
    CacheCore::new(policy.parse().unwrap(), &Settings::new(ByteSize(2)))
}

fn candidate(number: u64) -> Candidate {
    let segment = SegmentIdentity::video(TitleId(0), Bitrate(1000), Part::Media(number), Duration::from_secs(1));
    Candidate::new(Object::new(ObjectId(number), ByteSize(1), Some(segment)))
}

fn key(number: u64) -> SegmentKey {
    SegmentKey::of(&candidate(number).object.segment.unwrap()).unwrap()
}

fn admit(cache: &mut CacheCore<u64>, candidate: Candidate) -> Option<u64> {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut context = Context::new(Duration::ZERO, &mut rng);
    context.path = Some(Path::default());
    cache.admit(&candidate, candidate.object.id.0, SystemTime::UNIX_EPOCH, &mut context)
}

fn hold(cache: &mut CacheCore<u64>, candidate: Candidate) {
    admit(cache, candidate).unwrap();
    cache.complete(candidate.object.id, Some(key(candidate.object.id.0))).unwrap();
}

#[test]
fn an_arriving_object_takes_room_but_only_a_complete_one_is_in_the_journal() {
    let mut cache = cache("lru");
    cache.journal().start();
    let ticket = admit(&mut cache, candidate(1)).unwrap();
    assert_eq!(admit(&mut cache, candidate(1)), None);
    (2..=4).for_each(|number| hold(&mut cache, candidate(number)));
    assert!(!cache.honours(ObjectId(1), ticket) && cache.complete(ObjectId(1), Some(key(1))).is_none());
    assert_eq!(cache.drain_removed().collect::<Vec<_>>(), [1, 2]);
    assert_eq!(cache.evictions(), 2);
    let expected = [(Change::Missed, 2), (Change::Missed, 3), (Change::Lost, 2), (Change::Missed, 4)];
    assert_eq!(cache.journal().take().unwrap(), expected.map(|(change, number)| (change, key(number))));
}

#[test]
fn an_object_past_its_deadline_goes_before_the_policys_victim_and_the_reserve_is_apart() {
    let mut cache = cache("lru").with_reserve(ByteSize(1));
    hold(&mut cache, Candidate { reserved: true, ..candidate(1) });
    hold(&mut cache, candidate(2));
    hold(&mut cache, Candidate { deadline: Some(SystemTime::UNIX_EPOCH), ..candidate(3) });
    hold(&mut cache, candidate(4));
    assert_eq!(cache.drain_removed().collect::<Vec<_>>(), [3]);
    assert_eq!(cache.evictions(), 0);
}

#[test]
fn a_copy_moves_only_to_a_trusted_cache_and_an_added_policy_is_asked_unless_it_declines() {
    let build = |settings: &Settings| Box::new(Generous(Lru::new(settings.capacity))) as Box<dyn Policy>;
    PolicyKind::add("generous", build).unwrap();
    PolicyKind::add_with("unasked", build, Needs { moves_copies: false, ..Needs::default() }).unwrap();
    let viewer = Path::default();
    let child = Path::new(Hops::default().through(ByteSize(1)), Hops::default());
    let cases = [
        ("generous", child, true, HandDown::Moved),
        ("generous", child, false, HandDown::Untrusted),
        ("generous", viewer, true, HandDown::Kept),
        ("unasked", child, true, HandDown::Kept),
        ("mcd", child, true, HandDown::Moved),
        ("lcd", child, true, HandDown::Kept),
    ];
    for (policy, path, is_trusted, expected) in cases {
        let mut cache = cache(policy);
        hold(&mut cache, candidate(1));
        assert_eq!(cache.hand_down(ObjectId(1), path, is_trusted), expected, "{policy}");
        assert_eq!(cache.get(ObjectId(1)).is_none(), expected == HandDown::Moved, "{policy}");
    }
    let movers: Vec<_> = PolicyKind::all().filter(|kind| kind.moves_copies()).map(PolicyKind::name).collect();
    assert_eq!(movers, ["mcd", "generous"]);
}

#[test]
fn a_direct_plan_tries_three_peers_and_any_other_takes_one_step() {
    let ranges: Vec<_> = (1..=6).map(|peer| (1, 1, peer)).collect();
    let plan = serde_json::json!({ "segments": [], "redirects": [[key(0), ranges]] });
    let mut plan: Plan = serde_json::from_value(plan).unwrap();
    // Peer 2 cannot be reached.
    let cases = [
        (true, "", Some((vec![1, 3, 4], "0 9", 16))),
        (false, "", Some((vec![1], "7 9", 16))),
        (false, "200 1", Some((vec![3], "7 9", 16))),
        (false, "1 1", Some((vec![3], "0 9", 9))),
        (false, "0 1", None),
    ];
    for (is_direct, arrived, expected) in cases {
        plan.is_direct = is_direct;
        let found = PeerSearch::new(NodeId(9), &plan, key(1), PeerHop::from_header(arrived)).map(|mut search| {
            let asked: Vec<_> =
                std::iter::from_fn(|| search.next_peer(|peer| (peer.0 != 2).then_some(peer.0))).collect();
            (asked, search.onward().to_header(), search.timeout(Duration::from_secs(16)).as_secs())
        });
        assert_eq!(found, expected.map(|(asked, header, seconds)| (asked, header.to_owned(), seconds)));
    }
}
