//! One operator's machine, and the sidecar processes that live and die on it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};

use futures::FutureExt as _;
use grouping::{MemberId, SecretKey, Timestamp};
use overlay::finding::{Finder, FinderOptions};
use overlay::{Host, Incoming, Parts, Settings, Sidecar};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;
use tracing::Instrument as _;

use super::chain::{Node, NodeState};
use super::cheats::Cheat;
use super::disk::{DiskState, SimulatedDisk};
use super::network::Link;
use super::world::World;
use super::{Promise, Sabotage, indexes, nights};

const FIRST_MOMENT: Timestamp = Timestamp(1_800_000_000_000);

pub(super) struct Machine {
    pub(super) index: usize,
    pub(super) id: MemberId,
    pub(super) identity: SecretKey,
    pub(super) disk: Mutex<DiskState>,
    pub(super) node: Mutex<NodeState>,
    pub(super) clock_skew_ms: AtomicI64,
    pub(super) cheat: Mutex<Option<Cheat>>,
    /// It will never come back, or its operator has asked to leave.
    pub(super) is_gone: AtomicBool,
    pub(super) is_leaving: AtomicBool,
    /// The operators have asked to expel it.
    pub(super) is_unwanted: AtomicBool,
    running: Mutex<Option<Running>>,
}

struct Running {
    process: Arc<Process>,
    sidecar: Sidecar,
    /// Only in an open group.
    finder: Option<Arc<Finder>>,
    inbox: mpsc::Sender<Incoming>,
    task: AbortHandle,
}

/// One life of a sidecar. Once it is dead, its disk, network and node all fail, so its last steps have no effect.
pub(super) struct Process {
    pub(super) world: Arc<World>,
    pub(super) machine: Arc<Machine>,
    is_alive: AtomicBool,
    hung_up: Mutex<BTreeSet<MemberId>>,
    hang_ups: Notify,
    pub(super) finding: OnceLock<mpsc::Sender<Incoming>>,
}

impl Process {
    pub(super) fn is_alive(&self) -> bool {
        self.is_alive.load(Ordering::Relaxed)
    }

    pub(super) async fn next_hang_up(&self) -> MemberId {
        loop {
            if let Some(member) = self.hung_up.lock().pop_first() {
                return member;
            }
            self.hang_ups.notified().await;
        }
    }

    pub(super) fn die(&self) {
        if self.is_alive.swap(false, Ordering::Relaxed) {
            self.world.note("crashes", Some(&self.machine));
            self.world.ledger.lock().forget_witness(self.machine.id);
            self.world.close_connections(&self.machine);
            let mut disk = self.machine.disk.lock();
            disk.fuse = None;
            if self.world.percent(50) {
                disk.lose_power();
            }
            if self.world.sabotage == Some(Sabotage::UnsyncedVotes) {
                disk.table.retain(|key, _| key[0] != b'n');
            }
            if self.world.sabotage == Some(Sabotage::ForgottenDamage) {
                disk.table.remove(&b"rdamage"[..]);
            }
            self.machine.running.lock().iter().for_each(|running| running.task.abort());
        }
    }
}

impl Host for Process {
    fn wall_clock(&self) -> Timestamp {
        let skew = self.machine.clock_skew_ms.load(Ordering::Relaxed);
        Timestamp(FIRST_MOMENT.plus(self.world.now()).0.saturating_add_signed(skew))
    }

    fn random_bytes(&self) -> [u8; 32] {
        self.world.random_bytes()
    }

    fn threads(&self) -> usize {
        0
    }

    fn node_free_bytes(&self) -> Option<u64> {
        None
    }
}

impl Machine {
    pub(super) fn set_up(world: &Arc<World>, node: NodeState) -> Arc<Self> {
        let machine = Self::assemble(world, SecretKey::from_seed(world.random_bytes()), node);
        machine.start(world);
        machine
    }

    /// With an empty disk, and not started.
    pub(super) fn assemble(world: &World, identity: SecretKey, node: NodeState) -> Arc<Self> {
        world.add(|index| {
            let (disk, clock_skew_ms, cheat, is_gone, is_leaving, is_unwanted, running) = Default::default();
            let (id, node) = (identity.id(), Mutex::new(node));
            Arc::new(Self {
                index,
                id,
                identity,
                disk,
                node,
                clock_skew_ms,
                cheat,
                is_gone,
                is_leaving,
                is_unwanted,
                running,
            })
        })
    }

