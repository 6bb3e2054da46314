//! A deterministic simulator. Real sidecars run on virtual time, over a simulated network, disks, clocks and nodes.
//!
//! A seed picks a group and a storm of faults. The faults then heal, and the group must become whole again.
//! The checkers see only disks, nodes and messages, and hold a sidecar's own opinion against them.

mod chain;
mod cheats;
mod checks;
mod discovery;
mod disk;
mod files;
mod harms;
mod healing;
mod indexes;
mod machine;
mod network;
mod nights;
mod openings;
mod past;
mod patient;
mod plots;
mod readers;
mod ruses;
mod sealing_checks;
mod sightings;
mod status_check;
mod storm;
mod uplinks;
mod world;

use std::collections::BTreeMap;

pub use patient::Patient;
pub use plots::Plot;
use tfr::Digest;

/// A safety rule to break on purpose, to show that the checkers can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Rule 1: sidecars prune at a margin of 1, whatever the group's tolerance.
    ThinMargin,
    /// Rule 4: old fragments go as soon as a reshape is logged.
    OldBeforeNew,
    /// Rule 5: a crash forgets the votes that were noted before it.
    UnsyncedVotes,
    /// Rule 6: an honest member signs slices that it has not proven.
    UnprovenSlices,
    /// Rule 8: a crash forgets the damage that `verify` has found.
    ForgottenDamage,
    /// An index is copied on the word of one member.
    OneWitness,
}

/// The promise that a run broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    OneLog,
    PrunesByRuleOne,
    NothingLost,
    RightBytes,
    NoHonestBan,
    CheatsBanned,
    /// Every member seated, every block sealed and pruned, and the full margin back.
    WholeAgain,
    KeepsRunning,
    TrueStatus,
    ReadsWithoutNode,
    /// In calm weather, blocks that can be sealed soon are.
    MakesProgress,
    /// The only archival node sends at most one and a half times the data, and Bitcoin peers three times.
    SparesSupplier,
    /// No signer of a seal has deleted its draft, and no old seal undoes a retraction.
    SealsAreHeld,
    /// No [`Plot`] gets its way.
    PlotsFail,
    /// An index that says it is whole hides no key, and each becomes whole.
    TrueIndex,
}

/// What a run did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub members: usize,
    /// How often each kind of fault and of event occurred.
    pub counts: BTreeMap<&'static str, u64>,
    /// A digest of every message and its time. Equal runs have equal traces.
    pub trace: Digest,
    pub broken: Option<(Promise, String)>,
}

/// One thread, and a clock that jumps ahead whenever every task waits.
fn runtime() -> tokio::runtime::Runtime {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without I/O starts")
}

/// Runs one seed. With `members`, the group has that many instead of the number that the seed picks.
pub fn simulate(seed: u64, members: Option<usize>, sabotage: Option<Sabotage>) -> Run {
    runtime().block_on(async {
        let world = world::World::new(seed, sabotage);
        let members = members.unwrap_or_else(|| storm::pick_size(&world));
        storm::live_through(&world, members).await;
        world.finish(members)
    })
}

/// Runs one seed with this plot in place of its storm.
pub fn simulate_plot(seed: u64, members: usize, plot: Plot) -> Run {
    runtime().block_on(async {
        let world = world::World::new(seed, None);
        world.forced_plot.get_or_init(|| plot);
        storm::live_through(&world, members).await;
        world.finish(members)
    })
}
