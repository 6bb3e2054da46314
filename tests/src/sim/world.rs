//! Everything in one simulated run.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt as _, SeedableRng as _};
use tfr::Digest;
use tokio::time::Instant;

use super::chain::Branch;
use super::checks::Ledger;
use super::discovery::Directory;
use super::files::StoredFile;
use super::machine::Machine;
use super::network::Weather;
use super::openings::Opening;
use super::patient::Traffic;
use super::ruses::Ruse;
use super::sealing_checks::DeletedDrafts;
use super::sightings::Sightings;
use super::uplinks::Uplinks;
use super::{Plot, Promise, Run, Sabotage};

pub(super) const HEARTBEAT: Duration = Duration::from_secs(10);

pub(super) struct World {
    pub(super) sabotage: Option<Sabotage>,
    /// A plot to play in place of the storm, whatever the seed says.
    pub(super) forced_plot: OnceLock<Plot>,
    pub(super) chain: Mutex<Branch>,
    pub(super) weather: Mutex<Weather>,
    pub(super) ledger: Mutex<Ledger>,
    pub(super) directory: Mutex<Directory>,
    pub(super) files: Mutex<Vec<StoredFile>>,
    pub(super) sightings: Mutex<Sightings>,
    /// For fuzzing: the messages so far, if they are being kept, and what the first machine replies to everything.
    pub(super) traffic: Mutex<Option<Traffic>>,
    pub(super) forced_reply: Mutex<Option<Bytes>>,
    pub(super) uplinks: Mutex<Uplinks>,
    /// When each machine that has been switched off comes back.
    pub(super) mornings: Mutex<BTreeMap<usize, Duration>>,
    pub(super) deleted_drafts: Mutex<DeletedDrafts>,
    /// With the index of the machine that plays it.
    pub(super) ruse: Mutex<Option<(usize, Ruse)>>,
    /// What a node that is astray follows.
    pub(super) stray_chain: Mutex<Branch>,
    /// The footers of the runs that a liar has made up, by their digests.
    pub(super) forged_runs: Mutex<BTreeMap<Digest, Bytes>>,
    pub(super) seed: u64,
    machines: Mutex<Vec<Arc<Machine>>>,
    dice: Mutex<Xoshiro256PlusPlus>,
    began: Instant,
    counts: Mutex<BTreeMap<&'static str, u64>>,
    trace: Mutex<Digest>,
    broken: Mutex<Option<(Promise, String)>>,
}

impl World {
    pub(super) fn new(seed: u64, sabotage: Option<Sabotage>) -> Arc<Self> {
        let (chain, weather, ledger, traffic, forced_reply, machines, counts, trace, broken) = Default::default();
        let (dice, began) = (Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed)), Instant::now());
        Arc::new(Self {
            sabotage,
            forced_plot: OnceLock::new(),
            chain,
            weather,
            ledger,
            directory: Mutex::default(),
            files: Mutex::default(),
            sightings: Mutex::default(),
            traffic,
            forced_reply,
            uplinks: Mutex::default(),
            mornings: Mutex::default(),
            deleted_drafts: Mutex::default(),
            ruse: Mutex::default(),
            stray_chain: Mutex::default(),
            forged_runs: Mutex::default(),
            seed,
            machines,
            dice,
            began,
            counts,
            trace,
            broken,
        })
    }

    /// Whether strangers may join the group. That is one seed in five.
    pub(super) fn is_open(&self) -> bool {
        self.seed % 5 == 4
    }

    pub(super) fn opening(&self) -> Option<Opening> {
        Opening::of(self.seed).filter(|_| self.sabotage.is_none() && self.plot().is_none())
    }

    /// Whether every other member refuses the newer requests of sealing. No such seed has an opening.
    pub(super) fn has_old_members(&self) -> bool {
        self.seed % 12 == 10 && self.plot().is_none()
    }

    /// A group with old members is founded at level 1, and an order in its storm may raise that.
    pub(super) fn first_format_level(&self) -> u16 {
        if self.has_old_members() { 1 } else { grouping::FORMAT_LEVEL }
    }

    /// One seed in 13 has a plot in place of a storm.
    pub(super) fn plot(&self) -> Option<Plot> {
        let by_seed = Plot::ALL[(self.seed / 13) as usize % Plot::ALL.len()].0;
        let has_plot = self.seed % 13 == 12 && self.sabotage.is_none();
        self.forced_plot.get().copied().or(has_plot.then_some(by_seed))
    }

    pub(super) fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub(super) fn within(&self, range: Range<usize>) -> usize {
        self.dice.lock().random_range(range)
    }

    pub(super) fn percent(&self, chance: usize) -> bool {
        chance > 0 && self.within(0..100) < chance
    }

    pub(super) fn seconds(&self, range: Range<usize>) -> Duration {
        Duration::from_millis(self.within(range.start * 1000..range.end * 1000) as u64)
    }

    pub(super) fn random_bytes(&self) -> [u8; 32] {
        self.dice.lock().random()
    }

    pub(super) fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<_> = items.into_iter().collect();
        (!items.is_empty()).then(|| items.swap_remove(self.within(0..items.len())))
    }

    pub(super) fn add(&self, make: impl FnOnce(usize) -> Arc<Machine>) -> Arc<Machine> {
        let machine = make(self.machines().len());
        self.machines.lock().push(machine.clone());
        machine
    }

    pub(super) fn machines(&self) -> Vec<Arc<Machine>> {
        self.machines.lock().clone()
    }

    pub(super) fn machine(&self, id: grouping::MemberId) -> Option<Arc<Machine>> {
        self.machines.lock().iter().find(|machine| machine.id == id).cloned()
    }

    pub(super) fn count(&self, what: &'static str) {
        *self.counts.lock().entry(what).or_default() += 1;
    }

    pub(super) fn counted(&self, what: &str) -> usize {
        self.counts.lock().get(what).map_or(0, |&count| count as usize)
    }

    /// Counts an event, and logs it for whoever replays the seed.
    pub(super) fn note(&self, what: &'static str, machine: Option<&Machine>) {
        tracing::info!(at = ?self.now(), member = ?machine.map(|machine| machine.id), "{what}");
        self.count(what);
    }

    pub(super) fn add_to_trace(&self, from: usize, to: usize, len: usize) {
        let mut trace = self.trace.lock();
        *trace = Digest::of("trace", &(*trace, self.now(), from, to, len));
    }

    /// Only the first broken promise is kept, since the rest may follow from it.
    pub(super) fn demand(&self, holds: bool, promise: Promise, why: impl FnOnce() -> String) {
        if !holds && !self.is_broken() {
            *self.broken.lock() = Some((promise, format!("at {:?}: {}", self.now(), why())));
        }
    }

    pub(super) fn first_broken(&self) -> Option<(Promise, String)> {
        self.broken.lock().clone()
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken.lock().is_some()
    }

    pub(super) fn finish(&self, members: usize) -> Run {
        // Machines and the world refer to each other, and a long campaign must not keep them all.
        std::mem::take(&mut *self.machines.lock()).iter().for_each(|machine| machine.stop());
        let mut counts = self.counts.lock().clone();
        counts.insert("virtual seconds", self.now().as_secs());
        Run { members, counts, trace: *self.trace.lock(), broken: self.first_broken() }
    }
}
