//! LEA: how many copies of each fragment to keep, and where, from round trips and read rates.
//!
//! As in the paper: solve the relaxation, cluster readers by its dual, round at random, and give every seat a fragment
//! of its own for reliability. Here every block spans the data fragments, so they share one program, and parity is
//! not read at all. Left alone, that would put the whole chain on the most central seats, so seats have a limit.

use std::cmp::Reverse;

use super::relaxation::{self, Relaxation};
use super::request::within;
use super::{PlanError, PlanRequest, table_of, with_proven_tolerance};
use crate::dice::Dice;
use crate::layout::proof;
use crate::{Code, Layout, Scheme};

/// The program has a variable for each pair of seats.
const MOST_SEATS: u16 = 100;
pub(super) const DEFAULT_PER_SEAT: u16 = 3;
const UNMEASURED_ROUND_TRIP_US: u32 = 50_000;
/// An interior-point solver leaves dust where the optimum is zero.
const DUST: f64 = 1e-4;

/// LEA's objective for one row: weighted copies plus weighted milliseconds, over all fragments.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LeaCosts {
    /// The linear program's optimum, below which no layout can go.
    pub bound: f64,
    /// After the paper's rounding and reliability adjustment.
    pub rounded: f64,
    /// After moving and exchanging copies while that pays: the layout that [`plan`](super::plan) gives.
    pub improved: f64,
}

/// How close the `lea` layout for this request comes to the optimum.
pub fn lea_costs(request: &PlanRequest) -> Result<LeaCosts, PlanError> {
    let request = request.under(Scheme::Lea);
    plan(&request, request.check()?).map(|(_, costs)| costs)
}

pub(super) fn plan(request: &PlanRequest, tolerate: u16) -> Result<(Layout, LeaCosts), PlanError> {
    let seats = within("--seats", request.seats, 2..=MOST_SEATS)?;
    let k = seats - tolerate;
    let limit = within("--per-seat", request.per_seat.unwrap_or((k - 1).clamp(1, DEFAULT_PER_SEAT)), 1..=seats)?;
    let copy_cost = f64::from(within("--storage-weight", request.storage_weight.unwrap_or(80), 1..=99)?) / 100.0;
    let read_costs = read_costs(request, 1.0 - copy_cost)?;
    let relaxed = relaxation::solve(seats.into(), copy_cost, &read_costs, (f64::from(limit) / f64::from(k)).min(1.0))?;

    let keepers = vec![Vec::new(); seats.into()];
    let mut placement = Placement { k: k.into(), limit: limit.into(), copy_cost, read_costs, keepers };
    placement.round(&relaxed);
    let mut own = placement.give_each_seat_its_own();
    let rounded = placement.total_cost();
    placement.improve(&own);
    while placement.replace_copies(&own) | placement.swap_copies(&mut own) {
        placement.improve(&own);
    }

    let bound = f64::from(k) * relaxed.cost + f64::from(tolerate) * copy_cost;
    let table = table_of(seats.into(), &placement.keepers);
    let layout = with_proven_tolerance(Scheme::Lea, Code::reed_solomon(k, tolerate)?, tolerate, vec![table]);
    Ok((layout, LeaCosts { bound, rounded, improved: placement.total_cost() }))
}

/// For each seat that reads at all, what it costs to serve it from each seat.
fn read_costs(request: &PlanRequest, latency_weight: f64) -> Result<Vec<Vec<f64>>, PlanError> {
    let (n, trips) = (usize::from(request.seats), &request.round_trips_us);
    if !trips.is_empty() && (trips.len() != n || trips.iter().any(|row| row.len() != n)) {
        return Err(PlanError::Measurements { what: "a row and a column of round trips", seats: request.seats });
    }
    let rates = if request.read_rates.is_empty() { &vec![1; n] } else { &request.read_rates };
    let total: f64 = rates.iter().copied().map(f64::from).sum();
    if rates.len() != n || total == 0.0 {
        return Err(PlanError::Measurements { what: "a read rate, and not all zero,", seats: request.seats });
    }
    let cost = |reader: usize, seat: usize| {
        let trip_us =
            if reader == seat { 0 } else { trips.get(reader).map_or(UNMEASURED_ROUND_TRIP_US, |row| row[seat]) };
        latency_weight * f64::from(rates[reader]) / total * f64::from(trip_us) / 1000.0
    };
    Ok((0..n)
        .filter(|&reader| rates[reader] > 0)
        .map(|reader| (0..n).map(|seat| cost(reader, seat)).collect())
        .collect())
}

