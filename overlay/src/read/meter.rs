//! How much each holder has sent of one fetch, and how fast.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::MemberId;
use parking_lot::Mutex;

use crate::wire::Inflow;

#[derive(Default)]
pub(crate) struct Meter(Mutex<BTreeMap<MemberId, (u64, Duration)>>);

impl Meter {
    pub(super) fn note(&self, holder: MemberId, bytes: usize, waited: Duration) {
        let mut totals = self.0.lock();
        let total = totals.entry(holder).or_default();
        *total = (total.0 + bytes as u64, total.1 + waited);
    }

    pub(crate) fn inflows(&self) -> Vec<Inflow> {
        let totals = self.0.lock();
        totals.iter().map(|(&from, &(bytes, time))| Inflow { from, bytes, millis: time.as_millis() as u64 }).collect()
    }
}
