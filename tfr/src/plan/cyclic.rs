//! Finds a table for an explicit TFR code: k + r fragments, each on ρ of n seats, d to a seat.
//!
//! It searches tables with a rotational symmetry. Fragments and seats each fall into rings of gcd(n, k + r), and the
//! seats of one fragment in each ring decide the rest.

use super::request::within;
use super::{PlanError, PlanRequest, table_of, with_proven_tolerance};
use crate::dice::Dice;
use crate::layout::proof::{self, Effort};
use crate::{Code, FragmentSet, Layout, Scheme};

const RANKING: Effort = Effort { cases: 100_000, spectral_holders: 64 };

pub(super) fn plan(request: &PlanRequest) -> Result<Layout, PlanError> {
    let (k, parity) = request.data_fragments.zip(request.parity).ok_or(PlanError::IncompleteShape)?;
    let code = Code::reed_solomon(k, parity)?;
    let (seats, fragments) = (request.seats, code.fragments());
    let per_seat = request.per_seat.map(|per_seat| within("--per-seat", per_seat, 1..=fragments)).transpose()?;
    let (n, theta) = (usize::from(seats), usize::from(fragments));
    let implied = per_seat.map(|per_seat| (usize::from(per_seat) * n / theta).max(1) as u16);
    let copies = within("--copies", request.copies.or(implied).unwrap_or(2), 1..=seats)?;
    let rho = usize::from(copies);
    let per_seat = per_seat.unwrap_or((theta * rho).div_ceil(n) as u16);
    if theta * rho != n * usize::from(per_seat) {
        return Err(PlanError::Unbalanced { fragments, copies, seats, per_seat });
    }

    let mut dice = Dice::new(n as u64);
    let mut best = (0, random_table(n, theta, rho, &mut dice));
    for _ in 0..(100_000 / (theta * rho)).clamp(1, 400) {
        let table = random_table(n, theta, rho, &mut dice);
        let proven = |losses| proof::survives(&code, &table, losses, RANKING);
        if proven(best.0 + 1) {
            best = (proof::highest(best.0 + 1, n - 1, proven), table);
        }
    }
    let layout = with_proven_tolerance(Scheme::Tfr, code, best.0 as u16, vec![best.1]);
    let wanted = request.tolerate.unwrap_or(1);
    if layout.tolerance() < wanted {
        return Err(PlanError::ToleranceMissed { reached: layout.tolerance(), wanted });
    }
    Ok(layout)
}

fn random_table(n: usize, theta: usize, rho: usize, dice: &mut Dice) -> Vec<FragmentSet> {
    let ring = (1..=n).rfind(|size| n.is_multiple_of(*size) && theta.is_multiple_of(*size)).unwrap_or(1);
    let mut load = vec![0; n / ring];
    let mut keepers = Vec::with_capacity(theta);
    for _ in 0..theta / ring {
        // Always taking from the least loaded ring of seats leaves them all equally loaded in the end.
        let mut free = dice.pick(n, 0..n);
        let mut first = Vec::with_capacity(rho);
        while let Some(at) = (0..free.len()).min_by_key(|&at| load[free[at] / ring]).filter(|_| first.len() < rho) {
            load[free[at] / ring] += 1;
            first.push(free.remove(at));
        }
        let turned = |turn| first.iter().map(|seat| seat / ring * ring + (seat + turn) % ring).collect::<Vec<_>>();
        keepers.extend((0..ring).map(turned));
    }
    table_of(n, &keepers)
}
