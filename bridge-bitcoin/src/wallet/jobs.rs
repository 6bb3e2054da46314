//! The wallets' work that the gateway has taken on. It is kept on disk until it is done or aborted, and holds neither
//! a passphrase nor anyone's credentials.

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use overlay::{Archive, ChainError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tfr::Height;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, oneshot, watch};
use tokio::time::Instant;

use super::checkpoint::Checkpoint;
use super::load::LoadCall;
use super::rpc::Scripts;
use crate::node::rpc::{Refusal, RpcError};
use crate::{Method, Node};

const FILE: &str = "rescans.json";
const MAX_JOBS: usize = 256;
/// What was lent for earlier work counts against the budget, until the node has had this long to prune it.
const BASELINE_LIFE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JobOptions {
    /// Where the work is kept.
    pub state_dir: PathBuf,
    /// No further blocks go back into the node while its block files have grown by more than this.
    pub max_disk_bytes: u64,
}

impl JobOptions {
    pub fn new(state_dir: PathBuf, max_disk_bytes: u64) -> Self {
        Self { state_dir, max_disk_bytes }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// The node is still trying by itself.
    WithNode,
    #[default]
    Waiting,
    Running,
    /// Until the wallet is unlocked, or pruning has made room.
    Paused,
    /// It is tried again from time to time.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    pub wallet: String,
    /// It loads the wallet. Otherwise it rescans.
    pub is_load: bool,
    pub state: JobState,
    /// From 0 to 1.
    pub progress: f64,
    pub seconds: u64,
    /// Why it is paused, or last failed.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Start {
    Height(Height),
    /// A descriptor's timestamp.
    Time(i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
    Scan { start: Start, last: Option<Height> },
    Load(LoadCall),
}

#[derive(Clone, Debug)]
pub(crate) enum Failure {
    Aborted,
    /// What to tell the caller.
    Refused(Refusal),
}

/// For a scan, the last height that it read. For a load, the node's result.
pub(crate) type Outcome = Result<Value, Failure>;

#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub id: u64,
    pub wallet: String,
    pub task: Task,
    began: SystemTime,
    #[serde(skip)]
    pub run: Attempts,
}

/// What a restart forgets.
#[derive(Default)]
pub(super) struct Attempts {
    pub state: JobState,
    /// The first height, once it has been worked out from a time.
    pub start: Option<Height>,
    pub progress: f64,
    pub reason: Option<String>,
    /// In a row, without progress.
    pub failures: u32,
    pub due: Option<Instant>,
    pub caller: Option<oneshot::Sender<Outcome>>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Queue {
    pub jobs: Vec<Job>,
    /// What the node's block files took before any were lent.
    pub baseline_bytes: Option<u64>,
    #[serde(skip)]
    idle_since: Option<Instant>,
}

impl Job {
    /// The name of its checkpoint.
    pub(super) fn name(&self) -> String {
        format!("job {:016x}", self.id)
    }
}

pub(crate) struct Jobs {
    pub(super) node: Node,
    pub(super) archive: Arc<dyn Archive>,
    pub(super) options: JobOptions,
    pub(super) queue: Mutex<Queue>,
    pub(super) changed: watch::Sender<()>,
    /// Read by each call that may become a job, until it has shown in the queue or been turned down.
    arrivals: Arc<RwLock<()>>,
}

/// A call that the node is working on, and that may leave the wallet without its history. Unless it is withdrawn, it
/// becomes a job, also after a crash.
pub(crate) struct Intent {
    jobs: Arc<Jobs>,
    id: u64,
}

impl Intent {
    /// The node has done it all, or nothing.
    pub(crate) fn withdraw(self) {
        self.jobs.remove(|job| job.id == self.id);
    }
}

impl Drop for Intent {
    fn drop(&mut self) {
        self.jobs.update(self.id, |run| run.state = JobState::Waiting);
        self.jobs.changed.send_replace(());
    }
}

impl Jobs {
    pub(crate) fn open(node: Node, archive: Arc<dyn Archive>, options: JobOptions) -> Self {
        let path = options.state_dir.join(FILE);
        let stored = fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let queue = stored.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::error!(
                    "cannot read {}: {error}; a wallet that was being rescanned must be rescanned anew",
                    path.display()
                );
            }
            Queue::default()
        });
        let (changed, arrivals) = (watch::Sender::new(()), Arc::default());
        Self { node, archive, options, queue: Mutex::new(queue), changed, arrivals }
    }

    pub(super) fn save(&self, queue: &Queue) -> io::Result<()> {
        let path = self.options.state_dir.join(FILE);
        if queue.jobs.is_empty() {
            return fs::remove_file(path)
                .or_else(|it| if it.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(it) });
        }
        let draft = path.with_extension("tmp");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec(queue)?)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(&self.options.state_dir)?.sync_all()
    }

    /// The wallet that a call is for which names none. `None` unless the node has just one loaded.
    pub(crate) async fn only_wallet(&self) -> Result<Option<String>, ChainError> {
        #[derive(Deserialize)]
        struct Info {
            walletname: String,
        }
        match self.node.rpc().call::<Info>(Method::GetWalletInfo, json!([])).await {
            Ok(info) => Ok(Some(info.walletname)),
            Err(RpcError::Refused { .. } | RpcError::NoAnswer(ChainError::Unauthorized(_))) => Ok(None),
            Err(RpcError::NoAnswer(error)) => Err(error),
        }
    }

    pub(crate) async fn arrive(&self) -> OwnedRwLockReadGuard<()> {
        self.arrivals.clone().read_owned().await
    }

    /// Returns once the calls that have arrived so far show in the queue.
    pub(crate) async fn let_arrivals_in(&self) {
        drop(self.arrivals.write().await);
    }

    fn add(&self, wallet: &str, task: Task, run: Attempts) -> io::Result<u64> {
        let mut queue = self.queue.lock();
        if queue.jobs.len() >= MAX_JOBS {
            return Err(io::Error::other(format!("{MAX_JOBS} rescans are waiting already")));
        }
        if queue.idle_since.take().is_some_and(|since| since.elapsed() > BASELINE_LIFE) {
            queue.baseline_bytes = None;
        }
        let id = rand::random();
        queue.jobs.push(Job { id, wallet: wallet.to_owned(), task, began: SystemTime::now(), run });
        self.save(&queue).inspect_err(|_| drop(queue.jobs.pop()))?;
        self.changed.send_replace(());
        Ok(id)
    }

    pub(crate) fn intend(self: &Arc<Self>, wallet: &str, task: Task) -> io::Result<Intent> {
        let id = self.add(wallet, task, Attempts { state: JobState::WithNode, ..Attempts::default() })?;
        Ok(Intent { jobs: self.clone(), id })
    }

    /// The job goes on if the receiver is dropped, and after a failure that it reports. A caller that tries again gets
    /// the job that has failed, with its progress.
    pub(crate) fn begin(&self, wallet: &str, task: Task) -> io::Result<oneshot::Receiver<Outcome>> {
        let (caller, outcome) = oneshot::channel();
        let mut run = Attempts { caller: Some(caller), ..Attempts::default() };
        let is_same = |job: &&mut Job| job.wallet == wallet && job.task == task && job.run.state == JobState::Failed;
        if let Some(job) = self.queue.lock().jobs.iter_mut().find(is_same) {
            (run.start, run.progress) = (job.run.start, job.run.progress);
            job.run = run;
            self.changed.send_replace(());
            return Ok(outcome);
        }
        self.add(wallet, task, run).map(|_| outcome)
    }

    pub(super) fn update<T>(&self, id: u64, change: impl FnOnce(&mut Attempts) -> T) -> Option<T> {
        self.queue.lock().jobs.iter_mut().find(|job| job.id == id).map(|job| change(&mut job.run))
    }

    pub(super) fn remove(&self, is_over: impl Fn(&Job) -> bool) -> Vec<Job> {
        let mut queue = self.queue.lock();
        let removed: Vec<_> = queue.jobs.extract_if(.., |job| is_over(job)).collect();
        if removed.is_empty() {
            return removed;
        }
        queue.idle_since = queue.jobs.is_empty().then(Instant::now);
        let clear =
            |job: &Job| Checkpoint::new(&self.options.state_dir, &job.name(), Height(0), &Scripts::default()).clear();
        if let Err(error) = self.save(&queue).and_then(|()| removed.iter().try_for_each(clear)) {
            tracing::warn!("cannot note that a rescan is over: {error}; it may run again after a restart");
        }
        self.changed.send_replace(());
        removed
    }

    /// Returns whether there was any work for the wallet.
    pub(crate) fn abort(&self, wallet: &str) -> bool {
        let aborted = self.remove(|job| job.wallet == wallet);
        let had_work = !aborted.is_empty();
        aborted
            .into_iter()
            .filter_map(|job| job.run.caller)
            .for_each(|caller| drop(caller.send(Err(Failure::Aborted))));
        had_work
    }

    /// The oldest first.
    pub(crate) fn statuses(&self) -> Vec<JobStatus> {
        let status = |job: &Job| JobStatus {
            wallet: job.wallet.clone(),
            is_load: matches!(job.task, Task::Load(_)),
            state: job.run.state,
            progress: job.run.progress,
            seconds: job.began.elapsed().unwrap_or_default().as_secs(),
            reason: job.run.reason.clone(),
        };
        self.queue.lock().jobs.iter().map(status).collect()
    }
}
