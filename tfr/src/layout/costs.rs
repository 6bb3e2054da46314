//! What a layout costs in use: the traffic to refill a seat, and the wait for a read.

use super::Layout;
use crate::FragmentSet;

/// The most that refilling one seat takes, with all other seats present.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Repair {
    /// Bytes fetched, as a part of the archive.
    pub traffic: f64,
    /// Members asked, when as few are asked as a greedy choice finds.
    pub members: usize,
    /// Whether copying suffices.
    pub by_copying: bool,
}

/// The round trip to the nearest copy of each data fragment, averaged over readers by their rates.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ReadLatency {
    /// To an average data fragment.
    pub mean_ms: f64,
    /// To the furthest. A large block spans all of them, so this is what its reader waits.
    pub slowest_ms: f64,
}

impl Layout {
    /// `None` if some seat cannot be refilled from the others.
    pub fn repair(&self) -> Option<Repair> {
        let mut worst = Repair { traffic: 0.0, members: 0, by_copying: true };
        for seat in 0..usize::from(self.seats()) {
            let mut fetched = 0;
            for table in &self.tables {
                let mut others = table.clone();
                let wanted = others.remove(seat);
                let sources = self.code.recipe(wanted, FragmentSet::union_of(&others))?.sources();
                fetched += sources.len();
                worst.members = worst.members.max(members_to_ask(sources, &others));
                worst.by_copying &= sources == wanted;
            }
            let traffic = fetched as f64 / f64::from(self.variants()) / f64::from(self.code.data_fragments());
            worst.traffic = worst.traffic.max(traffic);
        }
        Some(worst)
    }

    /// Takes round trips and read rates as in a [`PlanRequest`](crate::PlanRequest). `None` unless they cover every
    /// seat, someone reads, and every data fragment has a seat.
    pub fn read_latency(&self, round_trips_us: &[Vec<u32>], read_rates: &[u32]) -> Option<ReadLatency> {
        let (mut sums, mut weights) = (ReadLatency::default(), 0.0);
        for table in &self.tables {
            let copies = super::proof::holders_by_fragment(table);
            for reader in 0..table.len() {
                let trips = round_trips_us.get(reader)?.get(..table.len())?;
                let nearest = |fragment: usize| copies.get(fragment)?.iter().map(|&seat: &usize| trips[seat]).min();
                let waits: Vec<u32> = self.code.data().indices().map(nearest).collect::<Option<_>>()?;
                let weight = if read_rates.is_empty() { 1.0 } else { f64::from(*read_rates.get(reader)?) };
                sums.mean_ms += weight * waits.iter().copied().map(f64::from).sum::<f64>() / waits.len() as f64;
                sums.slowest_ms += weight * f64::from(*waits.iter().max()?);
                weights += weight * 1000.0;
            }
        }
        (weights > 0.0).then(|| ReadLatency { mean_ms: sums.mean_ms / weights, slowest_ms: sums.slowest_ms / weights })
    }
}

fn members_to_ask(mut needed: FragmentSet, holders: &[FragmentSet]) -> usize {
    let mut asked = 0;
    while let Some(best) = holders.iter().map(|held| held.intersection(needed)).max_by_key(|useful| useful.len()) {
        if best.is_empty() {
            break;
        }
        needed = needed.difference(best);
        asked += 1;
    }
    asked
}
