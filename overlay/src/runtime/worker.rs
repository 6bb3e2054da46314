//! Background tasks that have a name, and whose state shows in status.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;

/// What one background worker is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkerStatus {
    pub name: String,
    /// For how long it has been at its present piece of work. `None` while it waits for the next.
    pub busy_seconds: Option<u64>,
}

struct Worker {
    name: &'static str,
    busy_since: Mutex<Option<Instant>>,
}

tokio::task_local! {
    static CURRENT: Arc<Worker>;
}

/// The workers that are running, for status to read.
#[derive(Default)]
pub(crate) struct Roster(Mutex<Vec<Arc<Worker>>>);

impl Roster {
    pub(crate) fn statuses(&self) -> Vec<WorkerStatus> {
        let status = |worker: &Arc<Worker>| WorkerStatus {
            name: worker.name.to_owned(),
            busy_seconds: worker.busy_since.lock().map(|since| since.elapsed().as_secs()),
        };
        self.0.lock().iter().map(status).collect()
    }
}

/// Dropping it stops them.
pub(crate) struct Workers {
    tasks: JoinSet<()>,
    names: HashMap<Id, &'static str>,
    roster: Arc<Roster>,
}

impl Workers {
    pub(crate) fn new(roster: &Arc<Roster>) -> Self {
        roster.0.lock().clear();
        Self { tasks: JoinSet::new(), names: HashMap::new(), roster: roster.clone() }
    }

    /// Starts `work` on `part`. It is never to return.
    pub(crate) fn spawn<T, F>(&mut self, name: &'static str, part: &Arc<T>, work: impl FnOnce(Arc<T>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let worker = Arc::new(Worker { name, busy_since: Mutex::new(Some(Instant::now())) });
        self.roster.0.lock().push(worker.clone());
        let task = self.tasks.spawn(CURRENT.scope(worker, work(part.clone())));
        self.names.insert(task.id(), name);
    }

    /// Waits for a worker to fail, and says which and how.
    pub(crate) async fn failure(&mut self) -> String {
        match self.tasks.join_next_with_id().await {
            Some(Ok((id, ()))) => format!("{} stopped", self.names[&id]),
            Some(Err(error)) => format!("{}: {error}", self.names[&error.id()]),
            None => std::future::pending().await,
        }
    }

    pub(crate) async fn stop(mut self) {
        self.tasks.shutdown().await;
    }
}

/// Shows the worker that calls this as waiting for work, until `wait` ends.
pub(crate) async fn idle<T>(wait: impl Future<Output = T>) -> T {
    let _idle = CURRENT.try_with(|worker| Idle::begin(worker.clone()));
    wait.await
}

/// A wait that is given up for other work ends the idling too.
struct Idle(Arc<Worker>);

impl Idle {
    fn begin(worker: Arc<Worker>) -> Self {
        *worker.busy_since.lock() = None;
        Self(worker)
    }
}

impl Drop for Idle {
    fn drop(&mut self) {
        *self.0.busy_since.lock() = Some(Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Notify;

    use super::*;

    #[tokio::test]
    async fn a_worker_shows_whether_it_is_busy_and_is_named_when_it_fails() {
        let (roster, signal) = (Arc::new(Roster::default()), Arc::new(Notify::new()));
        let mut workers = Workers::new(&roster);
        workers.spawn("busy", &signal, |_| std::future::pending());
        workers.spawn("waiting", &signal, |signal| async move { idle(signal.notified()).await });
        tokio::task::yield_now().await;
        let states = roster.statuses().into_iter().map(|it| (it.name, it.busy_seconds.is_some()));
        assert_eq!(states.collect::<Vec<_>>(), [("busy".to_owned(), true), ("waiting".to_owned(), false)]);
        signal.notify_one();
        assert_eq!(workers.failure().await, "waiting stopped");
    }
}
