//! Sending the replica's messages. Tendermint repeats what matters, so a message is tried once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::{MemberId, Message};
use parking_lot::Mutex;

use super::Consensus;
use crate::context::Direction;
use crate::runtime::{Signal, idle};
use crate::wire::{GroupRequest, MAX_LOG_MESSAGES};

/// A queue for each peer, so that a slow one holds up nobody else.
#[derive(Default)]
pub(super) struct Outbox {
    queues: Mutex<BTreeMap<MemberId, VecDeque<Arc<Message>>>>,
    posted: Signal,
}

impl Outbox {
    pub(super) fn post(&self, message: &Arc<Message>, to: &[MemberId]) {
        let mut queues = self.queues.lock();
        for &peer in to {
            let queue = queues.entry(peer).or_default();
            if queue.len() == MAX_LOG_MESSAGES {
                queue.pop_front();
            }
            queue.push_back(message.clone());
        }
        self.posted.raise();
    }

    /// The next batch for each peer that has none on its way. A batch has at most one large message.
    fn batches(&self, busy: &BTreeSet<MemberId>) -> Vec<(MemberId, Vec<Arc<Message>>)> {
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| !queue.is_empty());
        let batch = |queue: &mut VecDeque<Arc<Message>>| {
            let second_large = queue.iter().enumerate().filter(|(_, message)| message.is_large()).nth(1);
            let len = second_large.map_or(queue.len(), |(index, _)| index);
            queue.drain(..len).collect()
        };
        queues.iter_mut().filter(|(peer, _)| !busy.contains(peer)).map(|(&peer, queue)| (peer, batch(queue))).collect()
    }
}

impl Consensus {
    /// The worker. It never returns.
    pub(crate) async fn deliver(&self) {
        let outbox = &self.outbox;
        let mut posted = outbox.posted.listen();
        let (mut busy, mut on_the_way) = (BTreeSet::new(), FuturesUnordered::new());
        loop {
            for (peer, batch) in outbox.batches(&busy) {
                busy.insert(peer);
                let timing = self.view.timing();
                let (is_large, request) = (batch.iter().any(|message| message.is_large()), GroupRequest::Log(batch));
                on_the_way.push(async move {
                    if is_large {
                        self.view.ask_patiently(peer, request, Direction::Upload, timing.transfer()).await.ok();
                    } else {
                        self.view.ask(peer, request, timing.reply()).await.ok();
                    }
                    peer
                });
            }
            tokio::select! {
                biased;
                Some(peer) = on_the_way.next() => drop(busy.remove(&peer)),
                () = idle(posted.raised()) => {}
            }
        }
    }
}
