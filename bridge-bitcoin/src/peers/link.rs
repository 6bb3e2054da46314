//! One connection to a Bitcoin peer: the handshake, the requests under way, and the checks of what comes back.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bitcoin::p2p::ServiceFlags;
use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use tfr::Height;
use tokio::io::{AsyncWrite, BufReader};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::candidates::Candidate;
use super::inflow::{Incoming, Inflow, Meter, PIECE_LEN};
use crate::check::check_block;
use crate::p2p_wire::{Item, Message, bare_version, parse_version};
use crate::wire::{Hash, sha256d};

/// As many as Core asks of one peer.
const MAX_IN_FLIGHT: usize = 16;
/// A peer has few places for inbound connections, so we do not sit on one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// Why a link has ended, in words that follow the peer's address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("does not keep the whole chain with its witnesses")]
    NotArchival,
    #[error("hung up")]
    HungUp,
    #[error("stopped sending")]
    Silent,
    #[error("is far slower than the others")]
    Slow,
    #[error("sent {0}")]
    Lied(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Lied(error.to_string()),
            io::ErrorKind::TimedOut => Self::Silent,
            _ => Self::HungUp,
        }
    }
}

/// A block of the node's best chain.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub hash: Hash,
    pub height: Height,
}

/// Dropping it tells the asker that the block will not come this way.
struct Request {
    wanted: Wanted,
    reply: Option<oneshot::Sender<Bytes>>,
    _load: Arc<()>,
}

/// Dropping it closes the connection.
pub(super) struct Link {
    pub peer: Candidate,
    /// As in its `version`. It also names the link.
    pub nonce: u64,
    requests: mpsc::UnboundedSender<Request>,
    /// Each request under way holds a copy.
    load: Arc<()>,
    end: Arc<OnceLock<Result<(), Fault>>>,
    task: AbortHandle,
}

impl Link {
    /// Requests wait for the handshake.
    pub(super) fn open(peer: Candidate, meter: Arc<Meter>) -> Self {
        let ((requests, mut queue), nonce, end) =
            (mpsc::unbounded_channel(), rand::random(), Arc::<OnceLock<_>>::default());
        let (its_peer, its_end) = (peer.clone(), end.clone());
        let task = tokio::spawn(async move {
            // The requests outlive the talk, so that an asker who hears of their end finds the cause noted.
            let mut in_flight = VecDeque::new();
            its_end.set(talk(&its_peer, nonce, &meter, &mut queue, &mut in_flight).await).ok();
        });
        Self { peer, nonce, requests, load: Arc::default(), end, task: task.abort_handle() }
    }

    pub(super) fn ask(&self, wanted: Wanted) -> oneshot::Receiver<Bytes> {
        let (reply, block) = oneshot::channel();
        self.requests.send(Request { wanted, reply: Some(reply), _load: self.load.clone() }).ok();
        block
    }

    /// How many blocks it has yet to send.
    pub(super) fn load(&self) -> usize {
        Arc::strong_count(&self.load) - 1
    }

    /// `Ok` if it was closed for lack of work.
    pub(super) fn end(&self) -> Option<&Result<(), Fault>> {
        self.end.get()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn talk(
    peer: &Candidate,
    nonce: u64,
    meter: &Meter,
    queue: &mut mpsc::UnboundedReceiver<Request>,
    in_flight: &mut VecDeque<Request>,
) -> Result<(), Fault> {
    let dialled = timeout(peer.patience(), peer.dial()).await.unwrap_or_else(|late| Err(late.into()));
    let (reader, writer) = tokio::io::split(dialled.map_err(|error| Fault::Unreachable(error.to_string()))?);
    let progress = AtomicU64::new(0);
    let inflow = Inflow::new(BufReader::new(reader), peer.magic, meter, &progress);
    // As a stream, a message that is half read survives the other branches.
    let mut incoming = pin!(stream::unfold(inflow, async |mut inflow| Some((inflow.next().await, inflow))));
    let mut talk = Talk { peer, writer, in_flight, moved_at: Instant::now(), progress_then: 0 };
    timeout(peer.patience(), talk.shake_hands(nonce, &mut incoming)).await.map_err(|_| Fault::Silent)??;
    let mut watch = interval(WATCH_INTERVAL);
    watch.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            request = queue.recv(), if talk.in_flight.len() < MAX_IN_FLIGHT => match request {
                Some(request) => talk.ask(request).await?,
                None => return Ok(()),
            },
            Some(message) = incoming.next() => talk.hear(message?).await?,
            _ = watch.tick() => match talk.still_for(progress.load(Ordering::Relaxed)) {
                still if talk.in_flight.is_empty() && still > IDLE_TIMEOUT => return Ok(()),
                still if !talk.in_flight.is_empty() && still > peer.patience() => return Err(Fault::Silent),
                _ => {}
            },
        }
    }
}

