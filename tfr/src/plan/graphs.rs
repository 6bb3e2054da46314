//! Plans TFR with two copies, where a table is a graph: seats are vertices and fragments are edges.
//!
//! Lost seats lose the edges among them, so a good graph has no dense subgraph. The complete graph is the best there
//! is, but has the most fragments. The candidates are circulants, which join each seat to those at some distances
//! round a ring. They include the complete and the complete bipartite graph.

use std::collections::BTreeSet;

use super::{PlanError, table_of};
use crate::dice::Dice;
use crate::layout::proof::{self, Effort};
use crate::{Code, FragmentSet, Layout, MAX_FRAGMENTS, Scheme};

/// More fragments mean longer rows, larger manifests and more parity to compute. This many weigh as much as doubling
/// the disk.
const FRAGMENTS_PER_DOUBLING: usize = 2048;
/// Enough to rank candidates. The best of each degree then gets the effort of a full check.
const RANKING: Effort = Effort { cases: 10_000, spectral_holders: 256 };

struct Graph {
    degree: usize,
    edges: usize,
    table: Vec<FragmentSet>,
    /// The most data fragments that are proven to survive.
    k: usize,
}

pub(super) fn plan(seats: u16, tolerate: u16) -> Result<Layout, PlanError> {
    let (n, losses) = (usize::from(seats), usize::from(tolerate));
    let degrees = (2.min(n - 1)..n).filter(|degree| n * degree % 2 == 0 && n * degree / 2 <= MAX_FRAGMENTS.into());
    // An average loss takes its fair part of the edges, so no graph of a degree can have a higher k than this.
    let ceiling = |edges: usize| edges - (edges * losses * (losses - 1)).div_ceil(n * (n - 1));
    let price = |degree: usize| degree * (FRAGMENTS_PER_DOUBLING + n * degree / 2);

    let mut best: Option<Graph> = None;
    for degree in degrees {
        let beats_best = |k| best.as_ref().is_none_or(|best| price(degree) * best.k < price(best.degree) * k);
        let ceiling = ceiling(n * degree / 2);
        if let Some(graph) = beats_best(ceiling).then(|| best_of_degree(n, degree, losses, ceiling)) {
            best = if beats_best(graph.k) { Some(graph) } else { best };
        }
    }
    let best = best.expect("every number of seats has a ring or a single edge");
    Ok(Layout::new(Scheme::Tfr, best.code(best.k)?, tolerate, vec![best.table]))
}

fn best_of_degree(n: usize, degree: usize, losses: usize, ceiling: usize) -> Graph {
    let mut candidates = distance_sets(n, degree).into_iter().map(|distances| Graph::circulant(n, degree, &distances));
    let mut best = candidates.next().expect("there is always one set of distances");
    best.raise_k(losses, ceiling, RANKING);
    for mut graph in candidates {
        if best.k < ceiling && graph.is_proven(best.k + 1, losses, RANKING) {
            graph.k = best.k + 1;
            graph.raise_k(losses, ceiling, RANKING);
            best = graph;
        }
    }
    while best.k < ceiling && best.is_proven(best.k + 1, losses, Effort::to_check(1)) {
        best.k += 1;
    }
    best
}

/// Sets of `degree / 2` distances below half the ring: the odd ones first, which make no triangles, then samples.
fn distance_sets(n: usize, degree: usize) -> Vec<Vec<usize>> {
    let (all, odd) = (1..n.div_ceil(2), (1..n.div_ceil(2)).step_by(2));
    let mut sets = BTreeSet::new();
    let mut dice = Dice::new(n as u64);
    // Ranking a candidate takes time cubic in the seats.
    for sample in 0..(40_000_000 / n.pow(3)).clamp(2, 200) {
        let mut set =
            if sample % 2 == 0 { dice.pick(degree / 2, odd.clone()) } else { dice.pick(degree / 2, all.clone()) };
        set.sort_unstable();
        sets.insert(set);
    }
    let mut sets: Vec<_> = sets.into_iter().filter(|set| set.len() == degree / 2).collect();
    sets.sort_by_key(|set| set.iter().any(|distance| distance % 2 == 0));
    sets
}

impl Graph {
    /// An odd degree also joins each seat to the one opposite. Edges are numbered round the ring, so that every seat
    /// gets its part of the data fragments, and with them of the reads.
    fn circulant(n: usize, degree: usize, distances: &[usize]) -> Self {
        let chords = distances.iter().flat_map(|distance| (0..n).map(move |seat| [seat, (seat + distance) % n]));
        let diameters = (0..n / 2 * (degree % 2)).map(|seat| [seat, seat + n / 2]);
        let edges: Vec<[usize; 2]> = diameters.chain(chords).collect();
        Self { degree, edges: edges.len(), table: table_of(n, &edges), k: 1 }
    }

    fn code(&self, k: usize) -> Result<Code, PlanError> {
        Ok(Code::reed_solomon(k as u16, (self.edges - k) as u16)?)
    }

    fn is_proven(&self, k: usize, losses: usize, effort: Effort) -> bool {
        self.code(k).is_ok_and(|code| proof::survives(&code, &self.table, losses, effort))
    }

    fn raise_k(&mut self, losses: usize, ceiling: usize, effort: Effort) {
        self.k = proof::highest(self.k, ceiling, |k| self.is_proven(k, losses, effort));
    }
}
