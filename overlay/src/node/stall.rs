//! Giving up on a node that has frozen, without giving up on one that is merely slow.
//!
//! A call may rightly take minutes, so its length proves nothing. A node has stalled when it also fails to answer the
//! cheapest question beside it.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::ChainError;
use crate::base::Base;
use crate::signal::Signal;

/// How long work goes on before the node is probed, and how long the probe may take.
const PROBE_AFTER: Duration = Duration::from_secs(1);
const PROBE_TIME: Duration = Duration::from_secs(3);

/// Whether the node has stalled. It ends when the node next says where it is.
#[derive(Default)]
pub(crate) struct Stall {
    is_stalled: AtomicBool,
    began: Signal,
    /// Raised when a call has been under way for a while.
    is_slow: Signal,
}

impl Stall {
    pub(super) fn set(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, Ordering::SeqCst);
        if is_stalled {
            self.began.raise();
        }
    }

    async fn wait(&self) {
        let mut began = self.began.listen();
        while !self.is_stalled.load(Ordering::SeqCst) {
            began.raised_or(PROBE_AFTER).await;
            self.is_slow.raise();
        }
    }
}

impl Base {
    /// Makes a call to the node, which fails once the node has stalled.
    pub(crate) async fn ask_node<T>(&self, call: impl Future<Output = Result<T, ChainError>>) -> Result<T, ChainError> {
        tokio::select! {
            biased;
            () = self.stall.wait() => Err(ChainError::Unavailable("the node has stopped answering".to_owned())),
            outcome = call => outcome,
        }
    }

    /// For `work` that can do without the node: a stall is found within seconds, and ends every call to it.
    pub(crate) async fn impatiently<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = self.probe_when_slow() => match never {},
        }
    }

    async fn probe_when_slow(&self) -> Infallible {
        loop {
            self.stall.is_slow.listen().raised().await;
            if timeout(PROBE_TIME, self.chain.info()).await.is_err() {
                self.stall.set(true);
            }
            sleep(PROBE_AFTER).await;
        }
    }
}