struct Talk<'a, W> {
    peer: &'a Candidate,
    writer: W,
    /// In the order asked.
    in_flight: &'a mut VecDeque<Request>,
    moved_at: Instant,
    progress_then: u64,
}

impl<W: AsyncWrite + Unpin> Talk<'_, W> {
    async fn send(&mut self, message: Message) -> Result<(), Fault> {
        let sent = timeout(self.peer.patience(), message.write(&mut self.writer, self.peer.magic)).await;
        Ok(sent.map_err(|_| Fault::Silent)??)
    }

    async fn shake_hands(
        &mut self,
        nonce: u64,
        incoming: &mut (impl Stream<Item = io::Result<Incoming>> + Unpin),
    ) -> Result<(), Fault> {
        self.send(bare_version(None, nonce, "gcblock")).await?;
        let mut has_version = false;
        while let Some(Incoming::Other(message)) = incoming.next().await.transpose()? {
            if has_version && message.is("verack") {
                self.moved_at = Instant::now();
                return Ok(());
            }
            if !has_version && message.is("version") {
                if !parse_version(&message.payload)?.services.has(ServiceFlags::NETWORK | ServiceFlags::WITNESS) {
                    return Err(Fault::NotArchival);
                }
                has_version = true;
                self.send(Message::new("verack", Vec::new())).await?;
            }
        }
        Err(Fault::Lied("a block before the handshake".to_owned()))
    }

    async fn ask(&mut self, request: Request) -> Result<(), Fault> {
        if request.reply.as_ref().is_none_or(oneshot::Sender::is_closed) {
            return Ok(());
        }
        if self.in_flight.is_empty() {
            self.moved_at = Instant::now();
        }
        let item = Item { kind: Item::WITNESS_BLOCK, hash: request.wanted.hash };
        self.in_flight.push_back(request);
        self.send(Item::list("getdata", &[item])).await
    }

    async fn hear(&mut self, incoming: Incoming) -> Result<(), Fault> {
        match incoming {
            Incoming::Block(block) => self.take(block),
            Incoming::Other(ping) if ping.is("ping") && ping.payload.len() == 8 => {
                self.send(Message::new("pong", ping.payload)).await
            }
            // It has said that it has every block.
            Incoming::Other(message) if message.is("notfound") => Err(Fault::NotArchival),
            Incoming::Other(_) => Ok(()),
        }
    }

    /// Rule 2. The hash and the height are the node's, so a header that has this hash is the node's too.
    fn take(&mut self, block: Bytes) -> Result<(), Fault> {
        let unasked = || Fault::Lied("a block that was not asked for".to_owned());
        let header = block.first_chunk().ok_or_else(unasked)?;
        let hash = sha256d(&[header]);
        let place = self.in_flight.iter().position(|request| request.wanted.hash == hash).ok_or_else(unasked)?;
        let height = self.in_flight[place].wanted.height;
        check_block(self.peer.network, height, header, &block)
            .map_err(|why| Fault::Lied(format!("a bad block {height}: {why}")))?;
        if let Some(reply) = self.in_flight.remove(place).and_then(|request| request.reply) {
            reply.send(block).ok();
        }
        // Core answers in order, and passes over a block that it lacks without a word.
        self.in_flight.range_mut(..place).for_each(|skipped| skipped.reply = None);
        self.moved_at = Instant::now();
        Ok(())
    }

    /// For how long it has sent neither a block nor a piece of one.
    fn still_for(&mut self, progress: u64) -> Duration {
        if progress >= self.progress_then + PIECE_LEN as u64 {
            (self.progress_then, self.moved_at) = (progress, Instant::now());
        }
        self.moved_at.elapsed()
    }
}
