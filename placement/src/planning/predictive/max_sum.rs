//! The messages of max-sum (Rogers and others, 2011), as in equations (5.5) and (5.6). An empty one is all zeros.

/// `q` from a variable: the sum of the `r` of its other functions, shifted so that its best is 0.
pub(super) fn belief<'a>(offers: impl Iterator<Item = &'a Vec<f64>>) -> Vec<f64> {
    let mut sums = Vec::new();
    for offer in offers {
        sums.resize(sums.len().max(offer.len()), 0.0);
        sums.iter_mut().zip(offer).for_each(|(sum, value)| *sum += value);
    }
    let best = sums.iter().copied().fold(f64::MIN, f64::max);
    sums.into_iter().map(|sum| sum - best).collect()
}

/// `r` from a function to each of its variables, which have so many `actions`. The function has the `known` values,
/// none negative, and is 0 elsewhere; so only those need trying, beside everyone else taking their own best.
pub(super) fn offers<'a>(
    known: impl Iterator<Item = (&'a [u8], f64)>,
    beliefs: &[&[f64]],
    actions: usize,
) -> Vec<Vec<f64>> {
    let mut offers = vec![vec![0.0; actions]; beliefs.len()];
    for (joint, value) in known.filter(|(joint, _)| joint.len() == beliefs.len()) {
        let belief = |variable: usize| beliefs[variable].get(usize::from(joint[variable])).copied().unwrap_or(0.0);
        let total = value + (0..joint.len()).map(belief).sum::<f64>();
        for (variable, offer) in offers.iter_mut().enumerate() {
            offer
                .get_mut(usize::from(joint[variable]))
                .into_iter()
                .for_each(|best: &mut f64| *best = best.max(total - belief(variable)));
        }
    }
    offers
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const ACTIONS: usize = 3;

    #[test]
    fn it_equals_brute_force_where_the_factor_graph_is_a_tree() {
        for seed in 0..200 {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let agents = rng.random_range(1..6usize);
            // Each function depends on its own agent and on one before it, and knows most of its joint actions.
            let scopes: Vec<Vec<usize>> = (0..agents)
                .map(|agent| [agent].into_iter().chain((agent > 0).then(|| rng.random_range(0..agent))).collect())
                .collect();
            let choice = |code: usize, count: usize| {
                (0..count).map(|place| (code / ACTIONS.pow(place as u32) % ACTIONS) as u8).collect::<Vec<_>>()
            };
            let mut table = |scope: &Vec<usize>| {
                let all = (0..ACTIONS.pow(scope.len() as u32))
                    .map(|code| (choice(code, scope.len()), rng.random_range(-2.0..10.0)));
                all.filter(|(joint, value): &(Vec<u8>, f64)| *value > 0.0 || joint.len() == 1)
                    .map(|(joint, value)| (joint, value.abs()))
                    .collect::<Vec<_>>()
            };
            let tables: Vec<_> = scopes.iter().map(&mut table).collect();
            let total = |actions: &[u8]| {
                let value = |(scope, table): (&Vec<usize>, &Vec<(Vec<u8>, f64)>)| {
                    table
                        .iter()
                        .find(|(joint, _)| scope.iter().map(|agent| &actions[*agent]).eq(joint))
                        .map_or(0.0, |(_, value)| *value)
                };
                scopes.iter().zip(&tables).map(value).sum::<f64>()
            };

            let mut heard = vec![vec![Vec::new(); agents]; agents];
            for function in (0..agents).cycle().take(agents * (agents + 1)) {
                let others = |variable: &usize| {
                    belief(
                        heard[*variable]
                            .iter()
                            .enumerate()
                            .filter(|(other, _)| *other != function)
                            .map(|(_, offer)| offer),
                    )
                };
                let beliefs: Vec<_> = scopes[function].iter().map(others).collect();
                let known = tables[function].iter().map(|(joint, value)| (joint.as_slice(), *value));
                let made = offers(known, &beliefs.iter().map(Vec::as_slice).collect::<Vec<_>>(), ACTIONS);
                scopes[function].iter().zip(made).for_each(|(variable, offer)| heard[*variable][function] = offer);
            }
            let beliefs: Vec<_> = heard.iter().map(|offers| belief(offers.iter())).collect();
            let chosen: Vec<_> =
                beliefs.iter().map(|belief| belief.iter().position(|value| *value == 0.0).unwrap() as u8).collect();
            let best = (0..ACTIONS.pow(agents as u32)).map(|code| total(&choice(code, agents))).fold(0.0, f64::max);
            assert!((total(&chosen) - best).abs() < 1e-9, "seed {seed}");
        }
    }
}
