//! What can be asked of the planner, and why it may refuse.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{CodeError, MAX_SEATS, Scheme};

/// What a group asks of its layout. An option that is set must belong to the scheme.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlanRequest {
    pub scheme: Scheme,
    pub seats: u16,
    /// How many seats may be lost at once; under `bft`, how many may be faulty. By default (seats - 1) / 3, at least 1.
    pub tolerate: Option<u16>,
    /// `tfr`: k. With `parity`, it fixes the code, and the planner only looks for the best table.
    pub data_fragments: Option<u16>,
    /// `tfr`: r, the parity fragments.
    pub parity: Option<u16>,
    /// `tfr`: d, the fragments on each seat. `lea`: the most on one seat, by default 3.
    pub per_seat: Option<u16>,
    /// `tfr` (ρ) and `bft` (c): the seats that hold each fragment. By default 2.
    pub copies: Option<u16>,
    /// `rs`: parity rows kept for members beyond the seats. By default half as many as there are seats.
    pub spare_rows: Option<u16>,
    /// `bft`: fewer than one seat in this many is faulty. It stands in for `tolerate`.
    pub fault_factor: Option<u16>,
    /// `lrc`: r, the neighbours that a repair needs. By default the least from 2 to 4 that makes even groups.
    pub locality: Option<u16>,
    /// `lea`: in percent, what a stored copy weighs against a millisecond of mean latency. By default 80.
    pub storage_weight: Option<u16>,
    /// `lea`: microseconds from each seat (row) to each seat. If empty, all are equally far apart.
    pub round_trips_us: Vec<Vec<u32>>,
    /// `lea`: how much each seat reads, in any unit. If empty, all read alike.
    pub read_rates: Vec<u32>,
}

/// Why no layout meets a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    #[error("{what} must be from {} to {} here, not {given}", allowed.start(), allowed.end())]
    OutOfRange { what: &'static str, given: u16, allowed: RangeInclusive<u16> },
    #[error("the scheme {scheme} has no option {option}; leave it out, or choose a scheme that has it")]
    ForeignOption { option: &'static str, scheme: Scheme },
    #[error("--tolerate and --fault-factor say the same thing; give only one")]
    TwoTolerances,
    #[error(
        "under tfr, --per-seat and --copies are for an explicit code, which needs both --data-fragments and --parity"
    )]
    IncompleteShape,
    #[error(
        "{fragments} fragments in {copies} copies do not fill {seats} seats with {per_seat} each; \
         (k + r) x copies must equal seats x per-seat"
    )]
    Unbalanced { fragments: u16, copies: u16, seats: u16, per_seat: u16 },
    #[error("the best table found for this code survives {reached} losses, not {wanted}; add parity or copies")]
    ToleranceMissed { reached: u16, wanted: u16 },
    #[error("there must be {what} for each of the {seats} seats")]
    Measurements { what: &'static str, seats: u16 },
    #[error("the linear program was not solved ({0}); try another storage weight")]
    Unsolved(String),
    #[error(transparent)]
    Code(#[from] CodeError),
}

impl PlanRequest {
    pub fn new(scheme: Scheme, seats: u16, tolerate: Option<u16>) -> Self {
        Self { scheme, seats, tolerate, ..Self::default() }
    }

    /// The same request under another scheme, without the options that this scheme lacks.
    #[must_use]
    pub fn under(&self, scheme: Scheme) -> Self {
        let mut request = Self { scheme, ..self.clone() };
        for (_, value, schemes) in request.options() {
            *value = value.filter(|_| schemes.contains(&scheme));
        }
        request
    }

    fn options(&mut self) -> [(&'static str, &mut Option<u16>, &'static [Scheme]); 8] {
        [
            ("--data-fragments", &mut self.data_fragments, &[Scheme::Tfr]),
            ("--parity", &mut self.parity, &[Scheme::Tfr]),
            ("--per-seat", &mut self.per_seat, &[Scheme::Tfr, Scheme::Lea]),
            ("--copies", &mut self.copies, &[Scheme::Tfr, Scheme::Bft]),
            ("--spare-rows", &mut self.spare_rows, &[Scheme::Rs]),
            ("--fault-factor", &mut self.fault_factor, &[Scheme::Bft]),
            ("--locality", &mut self.locality, &[Scheme::Lrc]),
            ("--storage-weight", &mut self.storage_weight, &[Scheme::Lea]),
        ]
    }

    /// Checks what all schemes share, and gives the tolerance to aim for.
    pub(super) fn check(&self) -> Result<u16, PlanError> {
        let seats = within("--seats", self.seats, 2..=MAX_SEATS)?;
        for (option, value, schemes) in self.clone().options() {
            if value.is_some() && !schemes.contains(&self.scheme) {
                return Err(PlanError::ForeignOption { option, scheme: self.scheme });
            }
        }
        within("--tolerate", self.tolerate.unwrap_or(default_tolerance(seats)), 1..=seats - 1)
    }

    pub(super) fn has_explicit_shape(&self) -> bool {
        self.data_fragments.or(self.parity).or(self.per_seat).or(self.copies.filter(|&copies| copies != 2)).is_some()
    }
}

pub(super) fn default_tolerance(seats: u16) -> u16 {
    (seats.saturating_sub(1) / 3).max(1)
}

pub(super) fn within(what: &'static str, given: u16, allowed: RangeInclusive<u16>) -> Result<u16, PlanError> {
    if allowed.contains(&given) { Ok(given) } else { Err(PlanError::OutOfRange { what, given, allowed }) }
}
