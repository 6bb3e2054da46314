//! The linear program behind `lea`: facility location for one fragment, with copies allowed to be fractions.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus, ZeroConeT};

use super::PlanError;

/// An optimum of the program, and of its dual.
pub(super) struct Relaxation {
    /// y: how much of a copy each seat holds.
    pub(super) held: Vec<f64>,
    /// x: how much each reader takes from each seat.
    pub(super) served: Vec<Vec<f64>>,
    /// α: each reader's part of the cost, from the dual.
    pub(super) charges: Vec<f64>,
    /// No placement within the limit costs less.
    pub(super) cost: f64,
}

/// Minimises Σ `copy_cost` y + Σ `read_costs` x, where each reader's x sum to 1 and 0 ≤ x ≤ y ≤ `most_held`.
/// `read_costs` has a row for each reader, and in it an entry for each of `seats`.
pub(super) fn solve(
    seats: usize,
    copy_cost: f64,
    read_costs: &[Vec<f64>],
    most_held: f64,
) -> Result<Relaxation, PlanError> {
    let readers = read_costs.len();
    let costs: Vec<f64> = std::iter::repeat_n(copy_cost, seats).chain(read_costs.iter().flatten().copied()).collect();
    let x = |reader: usize, seat: usize| seats + reader * seats + seat;

    let mut constraints = Constraints::default();
    for reader in 0..readers {
        constraints.add((0..seats).map(|seat| (x(reader, seat), 1.0)), 1.0);
    }
    for seat in 0..seats {
        constraints.add([(seat, 1.0)], most_held);
        for reader in 0..readers {
            constraints.add([(x(reader, seat), 1.0), (seat, -1.0)], 0.0);
            constraints.add([(x(reader, seat), -1.0)], 0.0);
        }
    }

    let Constraints { rows, columns, factors, limits } = constraints;
    let matrix = CscMatrix::new_from_triplets(limits.len(), costs.len(), rows, columns, factors);
    let cones = [ZeroConeT(readers), NonnegativeConeT(limits.len() - readers)];
    let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
    let no_quadratic_term = CscMatrix::zeros((costs.len(), costs.len()));
    let mut solver = DefaultSolver::new(&no_quadratic_term, &costs, &matrix, &limits, &cones, settings)
        .map_err(|error| PlanError::Unsolved(error.to_string()))?;
    solver.solve();
    let solution = &solver.solution;
    if !matches!(solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved) {
        return Err(PlanError::Unsolved(solution.status.to_string()));
    }
    Ok(Relaxation {
        held: solution.x[..seats].to_vec(),
        served: solution.x[seats..].chunks(seats).map(<[f64]>::to_vec).collect(),
        charges: solution.z[..readers].iter().map(|dual| -dual).collect(),
        cost: solution.obj_val_dual,
    })
}

/// Rows of a sparse matrix, each with its right-hand side.
#[derive(Default)]
struct Constraints {
    rows: Vec<usize>,
    columns: Vec<usize>,
    factors: Vec<f64>,
    limits: Vec<f64>,
}

impl Constraints {
    fn add(&mut self, terms: impl IntoIterator<Item = (usize, f64)>, limit: f64) {
        for (column, factor) in terms {
            self.rows.push(self.limits.len());
            self.columns.push(column);
            self.factors.push(factor);
        }
        self.limits.push(limit);
    }
}
