//! Carries out the gateway's work for wallets, one job at a time.

use std::convert::Infallible;
use std::num::NonZeroU32;
use std::time::Duration;

use bytesize::ByteSize;
use overlay::{Chain as _, ChainError};
use serde_json::{Value, json};
use tfr::{Height, Heights, RecordKind};
use tokio::time::{Instant, timeout};

use super::jobs::{Failure, JobState, Jobs, Outcome, Start, Task};
use super::last_sync;
use super::load::LoadCall;
use super::put_back::PutBackError;
use super::rescan::{Progress, RescanError, RescanOptions, Run};
use crate::node::rpc::{Refusal, code};
use crate::wire::field;

const WINDOW: NonZeroU32 = NonZeroU32::new(100).expect("it is not zero");
/// After that, other wallets get their turns while it waits.
const DISK_PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A caller waits through this many failures that may pass, which take some 15 s of backoff.
const FAILURES_TO_REPORT: u32 = 4;
/// Core starts a rescan this long before a descriptor's timestamp.
const TIMESTAMP_WINDOW_SECS: i64 = 2 * 3600;
const HEADERS_AT_ONCE: u32 = 20_000;

/// What the worker needs of a job.
struct Turn {
    id: u64,
    name: String,
    wallet: String,
    task: Task,
}

impl Jobs {
    pub(crate) async fn work(&self) -> Infallible {
        let mut changes = self.changed.subscribe();
        loop {
            match self.next_turn() {
                Some(turn) => {
                    let outcome = self.attempt(&turn).await;
                    self.conclude(&turn, outcome);
                }
                None => drop(timeout(POLL, changes.changed()).await),
            }
        }
    }

    fn next_turn(&self) -> Option<Turn> {
        let mut queue = self.queue.lock();
        let is_due = |due: Option<Instant>| due.is_none_or(|due| due <= Instant::now());
        let due = queue.jobs.iter_mut().filter(|job| job.run.state != JobState::WithNode && is_due(job.run.due));
        // Those that keep failing must not keep a new one from its turn.
        let job = due.min_by_key(|job| job.run.due)?;
        // One that is held up goes on showing so until it moves.
        if job.run.state == JobState::Waiting {
            job.run.state = JobState::Running;
        }
        Some(Turn { id: job.id, name: job.name(), wallet: job.wallet.clone(), task: job.task.clone() })
    }

    async fn disk_limit(&self) -> Result<u64, ChainError> {
        let now = self.node.info().await?.disk_bytes;
        let mut queue = self.queue.lock();
        let baseline = queue.baseline_bytes.map_or(now, |baseline| baseline.min(now));
        if queue.baseline_bytes.replace(baseline) != Some(baseline) {
            self.save(&queue).unwrap_or_else(|error| tracing::debug!(%error, "the node's size was not noted"));
        }
        Ok(baseline.saturating_add(self.options.max_disk_bytes))
    }

    async fn attempt(&self, turn: &Turn) -> Result<Outcome, RescanError> {
        let from = match turn.task {
            Task::Scan { start: Start::Height(height), .. } => Some(height),
            Task::Scan { start: Start::Time(time), .. } => Some(self.settle_start(turn.id, time).await?),
            Task::Load(_) => None,
        };
        let options = RescanOptions {
            wallet: turn.wallet.clone(),
            from,
            window: WINDOW,
            max_disk_bytes: self.options.max_disk_bytes,
            disk_patience: DISK_PATIENCE,
            state_dir: self.options.state_dir.clone(),
        };
        let (mut show, disk_limit) = (self.progress_of(turn.id, from.unwrap_or_default()), self.disk_limit().await?);
        let mut run = Run::new(&self.node, &*self.archive, &options, disk_limit, &mut show);
        let work = async {
            match &turn.task {
                Task::Scan { last, .. } => Ok(Ok(json!(run.scan(*last, &turn.name).await?.last))),
                Task::Load(call) => Ok(self.load(&mut run, call).await?.map_err(Failure::Refused)),
            }
        };
        // Core also says "aborted" when it shuts down, so only the job's removal counts as that.
        let outcome = tokio::select! {
            outcome = work => outcome,
            () = self.removal_of(turn.id) => Ok(Err(Failure::Aborted)),
        };
        run.release().await.unwrap_or_else(|error| tracing::debug!(%error, "lent blocks stay until their time is up"));
        outcome
    }

