//! Who sits where: unstable members apart, and no few failure domains holding too much.

use std::cell::Cell;
use std::cmp::Reverse;

use super::{Layout, proof, search};
use crate::dice::Dice;
use crate::{FragmentSet, MAX_SEATS, Position, Seat, Variant};

/// How many losses of domains the search for a seating may look at in all.
const SEARCH_CASES: u64 = 400_000;

/// A member to be seated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applicant {
    /// Members with the same number fail together. Give one that declared no domain a number of its own.
    pub domain: u32,
    /// Higher for members that are more often away. Only the order matters.
    pub instability: u32,
}

impl Applicant {
    pub fn new(domain: u32, instability: u32) -> Self {
        Self { domain, instability }
    }
}

/// Why members cannot be seated so as to survive the loss of whole domains.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SeatingError {
    #[error("losing {lost} of the domains leaves nobody, since there are only {domains}; add members in other domains")]
    TooFewDomains { domains: usize, lost: u16 },
    #[error(
        "losing the largest {lost} of the domains takes {gone} members, and the {left} left hold at most {held} of the \
         {needed} fragments needed; tolerate {gone} losses, or add members in other domains"
    )]
    TooConcentrated { lost: u16, gone: usize, left: usize, held: usize, needed: u16 },
    #[error(
        "no seating was found that survives the loss of any {lost} of the domains, which may take {gone} members; \
         with every seat filled, a layout that tolerates {gone} losses survives it under any seating"
    )]
    NotFound { lost: u16, gone: usize },
}

impl Layout {
    /// A position for each applicant, such that any `domain_losses` whole domains can be lost. Levels fill in order.
    ///
    /// Applicants sit in the order given, except that `lrc` deals them out to its local groups from the steadiest
    /// down. Then they swap seats only as the domains require. Every member computes the same answer.
    pub fn seating(&self, applicants: &[Applicant], domain_losses: u16) -> Result<Vec<Position>, SeatingError> {
        let positions = self.first_seating(applicants);
        if domain_losses == 0 {
            return Ok(positions);
        }
        let domains = Domains::new(self, applicants, domain_losses);
        domains.rule_out()?;
        domains.search(positions).ok_or(SeatingError::NotFound { lost: domain_losses, gone: domains.most_gone() })
    }

    /// How many whole domains can be lost, whichever they are, by members seated at `positions`.
    pub fn domain_margin(&self, applicants: &[Applicant], positions: &[Position]) -> Option<u16> {
        let domains = Domains::new(self, applicants, 0);
        let margin = |variant| self.margin(variant, &domains.holdings(positions, variant));
        (0..self.variants()).map(Variant).map(margin).min().flatten()
    }

    fn first_seating(&self, applicants: &[Applicant]) -> Vec<Position> {
        let mut seats: Vec<Seat> = (0..self.seats().max(1)).map(Seat).collect();
        let mut queue: Vec<usize> = (0..applicants.len()).collect();
        let groups = self.local_groups();
        if !groups.is_empty() {
            queue.sort_by_key(|&member| applicants[member].instability);
            // The last round of seats has one in every group, and goes to the least steady.
            let from_the_end = |seat: &Seat| groups.iter().find_map(|group| group.iter().rev().position(|s| s == seat));
            seats.sort_by_key(|seat| Reverse(from_the_end(seat)));
        }
        let mut positions = vec![Position { level: 0, seat: Seat(0) }; applicants.len()];
        for (turn, member) in queue.into_iter().enumerate() {
            positions[member] = Position { level: (turn / seats.len()) as u16, seat: seats[turn % seats.len()] };
        }
        positions
    }
}

struct Domains<'a> {
    layout: &'a Layout,
    applicants: &'a [Applicant],
    /// The indices of each domain's applicants, largest domain first.
    members: Vec<Vec<usize>>,
    lost: u16,
}

impl<'a> Domains<'a> {
    fn new(layout: &'a Layout, applicants: &'a [Applicant], lost: u16) -> Self {
        let mut by_domain: Vec<usize> = (0..applicants.len()).collect();
        by_domain.sort_by_key(|&member| applicants[member].domain);
        let same = |&a: &usize, &b: &usize| applicants[a].domain == applicants[b].domain;
        let mut members: Vec<_> = by_domain.chunk_by(same).map(<[usize]>::to_vec).collect();
        members.sort_by_key(|members| Reverse(members.len()));
        Self { layout, applicants, members, lost }
    }

    fn most_gone(&self) -> usize {
        self.members.iter().take(self.lost.into()).map(Vec::len).sum()
    }

    fn holdings(&self, positions: &[Position], variant: Variant) -> Vec<FragmentSet> {
        let held = |&member: &usize| Some(self.layout.fragments(*positions.get(member)?, variant));
        let together =
            |members: &Vec<usize>| members.iter().filter_map(held).fold(FragmentSet::new(), FragmentSet::union);
        self.members.iter().map(together).collect()
    }

    /// Fails where counting shows that no seating can do.
    fn rule_out(&self) -> Result<(), SeatingError> {
        let (lost, gone, needed) = (self.lost, self.most_gone(), self.layout.code.data_fragments());
        if self.members.len() <= lost.into() {
            return Err(SeatingError::TooFewDomains { domains: self.members.len(), lost });
        }
        let left = self.applicants.len() - gone;
        let held = left * self.layout.tables.iter().flatten().map(|held| held.len()).max().unwrap_or(0);
        if held < needed.into() {
            return Err(SeatingError::TooConcentrated { lost, gone, left, held, needed });
        }
        Ok(())
    }

    /// Swaps pairs of members, keeping each swap that leaves no more fragments lacking than before.
    fn search(&self, mut positions: Vec<Position>) -> Option<Vec<Position>> {
        let proven = |positions: &[Position]| self.layout.domain_margin(self.applicants, positions) >= Some(self.lost);
        if proven(&positions) {
            return Some(positions);
        }
        let cases = proof::binomial(self.members.len(), self.lost.into()).saturating_mul(self.layout.variants().into());
        // Beside its cases, a try costs about one for each member, and under `lrc` a case may cost an elimination.
        let weight = if self.layout.code.local().is_some() { 30 } else { 1 };
        let tries =
            SEARCH_CASES / cases.saturating_mul(weight).saturating_add(positions.len().min(MAX_SEATS.into()) as u64);
        let mut dice = Dice::new(0);
        let mut least = u64::MAX;
        for _ in 0..tries {
            let (a, b) = (dice.below(positions.len()), dice.below(positions.len()));
            positions.swap(a, b);
            match self.lacking(&positions) {
                0 if proven(&positions) => return Some(positions),
                lacking if lacking <= least => least = lacking,
                _ => positions.swap(a, b),
            }
        }
        None
    }

    /// The fragments short of decoding, summed over every loss of domains and every variant.
    fn lacking(&self, positions: &[Position]) -> u64 {
        let (code, lacking) = (&self.layout.code, Cell::new(0));
        for variant in (0..self.layout.variants()).map(Variant) {
            search::every_loss(&self.holdings(positions, variant), self.lost.into(), |left| {
                if !code.decodable(left) {
                    lacking
                        .set(lacking.get() + u64::from(code.data_fragments()).saturating_sub(left.len() as u64).max(1));
                }
                true
            });
        }
        lacking.get()
    }
}