    /// Does nothing if a sidecar is running, or the machine is gone or switched off.
    pub(super) fn start(self: &Arc<Self>, world: &Arc<World>) {
        if self.sidecar().is_some() || self.is_gone() || nights::is_switched_off(world, self) {
            return;
        }
        world.sightings.lock().hung_up.retain(|&(speaker, _), _| speaker != self.id);
        world.see_start(self);
        super::sealing_checks::see_drafts_at_start(world, self);
        let (is_alive, hung_up, hang_ups) = (true.into(), Mutex::default(), Notify::new());
        let process = Arc::new(Process {
            world: world.clone(),
            machine: self.clone(),
            is_alive,
            hung_up,
            hang_ups,
            finding: OnceLock::new(),
        });
        let mut settings = Settings::default();
        settings.min_margin = (world.sabotage == Some(Sabotage::ThinMargin)).then_some(1);
        indexes::choose(world, self, &mut settings);
        let parts = Parts {
            identity: self.identity.clone(),
            settings,
            disk: Arc::new(SimulatedDisk(process.clone())),
            chain: Arc::new(Node(process.clone())),
            transport: Arc::new(Link(process.clone())),
            host: process.clone(),
        };
        let sidecar = match Sidecar::open(parts) {
            Ok(sidecar) => sidecar,
            Err(error) => {
                let is_excused = !process.is_alive() || self.disk.lock().is_full;
                return world
                    .demand(is_excused, Promise::KeepsRunning, || format!("{:?} cannot start: {error}", self.id));
            }
        };
        let (inbox, requests) = mpsc::channel(1024);
        let new_finder =
            || Finder::with_discovery(sidecar.clone(), Arc::new(Link(process.clone())), FinderOptions::default());
        let finder = world.is_open().then(|| Arc::new(new_finder()));
        let (worker, its_finder, life) = (sidecar.clone(), finder.clone(), process.clone());
        let run = async move {
            let work = async {
                tokio::select! {
                    biased;
                    Err(fatal) = worker.run(requests) => fatal,
                    Some(fatal) = async { Some(its_finder?.run().await) } => fatal,
                }
            };
            let outcome = std::panic::AssertUnwindSafe(work).catch_unwind().await;
            let why = || format!("{:?} stopped: {:?}", life.machine.id, outcome.map_err(|_| "it panicked"));
            life.world.demand(!life.is_alive(), Promise::KeepsRunning, why);
        };
        let task = tokio::spawn(run.instrument(tracing::info_span!("member", id = ?self.id))).abort_handle();
        *self.running.lock() = Some(Running { process, sidecar, finder, inbox, task });
    }

    pub(super) fn crash(&self) {
        let process = self.running.lock().as_ref().map(|running| running.process.clone());
        process.iter().for_each(|process| process.die());
    }

    pub(super) fn take_away(&self) {
        self.is_gone.store(true, Ordering::Relaxed);
        self.crash();
    }

    /// At the end of a run.
    pub(super) fn stop(&self) {
        if let Some(running) = self.running.lock().take() {
            running.process.is_alive.store(false, Ordering::Relaxed);
            running.task.abort();
        }
    }

    pub(super) fn sidecar(&self) -> Option<Sidecar> {
        self.running.lock().as_ref().filter(|it| it.process.is_alive()).map(|running| running.sidecar.clone())
    }

    pub(super) fn inbox(&self) -> Option<mpsc::Sender<Incoming>> {
        self.running.lock().as_ref().filter(|it| it.process.is_alive()).map(|running| running.inbox.clone())
    }

    pub(super) fn finder(&self) -> Option<Arc<Finder>> {
        self.running.lock().as_ref().filter(|it| it.process.is_alive())?.finder.clone()
    }

    pub(super) fn finding_inbox(&self) -> Option<mpsc::Sender<Incoming>> {
        self.running.lock().as_ref().filter(|it| it.process.is_alive())?.process.finding.get().cloned()
    }

    /// Whether a sidecar was running to hear it.
    pub(super) fn tell_of_hang_up(&self, member: MemberId) -> bool {
        let running = self.running.lock();
        let Some(Running { process, .. }) = running.as_ref().filter(|it| it.process.is_alive()) else { return false };
        process.hung_up.lock().insert(member);
        process.hang_ups.notify_one();
        true
    }

    pub(super) fn cheat(&self) -> Option<Cheat> {
        *self.cheat.lock()
    }

    pub(super) fn is_gone(&self) -> bool {
        self.is_gone.load(Ordering::Relaxed)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }

    pub(super) fn is_unwanted(&self) -> bool {
        self.is_unwanted.load(Ordering::Relaxed)
    }

    /// Whether its fragments are there for others, now or once it is back.
    pub(super) fn serves(&self) -> bool {
        !self.is_gone() && !matches!(self.cheat(), Some(Cheat::Lies | Cheat::Withholds))
    }

    /// The voting key on its disk.
    pub(super) fn vote_key(&self) -> Option<SecretKey> {
        self.disk.lock().table.get(&b"rvote key"[..]).and_then(|value| Some(SecretKey::from_seed(*value.last_chunk()?)))
    }
}