struct Placement {
    k: usize,
    /// The most fragments on one seat.
    limit: usize,
    copy_cost: f64,
    read_costs: Vec<Vec<f64>>,
    /// Each fragment's seats. There are as many fragments as seats.
    keepers: Vec<Vec<usize>>,
}

impl Placement {
    fn held_by(&self, seat: usize) -> Vec<usize> {
        (0..self.keepers.len()).filter(|&fragment| self.keepers[fragment].contains(&seat)).collect()
    }

    fn can_take(&self, seat: usize, fragment: usize) -> bool {
        !self.keepers[fragment].contains(&seat) && self.held_by(seat).len() < self.limit
    }

    fn cost(&self, fragment: usize, keepers: &[usize]) -> f64 {
        let nearest = |costs: &Vec<f64>| keepers.iter().map(|&seat| costs[seat]).fold(f64::INFINITY, f64::min);
        let reads: f64 = if fragment < self.k { self.read_costs.iter().map(nearest).sum() } else { 0.0 };
        self.copy_cost * keepers.len() as f64 + reads
    }

    fn total_cost(&self) -> f64 {
        self.keepers.iter().enumerate().map(|(fragment, keepers)| self.cost(fragment, keepers)).sum()
    }

    /// Each seat gets a copy with ln 3 times its fraction as the chance, and each cluster gets at least one.
    fn round(&mut self, relaxed: &Relaxation) {
        let centres = cluster_centres(relaxed);
        let seats = self.keepers.len();
        let boost = 3_f64.ln();
        let mut dice = Dice::new(seats as u64);
        for fragment in 0..self.k {
            let mut chosen = Vec::new();
            for served in &centres {
                // Marks one apart, over intervals that add up to more than one, cannot all miss.
                let mut to_next_mark = dice.fraction();
                for (seat, part) in served.iter().enumerate() {
                    to_next_mark -= boost * part;
                    if to_next_mark < 0.0 {
                        chosen.push(seat);
                        to_next_mark += 1.0;
                    }
                }
            }
            // What a seat holds beyond its service to a centre is the paper's split-off virtual node.
            let rest = |seat: usize| relaxed.held[seat] - centres.iter().map(|served| served[seat]).sum::<f64>();
            chosen.extend((0..seats).filter(|&seat| dice.fraction() < boost * rest(seat)));
            for seat in chosen {
                if self.can_take(seat, fragment) {
                    self.keepers[fragment].push(seat);
                }
            }
        }
    }

    /// Pairs every fragment with a different seat that holds it, so any f seats take at most f fragments with them.
    /// A maximum matching adds the fewest copies. Gives each fragment's seat.
    fn give_each_seat_its_own(&mut self) -> Vec<usize> {
        let mut seats: Vec<usize> = (0..self.keepers.len()).collect();
        seats.sort_by_key(|&seat| Reverse(self.held_by(seat).len()));
        let choices: Vec<_> = seats.iter().map(|&seat| self.held_by(seat)).collect();
        let matched = proof::matching(&choices, seats.len());
        let mut unmatched = (0..seats.len()).filter(|&rank| !matched.contains(&Some(rank)));
        let mut own = Vec::with_capacity(seats.len());
        for (fragment, rank) in matched.iter().enumerate() {
            let seat = seats[rank.or_else(|| unmatched.next()).expect("there are as many seats as fragments")];
            if rank.is_none() {
                // The matching is maximal, so whatever this seat holds is another seat's own, and can go.
                if let Some(&spare) = self.held_by(seat).get(self.limit - 1) {
                    self.keepers[spare].retain(|&keeper| keeper != seat);
                }
                self.keepers[fragment].push(seat);
            }
            own.push(seat);
        }
        own
    }

    /// Adds, drops or moves one copy of each fragment in turn, until nothing pays. Seats keep their own fragments.
    fn improve(&mut self, own: &[usize]) {
        let mut improved = true;
        while std::mem::take(&mut improved) {
            for (fragment, own) in own.iter().enumerate().take(self.k) {
                let now = &self.keepers[fragment];
                let drops = now.iter().filter(|&seat| seat != own).map(Some).chain([None]);
                let adds: Vec<_> = (0..self.keepers.len())
                    .filter(|&seat| self.can_take(seat, fragment))
                    .map(Some)
                    .chain([None])
                    .collect();
                let changed =
                    |drop, add| now.iter().filter(|&seat| Some(seat) != drop).copied().chain(add).collect::<Vec<_>>();
                let options = drops.flat_map(|drop| adds.iter().map(move |&add| changed(drop, add)));
                let best =
                    options.map(|keepers| (self.cost(fragment, &keepers), keepers)).min_by(|a, b| a.0.total_cmp(&b.0));
                if let Some((_, keepers)) = best.filter(|(cost, _)| *cost < self.cost(fragment, now) - DUST) {
                    self.keepers[fragment] = keepers;
                    improved = true;
                }
            }
        }
    }

