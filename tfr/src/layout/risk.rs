//! The chance that too many seats are gone at once.

use std::cell::Cell;

use super::{Layout, proof, search};
use crate::FragmentSet;
use crate::dice::Dice;

/// The chance that some block cannot be produced, when each seat is gone by itself and level 0 is all there is.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LossOdds {
    /// Counts the fatal losses of each size where they are few, and samples them where they are many.
    pub probability: f64,
    /// Takes every loss of a size that was only sampled as fatal.
    pub at_most: f64,
}

impl Layout {
    /// The odds when each seat is present with probability `uptime`, from 0 to 1.
    pub fn loss_odds(&self, uptime: f64) -> LossOdds {
        let (seats, uptime) = (usize::from(self.seats()), uptime.clamp(0.0, 1.0));
        let mut odds = LossOdds { probability: 0.0, at_most: 0.0 };
        let (mut ways, mut certain) = (1.0, false);
        for losses in 1..=seats {
            ways *= (seats + 1 - losses) as f64 / losses as f64;
            let chance = ways * (1.0 - uptime).powi(losses as i32) * uptime.powi((seats - losses) as i32);
            if losses <= self.tolerance.into() {
                continue;
            }
            // Sizes too unlikely to show in the sum are not worth their time.
            let (fatal, exact) = match certain {
                true => (1.0, true),
                false if chance <= odds.probability * 1e-6 => (1.0, false),
                false => self.fatal_part(losses),
            };
            certain = exact && fatal == 1.0;
            odds.probability += chance * fatal;
            odds.at_most += chance * if exact { fatal } else { 1.0 };
        }
        LossOdds { probability: odds.probability.min(1.0), at_most: odds.at_most.min(1.0) }
    }

    /// The part of all losses of so many seats that is fatal, and whether that is exact.
    fn fatal_part(&self, losses: usize) -> (f64, bool) {
        let seats = usize::from(self.seats());
        let survives = |left: FragmentSet| self.code.decodable(left);
        let budget = if self.code.local().is_some() { 400 } else { 4000 };
        let cases = proof::binomial(seats, losses);
        let (fatal, tried) = (Cell::new(0_u32), Cell::new(0_u32));
        // `every_loss` works on sets of numbers, so give each seat its own.
        let count = |present: FragmentSet| {
            let left = |table: &Vec<FragmentSet>| {
                present.indices().map(|seat| table[seat]).fold(FragmentSet::new(), FragmentSet::union)
            };
            fatal.set(fatal.get() + u32::from(!self.tables.iter().map(left).all(survives)));
            tried.set(tried.get() + 1);
            true
        };
        let exact = cases <= budget * 5;
        if exact {
            search::every_loss(&(0..seats).map(|seat| FragmentSet::of([seat])).collect::<Vec<_>>(), losses, count);
        } else {
            let mut dice = Dice::new(losses as u64);
            for _ in 0..budget {
                count(FragmentSet::of(dice.pick(seats - losses, 0..seats)));
            }
        }
        let fullest = self.tables.iter().flatten().map(|held| held.len()).max().unwrap_or(0);
        let too_few_left = (seats - losses) * fullest < self.code.data_fragments().into();
        (f64::from(fatal.get()) / f64::from(tried.get()), exact || too_few_left)
    }
}
