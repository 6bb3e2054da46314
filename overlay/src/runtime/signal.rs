//! Waking workers when something has changed. Unlike `tokio::sync::watch`, it wakes them in a repeatable order.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Signal {
    raised: AtomicU64,
    waiters: Notify,
}

impl Signal {
    pub(crate) fn raise(&self) {
        self.raised.fetch_add(1, Ordering::SeqCst);
        self.waiters.notify_waiters();
    }

    /// Listen before looking at the state, and no later change is missed.
    pub(crate) fn listen(&self) -> Listener<'_> {
        Listener { signal: self, seen: self.raised.load(Ordering::SeqCst) }
    }
}

pub(crate) struct Listener<'a> {
    signal: &'a Signal,
    seen: u64,
}

impl Listener<'_> {
    /// Returns once the signal has been raised since this last returned.
    pub(crate) async fn raised(&mut self) {
        loop {
            let woken = self.signal.waiters.notified();
            let raised = self.signal.raised.load(Ordering::SeqCst);
            if raised != self.seen {
                self.seen = raised;
                return;
            }
            woken.await;
        }
    }

    pub(crate) async fn raised_or(&mut self, longest: Duration) {
        tokio::time::timeout(longest, self.raised()).await.ok();
    }
}
