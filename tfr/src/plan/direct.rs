//! The schemes whose tables follow from a formula: plain Reed-Solomon, BFT-Store and LRB.

use super::request::within;
use super::{PlanError, PlanRequest, with_proven_tolerance};
use crate::code::LocalCode;
use crate::dice::Dice;
use crate::{Code, FragmentSet, Layout, MAX_FRAGMENTS, MAX_SEATS, Scheme};

pub(super) fn default_spare_rows(seats: u16) -> u16 {
    seats.div_ceil(2).min(MAX_FRAGMENTS - seats)
}

pub(super) fn reed_solomon(request: &PlanRequest, tolerate: u16) -> Result<Layout, PlanError> {
    let (seats, room) = (request.seats, MAX_FRAGMENTS - request.seats);
    let spare = within("--spare-rows", request.spare_rows.unwrap_or(default_spare_rows(seats)), 0..=room)?;
    let table = (0..seats.into()).map(|seat| FragmentSet::of([seat])).collect();
    Ok(Layout::new(Scheme::Rs, Code::reed_solomon(seats - tolerate, tolerate + spare)?, tolerate, vec![table]))
}

/// k = n - 2f, so that a reader can do without f faulty seats and f slow ones. Seat i holds fragment i + a for each of
/// c offsets a, which differ from variant to variant.
pub(super) fn bft_store(request: &PlanRequest, tolerate: u16) -> Result<Layout, PlanError> {
    let seats = within("--seats", request.seats, 3..=MAX_SEATS)?;
    let faulty = match (request.fault_factor, request.tolerate) {
        (Some(_), Some(_)) => return Err(PlanError::TwoTolerances),
        (Some(factor), None) => (seats - 1) / within("--fault-factor", factor, 2..=seats - 1)?,
        (None, _) => within("--tolerate", tolerate, 1..=(seats - 1) / 2)?,
    };
    let copies = within("--copies", request.copies.unwrap_or(2), 1..=seats)?;
    let n = usize::from(seats);
    let mut dice = Dice::new(seats.into());
    // The first offsets go once round the seats, or as far as a small layout allows, which spreads the data evenly.
    let variants = n.min(1024 / n);
    let table = |variant: usize| {
        let first = variant * n / variants;
        let mut offsets = dice.pick(usize::from(copies) - 1, (1..n).map(|step| first + step));
        offsets.push(first);
        (0..n).map(|seat| FragmentSet::of(offsets.iter().map(|offset| (seat + offset) % n))).collect()
    };
    let code = Code::reed_solomon(seats - 2 * faulty, 2 * faulty)?;
    Ok(with_proven_tolerance(Scheme::Bft, code, 2 * faulty, (0..variants).map(table).collect()))
}

pub(super) fn widest_locality(seats: u16) -> u16 {
    (seats - 1).min(MAX_FRAGMENTS / seats - 1)
}

pub(super) fn default_locality(seats: u16) -> u16 {
    let widest = widest_locality(seats);
    (2..=widest.min(4)).find(|r| seats.is_multiple_of(r + 1)).unwrap_or(widest.min(2))
}

pub(super) fn locally_repairable(request: &PlanRequest, tolerate: u16) -> Result<Layout, PlanError> {
    let n = within("--seats", request.seats, 2..=MAX_FRAGMENTS / 2)?;
    let r = within("--locality", request.locality.unwrap_or(default_locality(n)), 1..=widest_locality(n))?;
    let k = n - tolerate;
    let code = Code::locally_repairable(n, k, r)?;
    Ok(with_proven_tolerance(Scheme::Lrc, code, tolerate, vec![LocalCode { n, k, r }.table()]))
}
