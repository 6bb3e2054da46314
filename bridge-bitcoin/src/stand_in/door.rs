//! What a request meets before a stand-in works on it: a frozen process, or a full work queue.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Door {
    pub frozen: watch::Sender<bool>,
    pub queue: Mutex<WorkQueue>,
}

#[derive(Default)]
pub(super) struct WorkQueue {
    /// How many requests may be under way at once.
    pub limit: Option<usize>,
    /// How long each takes.
    pub delay: Duration,
    pub turned_away: u64,
    under_way: usize,
}

/// A place in the work queue, until dropped.
pub(super) struct Turn(Arc<Door>);

impl Door {
    /// Returns once the request is due for its answer. `None` if the work queue is full.
    pub(super) async fn enter(self: Arc<Self>) -> Option<Turn> {
        self.thawed().await;
        let delay = {
            let mut queue = self.queue.lock();
            if queue.limit.is_some_and(|limit| queue.under_way >= limit) {
                queue.turned_away += 1;
                return None;
            }
            queue.under_way += 1;
            queue.delay
        };
        let turn = Turn(self);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
            turn.0.thawed().await;
        }
        Some(turn)
    }

    async fn thawed(&self) {
        self.frozen.subscribe().wait_for(|frozen| !frozen).await.expect("the sender is ours");
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.queue.lock().under_way -= 1;
    }
}