    fn full_seats(&self) -> Vec<usize> {
        (0..self.keepers.len()).filter(|&seat| self.held_by(seat).len() >= self.limit).collect()
    }

    /// What it adds to the cost if a fragment's copy leaves the seat `from`, and one comes to the seat `to`.
    fn cost_of_move(&self, fragment: usize, from: Option<usize>, to: Option<usize>) -> f64 {
        let now = &self.keepers[fragment];
        let then: Vec<_> = now.iter().copied().filter(|&seat| Some(seat) != from).chain(to).collect();
        self.cost(fragment, &then) - self.cost(fragment, now)
    }

    fn move_copy(&mut self, fragment: usize, from: Option<usize>, to: Option<usize>) {
        self.keepers[fragment].retain(|&seat| Some(seat) != from);
        self.keepers[fragment].extend(to);
    }

    /// Rounding lets the first fragments fill the best seats. This gives each such place to the one that gains most.
    fn replace_copies(&mut self, own: &[usize]) -> bool {
        let mut improved = false;
        for seat in self.full_seats() {
            let held = self.held_by(seat);
            let spares =
                held.iter().filter(|&&it| own[it] != seat).map(|&it| (self.cost_of_move(it, Some(seat), None), it));
            let absent =
                (0..self.k).filter(|it| !held.contains(it)).map(|it| (self.cost_of_move(it, None, Some(seat)), it));
            let cheapest = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
            if let Some(((loss, old), (gain, new))) = spares.min_by(cheapest).zip(absent.min_by(cheapest))
                && loss + gain < -DUST
            {
                self.move_copy(old, Some(seat), None);
                self.move_copy(new, None, Some(seat));
                improved = true;
            }
        }
        improved
    }

    /// Lets a full seat trade a copy with another seat. A seat's own fragment is traded only for the other's own.
    fn swap_copies(&mut self, own: &mut [usize]) -> bool {
        let mut improved = false;
        let (full, seats) = (self.full_seats(), self.keepers.len());
        let pairs = full.iter().flat_map(|&a| (0..seats).map(move |b| (a, b)));
        for (a, b) in pairs.filter(|(a, b)| a < b || !full.contains(b)) {
            let offers = |from: usize, to: usize| -> Vec<(usize, f64)> {
                let only_there = self.held_by(from).into_iter().filter(|&it| !self.keepers[it].contains(&to));
                only_there.map(|it| (it, self.cost_of_move(it, Some(from), Some(to)))).collect()
            };
            let (from_a, from_b) = (offers(a, b), offers(b, a));
            let trades =
                from_a.iter().flat_map(|&(f, there)| from_b.iter().map(move |&(g, back)| (f, g, there + back)));
            let allowed = trades.filter(|&(f, g, cost)| (own[f] == a) == (own[g] == b) && cost < -DUST);
            if let Some((f, g, _)) = allowed.min_by(|x, y| x.2.total_cmp(&y.2)) {
                self.move_copy(f, Some(a), Some(b));
                self.move_copy(g, Some(b), Some(a));
                if own[f] == a {
                    own.swap(f, g);
                }
                improved = true;
            }
        }
        improved
    }
}

/// The service of the readers that head the clusters: least charged first, each sharing no seat with an earlier one.
fn cluster_centres(relaxed: &Relaxation) -> Vec<&[f64]> {
    let mut readers: Vec<usize> = (0..relaxed.served.len()).collect();
    readers.sort_by(|&a, &b| relaxed.charges[a].total_cmp(&relaxed.charges[b]));
    let mut centres: Vec<&[f64]> = Vec::new();
    for served in readers.into_iter().map(|reader| &relaxed.served[reader]) {
        if !centres.iter().any(|centre| centre.iter().zip(served).any(|(&a, &b)| a > DUST && b > DUST)) {
            centres.push(served);
        }
    }
    centres
}
