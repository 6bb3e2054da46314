//! Calling the node, and giving up on one that has frozen without giving up on one that is merely slow.
//!
//! A call may rightly take minutes, so its length proves nothing. A node has stalled when it also fails to answer the
//! cheapest question beside it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tfr::{BlockHash, Height, Heights};
use tokio::time::{sleep, timeout};

use crate::context::Context;
use crate::ports::{ChainError, NodeInfo};
use crate::runtime::{Signal, Topic};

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

/// How long a node may take to say where it is.
const PATIENCE: Duration = Duration::from_secs(60);

/// What the node last said.
#[derive(Clone, Debug, Default)]
pub(crate) struct NodeState {
    /// Kept while the node is down.
    pub(crate) last_info: Option<NodeInfo>,
    pub(crate) error: Option<ChainError>,
    /// Bitcoin peers can be expected to give what it has pruned.
    pub(crate) has_peers: bool,
}

/// Makes calls to the node, and knows whether it answers. It needs no group.
pub(crate) struct NodeClient {
    context: Arc<Context>,
    state: Mutex<NodeState>,
    stall: Stall,
}

impl NodeClient {
    pub(crate) fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), state: Mutex::default(), stall: Stall::default() })
    }

    /// Makes a call to the node, which fails once the node has stalled.
    pub(crate) async fn ask<T>(&self, call: impl Future<Output = Result<T, ChainError>>) -> Result<T, ChainError> {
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
            if timeout(PROBE_TIME, self.context.chain.info()).await.is_err() {
                self.stall.set(true);
            }
            sleep(PROBE_AFTER).await;
        }
    }

    pub(crate) fn state(&self) -> NodeState {
        self.state.lock().clone()
    }

    /// Asks the node, and remembers the answer.
    pub(crate) async fn look(&self) -> Result<NodeInfo, ChainError> {
        let answer = tokio::time::timeout(PATIENCE, self.context.chain.info()).await;
        self.stall.set(answer.is_err());
        let silent = || ChainError::Unavailable(format!("the node did not answer within {} s", PATIENCE.as_secs()));
        let answer = answer.unwrap_or_else(|_| Err(silent()));
        self.context.telemetry.set_warning(Topic::Node, answer.as_ref().err().map(ToString::to_string));
        let mut state = self.state.lock();
        if answer.as_ref().ok() != state.last_info.as_ref().filter(|_| state.error.is_none()) {
            self.context.changed.raise();
        }
        state.error = answer.clone().err();
        state.last_info = answer.clone().ok().or(state.last_info.take());
        answer
    }

    /// A node that has pruned nothing needs no peers, so none is troubled for it.
    pub(crate) async fn look_for_peers(&self, node: Option<&NodeInfo>) {
        let has_peers = node.is_some_and(|node| node.first_block > Height(0)) && self.context.chain.has_peers().await;
        if std::mem::replace(&mut self.state.lock().has_peers, has_peers) != has_peers {
            self.context.changed.raise();
        }
    }

    /// Whether the node says where it is. One that had stalled may have thawed since, so it gets a probe's time.
    pub(crate) async fn answers_now(&self) -> bool {
        if self.stall.is_stalled.load(Ordering::SeqCst) {
            return matches!(timeout(PROBE_TIME, self.look()).await, Ok(Ok(_)));
        }
        self.ask(self.look()).await.is_ok()
    }

    /// The hash of the node's block at `height`, or `None` if its chain is shorter.
    pub(crate) async fn hash_at(&self, height: Height) -> Result<Option<BlockHash>, ChainError> {
        let headers = self.ask(self.context.chain.headers(Heights::single(height))).await?;
        Ok(headers.and_then(|headers| Some(self.context.chain.link(headers.first()?).hash)))
    }
}