    /// The first step of an attempt only repeats where the last one stopped.
    fn progress_of(&self, id: u64, from: Height) -> impl FnMut(Progress) + Send {
        let mut has_begun = false;
        move |progress| {
            self.update(id, |run| {
                if let Progress::Scanning { next, tip, .. } = progress {
                    let done = f64::from(next.0.saturating_sub(from.0))
                        / f64::from(tip.next().0.saturating_sub(from.0).max(1));
                    run.progress = run.progress.max(done.min(1.0));
                }
                if progress != Progress::WaitingForDisk && std::mem::replace(&mut has_begun, true) {
                    (run.state, run.reason, run.failures) = (JobState::Running, None, 0);
                }
            });
        }
    }

    async fn removal_of(&self, id: u64) {
        let mut changes = self.changed.subscribe();
        while self.update(id, |_| ()).is_some() && changes.changed().await.is_ok() {}
    }

    /// Finds the first block that Core would read for this timestamp, once. Blocks' times are not in order.
    async fn settle_start(&self, id: u64, time: i64) -> Result<Height, RescanError> {
        if let Some(start) = self.update(id, |run| run.start).flatten() {
            return Ok(start);
        }
        let (tip, earliest) = (self.node.info().await?.height, time.saturating_sub(TIMESTAMP_WINDOW_SECS));
        let mut start = tip;
        for first in (0..=tip.0).step_by(HEADERS_AT_ONCE as usize) {
            let Some(heights) = Heights::new(Height(first), tip.min(Height(first + (HEADERS_AT_ONCE - 1)))) else {
                break;
            };
            let shorter = || ChainError::Unavailable("the node's chain got shorter".to_owned());
            let headers = self.node.headers(heights).await?.ok_or_else(shorter)?;
            if let Some(at) =
                headers.iter().position(|header| i64::from(u32::from_le_bytes(field(header, 68))) >= earliest)
            {
                start = Height(first + at as u32);
                break;
            }
        }
        self.update(id, |run| run.start = Some(start));
        Ok(start)
    }

    /// A gap that is known to be too large is refused before any block moves.
    async fn load(&self, run: &mut Run<'_>, call: &LoadCall) -> Result<Result<Value, Refusal>, RescanError> {
        if let Some(answer) = call.attempt(&self.node, run.wallet.name).await? {
            return Ok(answer);
        }
        let synced_to = last_sync::height(&self.node, run.wallet.name, call.backup.as_deref()).await;
        // One that has never synced needs only the blocks since its birthday.
        let synced_to = synced_to.filter(|&height| height > Height(0));
        let node = self.node.info().await?;
        let gap = node.first_block.previous().and_then(|last| Heights::new(synced_to.unwrap_or_default(), last));
        let (least_bytes, bytes) = if let Some(gap) = gap { self.size_of(&node.chain, gap).await? } else { (0, 0) };
        let is_beyond = |&target: &u64| synced_to.is_some() && node.disk_bytes + least_bytes > target;
        if let Some(target) = self.node.prune_target().await?.filter(is_beyond) {
            return Err(RescanError::BeyondPruneTarget(target));
        }
        let too_large = || Ok(Err(Refusal::new(code::WALLET, self.way_out(synced_to, bytes))));
        if synced_to.is_some() && least_bytes > self.options.max_disk_bytes {
            return too_large();
        }
        match run.fill_gap(call).await {
            Err(RescanError::GapTooLarge(_) | RescanError::PutBack(PutBackError::DiskFull)) => too_large(),
            answer => answer,
        }
    }

    /// The least that these blocks take, and about what they do. Only the archived ones have a known size.
    async fn size_of(&self, chain: &str, gap: Heights) -> Result<(u64, u64), ChainError> {
        let archived = self.archive.block_bytes(gap).unwrap_or(0);
        if self.archive.heights(RecordKind::Block).is_some_and(|run| run.first() <= gap.first()) {
            return Ok((archived, archived));
        }
        let estimate = self.node.estimated_bytes(chain, gap).await?;
        Ok((archived.max(estimate / 2), archived.max(estimate)))
    }

