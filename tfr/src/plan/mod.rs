//! The planner: from what a group asks for to a layout.

pub(crate) mod dice;

use serde::{Deserialize, Serialize};

use crate::layout::proof::{self, Effort};
use crate::{Code, CodeError, FragmentSet, Layout, MAX_SEATS, Scheme};

/// What a group asks of its layout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlanRequest {
    pub scheme: Scheme,
    pub seats: u16,
    /// How many seats may be lost at once. By default, just under a third, and at least 1.
    pub tolerate: Option<u16>,
}

impl PlanRequest {
    pub fn new(scheme: Scheme, seats: u16, tolerate: Option<u16>) -> Self {
        Self { scheme, seats, tolerate }
    }
}

/// Why no layout meets a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    #[error("a layout has 2 to {MAX_SEATS} seats, not {0}")]
    Seats(u16),
    #[error("{seats} seats can tolerate the loss of 1 to {}, not {tolerate}", seats - 1)]
    Tolerance { seats: u16, tolerate: u16 },
    #[error(transparent)]
    Code(#[from] CodeError),
}

/// Finds the layout for a request.
pub fn plan(request: &PlanRequest) -> Result<Layout, PlanError> {
    let seats = request.seats;
    if !(2..=MAX_SEATS).contains(&seats) {
        return Err(PlanError::Seats(seats));
    }
    let tolerate = request.tolerate.unwrap_or(((seats - 1) / 3).max(1));
    if !(1..seats).contains(&tolerate) {
        return Err(PlanError::Tolerance { seats, tolerate });
    }
    let n = usize::from(seats);
    if request.scheme == Scheme::Rs {
        let code = Code::reed_solomon(seats - tolerate, tolerate + seats.div_ceil(2).min(256 - seats))?;
        return Ok(Layout::new(Scheme::Rs, code, tolerate, vec![(0..n).map(|seat| FragmentSet::of([seat])).collect()]));
    }
    let pairs = (0..n).flat_map(|a| (a + 1..n).map(move |b| (a, b)));
    let edges: Vec<_> = pairs
        .filter(|(a, b)| n <= 16 || if n <= 22 { (a + b) % 2 == 1 } else { b - a == 1 || b - a == n - 1 })
        .collect();
    let holds = |seat| FragmentSet::of((0..edges.len()).filter(|&e| edges[e].0 == seat || edges[e].1 == seat));
    let table: Vec<_> = (0..n).map(holds).collect();
    let code = |k: usize| Code::reed_solomon(k as u16, (edges.len() - k) as u16);
    let proven = |k| code(k).is_ok_and(|code| proof::survives(&code, &table, tolerate.into(), Effort::QUICK));
    let code = code(proof::highest(1, edges.len(), proven))?;
    Ok(Layout::new(request.scheme, code, tolerate, vec![table]))
}
