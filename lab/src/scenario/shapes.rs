//! Topologies made from a few numbers. Routers are numbered from 0 here, and named from `r1`.

use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub(super) struct Shape {
    pub(super) routers: usize,
    pub(super) links: Vec<[usize; 2]>,
    /// The router of each origin.
    pub(super) gateways: Vec<usize>,
    /// Where the viewers are, if not at the leaves.
    pub(super) edges: Option<Vec<usize>>,
}

impl Shape {
    /// Filled level by level. With a fanout of 1 it is a chain.
    pub(super) fn tree(routers: usize, fanout: usize, origins: usize) -> Self {
        let links = (1..routers).map(|child| [(child - 1) / fanout, child]).collect();
        Self { routers, links, gateways: vec![0; origins], edges: None }
    }

    /// So many routers at each level, spread evenly under those of the level above. The first level has one.
    pub(super) fn levels(widths: &[usize], origins: usize) -> Self {
        let (mut links, mut first) = (Vec::new(), 0);
        for pair in widths.windows(2) {
            links.extend((0..pair[1]).map(|child| [first + child * pair[0] / pair[1], first + pair[0] + child]));
            first += pair[0];
        }
        Self { routers: widths.iter().sum(), links, gateways: vec![0; origins], edges: None }
    }

    /// Barabási and Albert (Science, 1999): each new router links to `attach` older ones, chosen in proportion to
    /// their links. The `edges` routers with the fewest links get the viewers, and the origins go to others at random.
    pub(super) fn barabasi_albert(routers: usize, attach: usize, edges: usize, origins: usize, seed: u64) -> Self {
        let (mut rng, mut links) = (ChaCha8Rng::seed_from_u64(seed), Vec::<[usize; 2]>::new());
        for new in 1..routers {
            let mut chosen: Vec<_> = if new <= attach { (0..new).collect() } else { Vec::new() };
            while chosen.len() < attach.min(new) {
                let ends = links.as_flattened();
                let old = ends[rng.random_range(0..ends.len() as u32) as usize];
                chosen.extend((!chosen.contains(&old)).then_some(old));
            }
            links.extend(chosen.into_iter().map(|old| [old, new]));
        }
        let mut degrees = vec![0; routers];
        links.as_flattened().iter().for_each(|end| degrees[*end] += 1);
        let mut ranked: Vec<_> = (0..routers).rev().collect();
        ranked.sort_by_key(|router| degrees[*router]);
        let core = &ranked[edges.min(routers - 1)..];
        let gateways =
            core.sample(&mut rng, origins).copied().collect::<Vec<_>>().into_iter().cycle().take(origins).collect();
        ranked.truncate(edges);
        ranked.sort_unstable();
        Self { routers, links, gateways, edges: Some(ranked) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn degrees_follow_the_law_of_barabasi_and_albert() {
        let shape = Shape::barabasi_albert(20_000, 2, 100, 3, 1);
        let mut degrees = vec![0u32; 20_000];
        shape.links.as_flattened().iter().for_each(|end| degrees[*end] += 1);
        // P(k) = 2m(m + 1) / (k(k + 1)(k + 2)).
        for (degree, expected) in [(2, 0.5), (3, 0.2), (4, 0.1), (8, 1.0 / 60.0)] {
            let share = degrees.iter().filter(|own| **own == degree).count() as f64 / 20_000.0;
            assert!((share - expected).abs() < 0.01, "{degree}: {share}");
        }
        assert!(shape.edges.unwrap().iter().all(|edge| degrees[*edge] == 2 && !shape.gateways.contains(edge)));
    }

    #[test]
    fn levels_spread_evenly() {
        assert_eq!(Shape::levels(&[1, 2, 3], 1).links, [[0, 1], [0, 2], [1, 3], [1, 4], [2, 5]]);
    }
}
