//! Looking after the archive and the group with nobody tending them.

mod audit;
mod grudges;
mod handing_over;
mod own_record;
mod repair;
mod reshaping;
mod room;
mod scrub;
mod stance;
mod stock;
mod tally;
mod tidy;
mod upkeep;
mod wishes;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use grouping::{Backing, Epoch, Evidence, LogHeight, MemberId, Resolution};
use parking_lot::Mutex;

pub(crate) use audit::audit;
pub(crate) use repair::repair;
pub(crate) use scrub::{AUDITS_A_CYCLE, scrub};
pub(crate) use stock::take_stock;
pub(crate) use tidy::tidy;
pub(crate) use upkeep::upkeep;
pub(crate) use wishes::{Leaving, Recovering, Reshaping, Wishes};

use crate::base::Base;
use crate::session::Session;
use crate::store::Name;
use crate::wire::Challenge;

/// What this member tells the others that it thinks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Opinions {
    pub(crate) recovering: Option<Epoch>,
    pub(crate) endorsements: Vec<(Resolution, Backing)>,
    pub(crate) suspects: Vec<(MemberId, Challenge)>,
}

pub(crate) struct Care {
    /// With a number that rises at each change.
    opinions: Mutex<(Arc<Opinions>, u64)>,
    grudges: Mutex<grudges::Grudges>,
    wishes: Mutex<Wishes>,
    /// Held while wishes are written, so that the disk sees them in order.
    wishing: tokio::sync::Mutex<()>,
    /// Kept until the log has banned the culprit.
    evidence: Mutex<BTreeMap<MemberId, Evidence>>,
    /// The latest log height at which this member held its whole share.
    share_held_at: Mutex<Option<LogHeight>>,
}

impl Care {
    pub(crate) fn open(base: &Base) -> io::Result<Self> {
        Ok(Self {
            opinions: Mutex::default(),
            grudges: Mutex::new(base.store.table.get(Name::Grudges)?.unwrap_or_default()),
            wishes: Mutex::new(base.store.table.get(Name::Wishes)?.unwrap_or_default()),
            wishing: tokio::sync::Mutex::default(),
            evidence: Mutex::default(),
            share_held_at: Mutex::default(),
        })
    }

    pub(crate) fn opinions(&self) -> (Arc<Opinions>, u64) {
        self.opinions.lock().clone()
    }

    /// The members whose receipts a failed audit has voided.
    pub(crate) fn doubted(&self) -> BTreeSet<MemberId> {
        self.grudges.lock().doubts.keys().copied().collect()
    }
}

impl Session {
    pub(crate) fn accuse(&self, evidence: Evidence) {
        if evidence.convicts(&self.group()) {
            self.care.evidence.lock().entry(evidence.culprit()).or_insert(evidence);
            self.base.changed.raise();
        }
    }
}