    fn way_out(&self, synced_to: Option<Height>, bytes: u64) -> String {
        let size = |bytes: u64| ByteSize(bytes).display().si();
        let need = match synced_to {
            Some(height) => format!("about {} from height {height}", size(bytes)),
            None => format!("at most {}", size(bytes)),
        };
        format!(
            "Wallet loading failed. Core needs every block since the wallet's last sync at once: {need}. The node's \
             disk has no room for that within gcblock's rescan-disk of {}. Set rescan-disk to {}, with that much free. \
             Or, with little disk: restore a copy of the wallet's file on a new, empty bitcoind with -connect=0, and \
             import what its `listdescriptors true` gives into a new wallet here.",
            size(self.options.max_disk_bytes),
            size(bytes + bytes / 4 + self.options.max_disk_bytes),
        )
    }

    fn conclude(&self, turn: &Turn, outcome: Result<Outcome, RescanError>) {
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => match self.note_failure(turn, &error) {
                // A wallet that is not loaded misleads nobody.
                Some(refusal) if matches!(turn.task, Task::Load(_)) => Err(Failure::Refused(refusal)),
                Some(refusal) => {
                    let caller = self.update(turn.id, |run| run.caller.take()).flatten();
                    return caller
                        .into_iter()
                        .for_each(|caller| drop(caller.send(Err(Failure::Refused(refusal.clone())))));
                }
                None => return,
            },
        };
        match &outcome {
            Ok(_) => tracing::info!("The wallet {:?} has its history.", turn.wallet),
            Err(Failure::Aborted) => tracing::info!("The work for the wallet {:?} was aborted.", turn.wallet),
            Err(Failure::Refused(refusal)) => {
                tracing::warn!("The wallet {:?} was not loaded: {:?}", turn.wallet, refusal.message)
            }
        }
        let callers = self.remove(|job| job.id == turn.id).into_iter().filter_map(|job| job.run.caller);
        callers.for_each(|caller| drop(caller.send(outcome.clone())));
    }

    /// Puts the job off. Gives what to tell its caller, unless that should wait on.
    fn note_failure(&self, turn: &Turn, error: &RescanError) -> Option<Refusal> {
        let (reason, may_pass) = (
            in_the_gateways_words(error),
            matches!(
                error,
                RescanError::Node(_)
                    | RescanError::PutBack(PutBackError::Read(..) | PutBackError::Node(_) | PutBackError::Keep(_))
            ),
        );
        let lacks_source = matches!(
            error,
            RescanError::HistoryStartsAt(_)
                | RescanError::OlderThanArchive(_)
                | RescanError::PutBack(PutBackError::NotArchived(_))
        );
        let may_pass = may_pass || (lacks_source && self.node.peers().are_expected());
        let is_paused = matches!(error, RescanError::Locked | RescanError::DiskLimit);
        let waits_for_operator = matches!(error, RescanError::Locked | RescanError::NotLoaded);
        let is_final = self.update(turn.id, |run| {
            if run.reason.as_ref() != Some(&reason) {
                tracing::warn!("The work for the wallet {:?} is held up: {reason}.", turn.wallet);
            }
            run.failures += u32::from(!waits_for_operator);
            let is_final = !is_paused && (!may_pass || run.failures >= FAILURES_TO_REPORT);
            let backoff = LONGEST_BACKOFF.min(POLL * (1 << run.failures.min(8)));
            run.due = Some(Instant::now() + if waits_for_operator { POLL } else { backoff });
            run.state = match (is_paused, is_final) {
                (true, _) => JobState::Paused,
                (_, true) => JobState::Failed,
                _ => run.state,
            };
            run.reason = Some(reason.clone());
            is_final
        });
        (is_final == Some(true)).then(|| match turn.task {
            Task::Load(_) => {
                Refusal::new(code::WALLET, format!("Wallet loading failed. It needs pruned blocks, and {reason}."))
            }
            Task::Scan { .. } => Refusal::new(
                code::MISC,
                format!(
                    "Rescan failed. The wallet may lack transactions: {reason}. gcblock keeps trying until abortrescan."
                ),
            ),
        })
    }
}

/// The errors' own words name the flags of `gcblock rescan`.
fn in_the_gateways_words(error: &RescanError) -> String {
    match error {
        RescanError::Locked => "the wallet is locked, and the rescan goes on when it is unlocked".to_owned(),
        RescanError::HistoryStartsAt(height) => {
            format!(
                "nothing below height {height} is in the node or the archive, and no Bitcoin peer is at hand; if the wallet is younger, rescan from there"
            )
        }
        RescanError::DiskLimit => {
            "the node's block files have grown by rescan-disk, so it waits for pruning, which can take two days; \
             with prune=1 and no group, it takes --prune-to"
                .to_owned()
        }
        other => other.to_string(),
    }
}
