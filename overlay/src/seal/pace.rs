//! How fast a backlog is being sealed, what is left of it, and whose link is the slowest.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use grouping::{Group, MemberId};
use tfr::{Digest, Manifest, RecordKind};

use super::hand::Drafted;
use crate::wire::{DraftReport, Inflow, SealingPace};

/// The rate is that of the last so many seals.
const SEALS_KEPT: usize = 16;

/// Links are judged by the last so many drafts.
const DRAFTS_KEPT: usize = 4;

/// A shorter transfer says more about the round trip than about the link.
const SHORTEST_SAMPLE_MS: u64 = 1000;

/// What each voter has fetched of one draft, by sender and then by receiver.
type Flows = BTreeMap<MemberId, BTreeMap<MemberId, Inflow>>;

#[derive(Default)]
pub(super) struct Speedometer {
    /// The uptime and the packed bytes of each.
    seals: VecDeque<(Duration, u64)>,
    flows: VecDeque<(Digest, Flows)>,
    /// The newest draft of blocks: their number, and their bytes before and after packing.
    sample: Option<(u64, u64, u64)>,
    /// What an archival supplier's node holds.
    chain_bytes: Option<u64>,
}

/// Bytes a second. A link that holds things up sends to all its receivers at once, for as long as the last one waits.
fn link_rate(receivers: &BTreeMap<MemberId, Inflow>) -> Option<u64> {
    let bytes = receivers.values().fold(0, |all: u64, inflow| all.saturating_add(inflow.bytes));
    let millis = receivers.values().map(|inflow| inflow.millis).max().filter(|&it| it >= SHORTEST_SAMPLE_MS)?;
    Some(bytes.saturating_mul(1000) / millis).filter(|&rate| rate > 0)
}

impl Speedometer {
    pub(super) fn note_draft(&mut self, manifest: &Manifest) {
        if manifest.extent.kind == RecordKind::Block {
            self.sample = Some((manifest.extent.heights.count(), manifest.raw_bytes.max(1), manifest.data_len()));
        }
    }

    pub(super) fn note_report(&mut self, voter: MemberId, drafted: &Drafted, report: &DraftReport) {
        if voter == drafted.supplier {
            self.chain_bytes = report.chain_bytes;
        }
        if report.inflows.is_empty() {
            return;
        }
        if !self.flows.iter().any(|(draft, _)| *draft == drafted.digest) {
            self.flows.truncate(DRAFTS_KEPT - 1);
            self.flows.push_front((drafted.digest, Flows::new()));
        }
        for (_, flows) in self.flows.iter_mut().filter(|(draft, _)| *draft == drafted.digest) {
            report.inflows.iter().for_each(|&inflow| _ = flows.entry(inflow.from).or_default().insert(voter, inflow));
        }
    }

    pub(super) fn note_seal(&mut self, packed_bytes: u64, uptime: Duration) {
        self.seals.truncate(SEALS_KEPT - 1);
        self.seals.push_front((uptime, packed_bytes));
    }

    /// A link is as fast as it has been for any recent draft: for the others it may have been shared.
    fn slowest_link(&self, is_member: impl Fn(MemberId) -> bool) -> Option<(MemberId, u64)> {
        let mut rates = BTreeMap::<MemberId, u64>::new();
        for (sender, receivers) in self.flows.iter().flat_map(|(_, flows)| flows).filter(|(id, _)| is_member(**id)) {
            if let Some(rate) = link_rate(receivers) {
                rates.entry(*sender).and_modify(|best| *best = rate.max(*best)).or_insert(rate);
            }
        }
        rates.into_iter().min_by_key(|(_, rate)| *rate)
    }

    /// From the oldest seal to the newest, or to now once the next is well overdue.
    fn sealing_rate(&self, uptime: Duration) -> Option<u64> {
        let ((newest, _), (oldest, oldest_bytes)) = self.seals.front().zip(self.seals.back())?;
        let usual_gap = (*newest - *oldest).checked_div(self.seals.len() as u32 - 1)?;
        let millis = ((*newest).max(uptime.saturating_sub(3 * usual_gap)) - *oldest).as_millis() as u64;
        let bytes = self.seals.iter().map(|(_, bytes)| bytes).sum::<u64>() - oldest_bytes;
        (self.seals.len() >= 4 && millis >= SHORTEST_SAMPLE_MS).then(|| bytes * 1000 / millis)
    }

    /// `None` unless more than a segment waits. Until there have been a few seals, the slowest link gives the rate.
    pub(super) fn pace(&mut self, group: &Group, blocks_left: u64, uptime: Duration) -> Option<SealingPace> {
        let (blocks, raw, packed) = self.sample?;
        if blocks_left <= blocks {
            *self = Self { sample: self.sample, ..Self::default() };
            return None;
        }
        // Early blocks are tiny, so their number says little. The size of the supplier's node says more.
        let sealed: u64 = group.catalog().iter().filter(|it| !it.retracted).map(|it| it.raw_bytes).sum();
        let raw_left = self.chain_bytes.unwrap_or(0).saturating_sub(sealed).max(blocks_left * (raw / blocks));
        let slowest = self.slowest_link(|id| group.has_access(id));
        Some(SealingPace {
            bytes_per_second: self.sealing_rate(uptime).or(slowest.map(|(_, rate)| rate))?,
            bytes_left: (raw_left as f64 * packed as f64 / raw as f64) as u64,
            slowest,
        })
    }
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;

    use super::*;

    #[test]
    fn the_rate_needs_a_few_seals_and_falls_while_none_comes() {
        let (mut speedometer, seconds) = (Speedometer::default(), Duration::from_secs);
        let rates = [10, 20, 30, 40].map(|at| {
            speedometer.note_seal(1000, seconds(at));
            speedometer.sealing_rate(seconds(at))
        });
        assert_eq!(rates, [None, None, None, Some(100)]);
        assert_eq!([70, 100].map(|now| speedometer.sealing_rate(seconds(now))), [Some(100), Some(50)]);
    }

    #[test]
    fn a_link_is_judged_by_all_that_it_sends_at_once_and_not_by_short_transfers() {
        let [a, b, c] = [1, 2, 3].map(|seed| SecretKey::from_seed([seed; 32]).id());
        let to = |receiver, from, bytes, millis| (receiver, Inflow { from, bytes, millis });
        let flows = Flows::from([
            (a, [to(b, a, 4000, 4000), to(c, a, 4000, 3000)].into()),
            (b, [to(c, b, 3000, 1000)].into()),
            (c, [to(b, c, 10, 900)].into()),
        ]);
        let speedometer = Speedometer { flows: [(Digest::default(), flows)].into(), ..Speedometer::default() };
        assert_eq!(speedometer.slowest_link(|_| true), Some((a, 2000)));
    }
}
