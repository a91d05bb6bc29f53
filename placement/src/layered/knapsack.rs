//! The multiple-choice knapsack, exactly or as an FPTAS, with no table indexed by weight.
//!
//! It starts from the greedy packing of the linear relaxation. Classes are then opened one at a time, those nearest to
//! changing their choice first, and a list keeps the packings that no other beats and that could still become the best
//! (the expanding core of Pisinger, 1995). With ε above 0, packings of nearly equal profit are merged, which bounds the
//! list by a polynomial in the classes and 1/ε, and the search ends once the best is near enough to its bound.

/// Profits that differ by this share are equal.
pub(super) const ROUNDING: f64 = 1e-9;
/// After so many packings have been tried, the best so far is returned with the bound of the relaxation.
const MAX_WORK: usize = 20_000_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Choice {
    pub(super) weight: u64,
    pub(super) profit: f64,
    /// The layers that the choice stands for, as bits.
    pub(super) layers: u8,
}

pub(super) struct Packing {
    /// For each class, the place of its choice.
    pub(super) picks: Vec<usize>,
    pub(super) profit: f64,
    pub(super) bound: f64,
}

/// A move along a class's convex hull.
struct Step {
    gradient: f64,
    class: usize,
    from: usize,
    to: usize,
}

#[derive(Clone, Copy)]
struct State {
    weight: i128,
    profit: f64,
    /// Its last change, as a place in the list of all changes.
    change: Option<u32>,
}

/// The change before, a class, and its new choice.
type Change = (Option<u32>, u32, u16);

/// A class as [`pack`] takes it: by rising weight and profit, from the choice of nothing.
pub(super) fn undominated(mut choices: Vec<Choice>) -> Vec<Choice> {
    choices.sort_unstable_by(|a, b| a.weight.cmp(&b.weight).then(b.profit.total_cmp(&a.profit)));
    choices.dedup_by(|heavier, kept| heavier.profit <= kept.profit);
    choices
}

pub(super) fn pack(classes: &[&[Choice]], capacity: u64, epsilon: f64) -> Packing {
    let classes: Vec<_> =
        classes.iter().map(|class| &class[..class.partition_point(|choice| choice.weight <= capacity)]).collect();
    let (steps, mut picks, mut room) = (hull_steps(&classes), vec![0; classes.len()], capacity);
    let mut take = |picks: &mut [usize], Step { class, from, to, .. }: &Step| {
        let weight = classes[*class][*to].weight - classes[*class][*from].weight;
        let fits = picks[*class] == *from && weight <= room;
        if fits {
            room -= weight;
            picks[*class] = *to;
        }
        fits
    };
    let profit_of = |picks: &[usize]| classes.iter().zip(picks).map(|(class, pick)| class[*pick].profit).sum::<f64>();
    let Some(first_unfit) = steps.iter().position(|step| !take(&mut picks, step)) else {
        return Packing { profit: profit_of(&picks), bound: profit_of(&picks), picks };
    };
    // The better of these two has at least half of the best profit.
    let (mut filled, mut alone) = (picks.clone(), vec![0; classes.len()]);
    steps[first_unfit..].iter().for_each(|step| _ = take(&mut filled, step));
    alone[steps[first_unfit].class] = steps[first_unfit].to;
    let best = if profit_of(&alone) > profit_of(&filled) { alone } else { filled };

    let weight = classes.iter().zip(&picks).map(|(class, pick)| i128::from(class[*pick].weight)).sum();
    let (start, price) = (State { weight, profit: profit_of(&picks), change: None }, steps[first_unfit].gradient);
    let bound = start.profit + price * (i128::from(capacity) - weight) as f64;
    Search { classes: &classes, picks: &picks, capacity: capacity.into(), price, epsilon }
        .improve(Packing { profit: profit_of(&best), bound, picks: best }, start)
}

/// The steps along every class's convex hull, the steepest first.
fn hull_steps(classes: &[&[Choice]]) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for (class, choices) in classes.iter().enumerate() {
        for to in 1..choices.len() {
            let mut from = to - 1;
            while let Some(flatter) =
                steps.pop_if(|last| last.class == class && last.gradient <= gradient(choices[from], choices[to]))
            {
                from = flatter.from;
            }
            steps.push(Step { gradient: gradient(choices[from], choices[to]), class, from, to });
        }
    }
    steps.sort_unstable_by(|a, b| b.gradient.total_cmp(&a.gradient).then(a.class.cmp(&b.class)));
    steps
}

