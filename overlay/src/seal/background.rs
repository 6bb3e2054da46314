//! Work that outlives the request that began it, so that the asker can come back for the outcome.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt as _;
use futures::future::{AbortHandle, Abortable};
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::runtime::{Signal, WorkError, idle};
use crate::view::View;

const MAX_RUNNING: usize = 8;

/// Beyond this many, the outcome that was asked for longest ago is forgotten.
const MAX_KEPT: usize = 32;

enum State<O> {
    Queued,
    Running(AbortHandle),
    Ended(Result<O, WorkError>),
}

struct Entry<I, O> {
    input: I,
    state: State<O>,
    asked_at: Instant,
}

impl<I, O> Entry<I, O> {
    fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended(_))
    }
}

/// One piece of work at a time for each key `K`, from an input `I` to an outcome `O`.
pub(super) struct Background<K, I, O> {
    entries: Mutex<BTreeMap<K, Entry<I, O>>>,
    queued: Signal,
    ended: Signal,
}

impl<K: Ord + Copy, I: Clone, O: Clone> Background<K, I, O> {
    pub(super) fn new() -> Self {
        Self { entries: Mutex::default(), queued: Signal::default(), ended: Signal::default() }
    }

    /// Returns whether it was started, which it is not while other work is under way for `key`.
    pub(super) fn start(&self, key: K, input: I) -> Result<bool, WorkError> {
        let mut entries = self.entries.lock();
        if entries.get(&key).is_some_and(|entry| !entry.has_ended()) {
            return Ok(false);
        }
        if entries.values().filter(|entry| !entry.has_ended()).count() >= MAX_RUNNING {
            return Err(WorkError::Busy);
        }
        Self::insert(&mut entries, key, input, State::Queued);
        self.queued.raise();
        Ok(true)
    }

    /// For an input that needs no work. Other work that is under way for `key` goes on.
    pub(super) fn note_done(&self, key: K, input: I, outcome: O) {
        let mut entries = self.entries.lock();
        if entries.get(&key).is_none_or(Entry::has_ended) {
            Self::insert(&mut entries, key, input, State::Ended(Ok(outcome)));
        }
    }

    fn insert(entries: &mut BTreeMap<K, Entry<I, O>>, key: K, input: I, state: State<O>) {
        let ended = entries.iter().filter(|(_, entry)| entry.has_ended());
        if let Some((&oldest, _)) = ended.min_by_key(|(_, entry)| entry.asked_at).filter(|_| entries.len() >= MAX_KEPT)
        {
            entries.remove(&oldest);
        }
        entries.insert(key, Entry { input, state, asked_at: Instant::now() });
    }

    pub(super) fn is_under_way(&self, key: K) -> bool {
        self.entries.lock().get(&key).is_some_and(|entry| !entry.has_ended())
    }

    /// The latest input for `key`, and its outcome if there is one yet.
    pub(super) fn look(&self, key: K) -> Option<(I, Option<Result<O, WorkError>>)> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&key)?;
        entry.asked_at = Instant::now();
        let outcome = if let State::Ended(outcome) = &entry.state { Some(outcome.clone()) } else { None };
        Some((entry.input.clone(), outcome))
    }

    /// Waits until nothing is under way for `key`, but no longer than `longest`.
    pub(super) async fn wait(&self, key: K, longest: Duration) {
        let mut ended = self.ended.listen();
        if let Some(entry) = self.entries.lock().get_mut(&key) {
            entry.asked_at = Instant::now();
        }
        let wait = async {
            while self.is_under_way(key) {
                ended.raised().await;
            }
        };
        timeout(longest, wait).await.ok();
    }

    pub(super) fn forget_outcome(&self, key: K) {
        self.entries.lock().retain(|its, entry| *its != key || !entry.has_ended());
    }

    /// The worker. It never returns. Work that nobody asks about, or that `is_wanted` no longer picks, is stopped.
    pub(super) async fn run<F: Future<Output = Result<O, WorkError>>>(
        &self,
        view: &View,
        perform: impl Fn(K, I) -> F,
        is_wanted: impl Fn(K, &I) -> bool,
    ) {
        let (mut queued, mut running) = (self.queued.listen(), FuturesUnordered::new());
        loop {
            let timing = view.timing();
            self.entries.lock().retain(|&key, entry| {
                match &entry.state {
                    State::Queued => {
                        let (handle, registration) = AbortHandle::new_pair();
                        let work = Abortable::new(perform(key, entry.input.clone()), registration);
                        running.push(async move { (key, work.await) });
                        entry.state = State::Running(handle);
                    }
                    // Else a duty node could keep every voter busy with a trickle, long after its term.
                    State::Running(handle) if entry.asked_at.elapsed() > timing.work() => handle.abort(),
                    State::Running(handle) if !is_wanted(key, &entry.input) => handle.abort(),
                    State::Running(_) => {}
                    State::Ended(_) => return entry.asked_at.elapsed() < timing.work(),
                }
                true
            });
            if running.is_empty() {
                idle(queued.raised_or(timing.work())).await;
                continue;
            }
            tokio::select! {
                biased;
                Some((key, outcome)) = running.next() => self.end(key, outcome.unwrap_or(Err(WorkError::Disagrees))),
                () = queued.raised_or(timing.pause()) => {}
            }
        }
    }

    fn end(&self, key: K, outcome: Result<O, WorkError>) {
        if let Some(entry) = self.entries.lock().get_mut(&key) {
            (entry.state, entry.asked_at) = (State::Ended(outcome), Instant::now());
        }
        self.ended.raise();
    }
}
