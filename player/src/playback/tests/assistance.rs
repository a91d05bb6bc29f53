use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use riffle_dash::Bitrate;
use riffle_dash::advice::{Advice, Source};

use super::table;
use crate::abr::RuleSpec;
use crate::playback::{Action, Delivery, Playback, Progress, ViewerBehaviour};

/// `far` holds the top bitrate, at `far_kbps`. All else would come through `near`, at 1,500 kbit/s.
fn advice(from: u64, far_kbps: u64) -> Advice {
    let cache = |name: &str, kbps, held| Source::new(name.into(), "".into(), kbps, 1500, vec![held; 5]);
    Advice::new("a".into(), from, vec![cache("near", 50_000, vec![]), cache("far", far_kbps, vec![Bitrate(4_000_000)])])
}

/// The level and the source of the last of 40 segments, each of which comes at `link_kbps`.
fn last_request(
    rule: &str,
    link_kbps: u64,
    mut assist: impl FnMut(&mut Playback, u64, Duration),
) -> (usize, Option<String>) {
    let (title, rule, mut now) = (table(100), rule.parse::<RuleSpec>().unwrap().build(), Duration::ZERO);
    let mut playback = Playback::new(rule, ViewerBehaviour::default(), ChaCha8Rng::seed_from_u64(1), now);
    loop {
        let (_, number, _) = playback.upcoming(&title).unwrap();
        assist(&mut playback, number, now);
        match playback.poll(&title, now) {
            Action::Fetch(request) if request.span.index == 39 => {
                return (request.level, playback.source_of(&request).map(|source| source.name.to_string()));
            }
            Action::Fetch(request) => {
                let (bytes, latency) = (request.expected_size.0, Duration::ZERO);
                let elapsed = Duration::from_millis(8 * bytes / link_kbps);
                now += elapsed;
                let delivery =
                    Delivery::new(Progress { bytes, latency, elapsed, ..Progress::default() }, "hit", "".into());
                playback.on_complete(&title, request.channel, delivery, now);
            }
            Action::Wait(wake) => now = wake.unwrap(),
            _ => {}
        }
    }
}

#[test]
fn each_rule_takes_the_forecast_of_a_levels_best_source_for_its_own_estimate() {
    for rule in ["festive", "bola-o", "squad", "vlc", "mpc", "dynamic"] {
        let advised = |link_kbps, far_kbps| {
            last_request(rule, link_kbps, |playback, from, now| playback.advise(advice(from, far_kbps), now))
        };
        assert_eq!(last_request(rule, 20_000, |_, _, _| ()), (1, None), "{rule}");
        assert_eq!(advised(20_000, 9000), (1, Some("far".to_owned())), "{rule}");
        // MPC spends its buffer on a level that it cannot keep up.
        if rule != "mpc" {
            assert_eq!(advised(20_000, 2000), (0, Some("near".to_owned())), "{rule}");
            assert_eq!(advised(2000, 9000).0, 0, "{rule}: its own link is too slow");
        }
    }
    let choice = |far_kbps| {
        last_request("mpc:buffer=4s", 20_000, |playback, from, now| playback.advise(advice(from, far_kbps), now)).0
    };
    assert_eq!([choice(9000), choice(2000)], [1, 0]);
}

#[test]
fn old_advice_and_a_cache_that_failed_are_passed_over() {
    let silent_after_10 = |playback: &mut Playback, from, now| {
        if from < 10 {
            playback.advise(advice(35, 2000), now);
        }
    };
    assert_eq!(last_request("vlc", 20_000, silent_after_10), (1, None));
    let failing = |playback: &mut Playback, from, now| {
        playback.back_off("far".into());
        playback.advise(advice(from, 9000), now);
    };
    assert_eq!(last_request("fixed:level=1", 20_000, failing), (1, Some("near".to_owned())));
}