fn gradient(lighter: Choice, heavier: Choice) -> f64 {
    (heavier.profit - lighter.profit) / (heavier.weight - lighter.weight) as f64
}

struct Search<'a> {
    classes: &'a [&'a [Choice]],
    /// Those of the relaxation, without its fraction.
    picks: &'a [usize],
    capacity: i128,
    /// What a unit of capacity is worth to the relaxation.
    price: f64,
    epsilon: f64,
}

impl Search<'_> {
    fn improve(&self, mut best: Packing, start: State) -> Packing {
        let (grain, margin) = (
            self.epsilon / 2.0 * best.profit / self.classes.len() as f64,
            1.0 - (self.epsilon / 2.0).max(ROUNDING / 2.0),
        );
        let (mut queues, mut is_open) = (self.queues(), vec![false; self.classes.len()]);
        let (mut states, mut changes, mut winner, mut work) = (vec![start], Vec::<Change>::new(), None, 0);
        for turn in 0.. {
            queues.iter_mut().for_each(|queue| while queue.pop_if(|(_, class)| is_open[*class]).is_some() {});
            // The most that a unit more can bring, and the least that a unit less must cost, in the classes still closed.
            let (gain, loss) =
                (queues[0].last().map_or(0.0, |next| next.0), queues[1].last().map_or(f64::INFINITY, |next| next.0));
            states.retain(|state| {
                let room = (self.capacity - state.weight) as f64;
                (state.profit + room * if room >= 0.0 { gain } else { loss }) * margin > best.profit
            });
            let next = queues[turn % 2].last().or(queues[1 - turn % 2].last());
            let Some(&(_, class)) = next else { break };
            if states.is_empty() || work >= MAX_WORK {
                break;
            }
            is_open[class] = true;

            let now = self.classes[class][self.picks[class]];
            let moves = self.classes[class]
                .iter()
                .map(|choice| (i128::from(choice.weight) - i128::from(now.weight), choice.profit - now.profit));
            let is_promising = |(pick, (weight, profit)): &(usize, (i128, f64))| {
                *pick == self.picks[class] || (best.bound + profit - self.price * *weight as f64) * margin > best.profit
            };
            let moves: Vec<_> = moves.enumerate().filter(is_promising).collect();
            if moves.len() == 1 {
                continue;
            }
            let moved = |&(pick, (weight, profit)): &(usize, (i128, f64))| {
                states.iter().map(move |state| {
                    (State { weight: state.weight + weight, profit: state.profit + profit, ..*state }, pick)
                })
            };
            let mut merged: Vec<_> = moves.iter().flat_map(moved).collect();
            work += merged.len();
            merged.sort_by(|(a, _), (b, _)| a.weight.cmp(&b.weight).then(b.profit.total_cmp(&a.profit)));
            merged.dedup_by(|(heavier, _), (kept, _)| heavier.profit <= kept.profit + grain);
            states.clear();
            for (mut state, pick) in merged {
                if pick != self.picks[class] {
                    changes.push((state.change.replace(changes.len() as u32), class as u32, pick as u16));
                }
                if state.weight <= self.capacity && state.profit > best.profit {
                    (best.profit, winner) = (state.profit, Some(state));
                }
                states.push(state);
            }
        }
        if let Some(winner) = winner {
            best.picks = self.picks.to_vec();
            let trail = std::iter::successors(winner.change, |change| changes[*change as usize].0)
                .map(|change| changes[change as usize]);
            trail.for_each(|(_, class, pick)| best.picks[class as usize] = pick.into());
        }
        let proven = if work < MAX_WORK { best.profit / (1.0 - self.epsilon) } else { f64::INFINITY };
        Packing { bound: best.bound.min(proven).max(best.profit), ..best }
    }

    /// The classes by the gradient of their best move up, and of their cheapest move down. The next to open is last.
    fn queues(&self) -> [Vec<(f64, usize)>; 2] {
        let (mut ups, mut downs) = (Vec::new(), Vec::new());
        for (class, (choices, &pick)) in self.classes.iter().zip(self.picks).enumerate() {
            ups.extend(
                choices[pick + 1..]
                    .iter()
                    .map(|heavier| gradient(choices[pick], *heavier))
                    .reduce(f64::max)
                    .map(|up| (up, class)),
            );
            downs.extend(
                choices[..pick]
                    .iter()
                    .map(|lighter| gradient(*lighter, choices[pick]))
                    .reduce(f64::min)
                    .map(|down| (down, class)),
            );
        }
        ups.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        downs.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        [ups, downs]
    }
}
