//! A [`Problem`] as a mixed integer programme, with variables only for what is asked for.
//!
//! On-path it has the papers' indicators: `d` is 1 where a demand's item is held at or below a hop. Off-path, `y` assigns
//! a demand to a holder, which is the dissertation's choice of the best route without its big M.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::problem::{Problem, Sense};

/// The gain is to be made as large as it can be. Every variable is from 0 to 1.
#[derive(Default)]
pub(super) struct Linear {
    pub(super) columns: Vec<Column>,
    /// Terms, and what their sum may not exceed.
    pub(super) rows: Vec<(Vec<(usize, f64)>, f64)>,
    /// The column of each item at each node; these are the whole numbers.
    pub(super) holds: BTreeMap<(usize, usize), usize>,
}

pub(super) struct Column {
    name: String,
    pub(super) gain: f64,
    pub(super) is_whole: bool,
}

impl Problem {
    /// The exact model, in the LP format that HiGHS, Gurobi and CPLEX read.
    pub fn to_lp(&self) -> String {
        Linear::new(self).to_lp(self)
    }
}

impl Linear {
    pub(super) fn new(problem: &Problem) -> Self {
        let (mut linear, mut indicators) = (Self::default(), BTreeMap::new());
        for (number, item) in problem.items.iter().enumerate() {
            for demand in &item.demands {
                let profile = &problem.profiles[demand.profile];
                let gain = |node: &usize| (*node, demand.weight * profile.gains[*node]);
                if problem.off_path {
                    let servers: Vec<_> = (0..profile.gains.len()).collect();
                    linear.assign(number, demand.profile, servers.iter().map(gain).filter(|(_, gain)| *gain > 0.0));
                } else {
                    let path: Vec<_> = problem.climb(item.tree, profile.edge).map(|node| gain(&node)).collect();
                    indicators.insert((demand.profile, number), linear.indicate(number, demand.profile, &path));
                }
            }
        }
        for (profile, more, less) in problem.popularity_pairs() {
            let (more, less) = (&indicators[&(profile, more)], &indicators[&(profile, less)]);
            let last = more.len() - 1;
            linear
                .rows
                .extend((0..last).map(|hop| (vec![(more[last], 1.0), (more[hop], -1.0), (less[hop], 1.0)], 1.0)));
        }
        let mut loads = vec![Vec::new(); problem.capacities.len()];
        linear
            .holds
            .iter()
            .for_each(|((item, node), column)| loads[*node].push((*column, problem.items[*item].size as f64)));
        linear.rows.extend(
            loads
                .into_iter()
                .zip(&problem.capacities)
                .filter(|(terms, _)| !terms.is_empty())
                .map(|(terms, capacity)| (terms, *capacity as f64)),
        );
        linear
    }

    pub(super) fn to_lp(&self, problem: &Problem) -> String {
        let sum = |terms: &mut dyn Iterator<Item = (usize, f64)>| {
            terms.fold(String::new(), |text, (column, factor)| {
                text + &format!("\n  {factor:+e} {}", self.columns[column].name)
            })
        };
        let (sense, sign) = if problem.sense == Sense::Maximise { ("Maximize", 1.0) } else { ("Minimize", -1.0) };
        let gains =
            sum(&mut self.columns.iter().map(|column| sign * column.gain).enumerate().filter(|(_, gain)| *gain != 0.0));
        let mut text = format!(
            "\\ x_I_N: item I is held at node N\n{sense}\n objective: {:+e} one{gains}\nSubject To\n",
            problem.base
        );
        for (number, (terms, most)) in self.rows.iter().enumerate() {
            let _ = writeln!(text, " c{number}:{} <= {most}", sum(&mut terms.iter().copied()));
        }
        let names =
            |whole: bool| self.columns.iter().filter(move |column| column.is_whole == whole).map(|column| &column.name);
        let (bounds, binaries): (String, String) = (
            names(false).map(|name| format!(" {name} <= 1\n")).collect(),
            names(true).map(|name| format!(" {name}\n")).collect(),
        );
        format!("{text}Bounds\n one = 1\n{bounds}Binaries\n{binaries}End\n")
    }

    /// Constraints (4) to (7). A hop's indicator gains what that hop has over the next.
    fn indicate(&mut self, item: usize, profile: usize, path: &[(usize, f64)]) -> Vec<usize> {
        let mut indicators: Vec<usize> = Vec::new();
        for (hop, (node, gain)) in path.iter().enumerate() {
            let further = path.get(hop + 1).map_or(0.0, |(_, gain)| *gain);
            let (holds, own) =
                (self.holds(item, *node), self.add(format!("d_{item}_{profile}_{hop}"), gain - further, false));
            let below = indicators.last().copied();
            self.rows.extend(below.into_iter().chain([holds]).map(|lower| (vec![(lower, 1.0), (own, -1.0)], 0.0)));
            self.rows
                .push(([(own, 1.0), (holds, -1.0)].into_iter().chain(below.map(|below| (below, -1.0))).collect(), 0.0));
            indicators.push(own);
        }
        indicators
    }

    fn assign(&mut self, item: usize, profile: usize, servers: impl Iterator<Item = (usize, f64)>) {
        let mut choices = Vec::new();
        for (node, gain) in servers {
            let (holds, serves) = (self.holds(item, node), self.add(format!("y_{item}_{profile}_{node}"), gain, false));
            self.rows.push((vec![(serves, 1.0), (holds, -1.0)], 0.0));
            choices.push((serves, 1.0));
        }
        self.rows.extend((!choices.is_empty()).then_some((choices, 1.0)));
    }

    fn holds(&mut self, item: usize, node: usize) -> usize {
        let column =
            self.holds.get(&(item, node)).copied().unwrap_or_else(|| self.add(format!("x_{item}_{node}"), 0.0, true));
        *self.holds.entry((item, node)).or_insert(column)
    }

    fn add(&mut self, name: String, gain: f64, is_whole: bool) -> usize {
        self.columns.push(Column { name, gain, is_whole });
        self.columns.len() - 1
    }
}
