use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::*;

/// A flow that starts with its source, or else at its own time.
#[derive(Clone, Copy, Debug)]
struct Planned {
    link: usize,
    bits: f64,
    source: Option<usize>,
    release: Option<f64>,
}

fn by_events(capacities: &[f64], plan: &[Planned], store_and_forward: bool) -> Vec<f64> {
    let mut flows = Flows::new(capacities.iter().copied().map(Link::steady).collect(), store_and_forward);
    for (number, planned) in plan.iter().enumerate() {
        let id = flows.open(planned.link, planned.bits, number);
        planned.source.inspect(|source| flows.feed(*source as FlowId, id));
        planned.release.inspect(|time| flows.release(id, *time));
    }
    let mut ends = vec![NEVER; plan.len()];
    while flows.next_time() < NEVER {
        flows.step();
        while let Some(notice) = flows.next_notice() {
            if let Notice::Finished(_, number) = notice {
                ends[number] = flows.now;
            }
        }
    }
    ends
}

/// In each short step, every link hands out its bits evenly among those that have something to send. Sources come
/// before their readers in the plan, and the links are numbered downstream.
fn by_steps(capacities: &[f64], plan: &[Planned], step: f64) -> Vec<f64> {
    let (mut sent, mut ends, mut now) = (vec![0.0; plan.len()], vec![NEVER; plan.len()], 0.0);
    while ends.contains(&NEVER) {
        for (link, capacity) in capacities.iter().enumerate() {
            let active = (0..plan.len()).filter(|n| plan[*n].link == link && plan[*n].release <= Some(now));
            let mut wants: Vec<_> =
                active.map(|n| (plan[n].source.map_or(plan[n].bits, |source| sent[source]) - sent[n], n)).collect();
            wants.sort_by(|a: &(f64, _), b| b.0.total_cmp(&a.0));
            let mut left = capacity * step;
            while let Some((want, n)) = wants.pop() {
                let given = want.min(left / (wants.len() + 1) as f64);
                (sent[n], left) = (sent[n] + given, left - given);
                if sent[n] >= plan[n].bits - 1e-9 {
                    ends[n] = ends[n].min(now + step);
                }
            }
        }
        now += step;
    }
    ends
}

/// Transfers down a binary tree of 7 links. Some join another on its way.
fn random_plan(seed: u64, transfers: usize, span: f64) -> Vec<Planned> {
    let (mut rng, mut plan) = (ChaCha8Rng::seed_from_u64(seed), Vec::<Planned>::new());
    for _ in 0..transfers {
        let joined = rng.random_range(0..plan.len().max(1) * 2);
        let has_one_reader = plan.iter().filter(|other| other.source == Some(joined)).count() == 1;
        let source = has_one_reader.then_some(joined);
        let other_branch = |source: usize| 4 * plan[source].link + 3 - plan[source + 1].link;
        let link = source.map_or(rng.random_range(0..14usize).saturating_sub(7), other_branch);
        let bits = source.map_or(rng.random_range(1.0..10.0), |source| plan[source].bits);
        let mut next = Planned { link, bits, source, release: Some(rng.random_range(0.0..span)) };
        while next.link < 7 {
            plan.push(next);
            next = Planned {
                link: 2 * next.link + rng.random_range(1..=2),
                bits,
                source: Some(plan.len() - 1),
                release: None,
            };
        }
    }
    plan
}

#[test]
fn a_stream_goes_at_its_slowest_link_and_a_stored_one_adds_them_up() {
    let hop =
        |link, source: Option<usize>| Planned { link, bits: 8.0, source, release: source.is_none().then_some(1.0) };
    let chain = [hop(0, None), hop(1, Some(0)), hop(2, Some(1))];
    assert_eq!(by_events(&[4.0, 2.0, 8.0], &chain, false), [3.0, 5.0, 5.0]);
    assert_eq!(by_events(&[4.0, 2.0, 8.0], &chain, true), [3.0, 7.0, 8.0]);
}

#[test]
fn a_flow_that_is_slow_upstream_leaves_the_rest_to_the_others() {
    let flow =
        |link, bits, source: Option<usize>| Planned { link, bits, source, release: source.is_none().then_some(0.0) };
    assert_eq!(
        by_events(&[1.0, 10.0], &[flow(0, 4.0, None), flow(1, 4.0, Some(0)), flow(1, 18.0, None)], false),
        [4.0, 4.0, 2.0]
    );
}

#[test]
fn a_crowded_link_stays_close_to_the_exact_result() {
    let (capacities, plan) = ([20.0, 22.0, 18.0, 14.0, 9.0, 20.0, 12.0], random_plan(1, 400, 25.0));
    let pairs = by_events(&capacities, &plan, false).into_iter().zip(by_steps(&capacities, &plan, 0.005));
    let errors: Vec<_> = pairs.map(|(ours, exact)| (ours / exact - 1.0).abs()).collect();
    assert!(
        errors.iter().sum::<f64>() / (errors.len() as f64) < 0.005 && errors.iter().all(|error| *error < 0.04),
        "{errors:.3?}"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 48, ..Default::default() })]

    #[test]
    fn flows_end_when_small_fair_steps_say(seed: u64, capacities in prop::collection::vec(prop::sample::select(vec![3.0, 5.0, 5.0, 9.0]), 7)) {
        let plan = random_plan(seed, 10, 4.0);
        for (ours, stepped) in by_events(&capacities, &plan, false).into_iter().zip(by_steps(&capacities, &plan, 0.002)) {
            prop_assert!((ours - stepped).abs() < 0.02, "{ours} against {stepped}");
        }
    }
}
