//! The answering side of a request. Every limit is applied before the body is read.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use libp2p::Stream;
use tokio::sync::{SemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::driver::Command;
use super::peers::{Budget, Peer, Shared};
use super::wire::{Kind, Outcome};
use super::{address, wire};
use crate::ports::{Incoming, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN, MAX_REQUEST_TIME};

const HEAD_TIME: Duration = Duration::from_secs(60);

/// How long a request waits for a place before its sender is told to try again.
const QUEUE_TIME: Duration = Duration::from_secs(2);

/// The whole life of an outsider's request, apart from the sidecar's own work on it.
const OUTSIDER_TRANSFER_TIME: Duration = Duration::from_secs(60);

/// An outsider's request holds its place for at least this long, which caps their rate.
const OUTSIDER_PACE: Duration = Duration::from_millis(20);

/// Replies up to this size are not counted, so large ones cannot crowd them out.
const SMALL_REPLY_LEN: usize = 16 << 10;

const MAX_ECHO_LEN: usize = 64;

/// Who is asking.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) shared: Arc<Shared>,
    pub(super) peer: Arc<Peer>,
    pub(super) ip: Option<IpAddr>,
}

enum Failure {
    Tell(Outcome),
    /// The stream is of no more use.
    Broken,
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}

impl Caller {
    pub(super) async fn serve(self, mut stream: Stream) {
        if let Err(Failure::Tell(outcome)) = self.answer(&mut stream).await {
            // The caller learns of a failure here by the reset that follows.
            let _ = timeout(QUEUE_TIME, wire::write(&mut stream, outcome as u8, &[])).await;
        }
    }

    async fn answer(&self, stream: &mut Stream) -> Result<(), Failure> {
        let (tag, len) = {
            let _unread = self.peer.unread_streams.try_acquire().map_err(|_| Failure::Tell(Outcome::Busy))?;
            limited(HEAD_TIME, wire::read_head(stream)).await?
        };
        let kind = Kind::from_tag(tag).ok_or(Failure::Tell(Outcome::UnknownKind))?;
        let is_member = self.shared.is_member(self.peer.id);
        if !is_member && self.ip.is_some_and(|ip| self.shared.access.read().banned_ips.contains(&ip)) {
            return Err(Failure::Tell(Outcome::Banned));
        }
        if len > if is_member { MAX_MESSAGE_LEN } else { MAX_OUTSIDER_REQUEST_LEN } {
            return Err(Failure::Tell(Outcome::TooLong));
        }
        let transfer_time = if is_member { MAX_REQUEST_TIME } else { OUTSIDER_TRANSFER_TIME };
        let budget = self.peer.their_budget(kind, is_member);
        let _places = take_places(budget, len).await?;
        let body = limited(transfer_time, wire::read_body(stream, len, &self.peer, || ())).await?;

        let started = Instant::now();
        let reply = {
            // Taken only while we work, so that an outsider who is slow to send or read holds up nobody else.
            let _shared_place = if is_member { None } else { Some(take_places(&self.shared.outsiders, 0).await?) };
            self.work(kind, body, is_member).await
        };
        let sent = match reply {
            Some(reply) => self.send(stream, &reply, kind, budget, is_member, transfer_time).await,
            None => Err(Failure::Tell(Outcome::Declined)),
        };
        if !is_member {
            tokio::time::sleep_until(started + OUTSIDER_PACE).await;
        }
        sent
    }

    async fn work(&self, kind: Kind, body: Bytes, is_member: bool) -> Option<Bytes> {
        match kind {
            Kind::Control | Kind::Bulk => self.hand_to(&self.shared.requests, body).await,
            Kind::Finding => self.hand_to(self.shared.finding.get()?, body).await,
            Kind::Echo => (body.len() <= MAX_ECHO_LEN).then_some(body),
            // Only the address that the request came from is dialled, so nobody can aim us at a third party.
            Kind::DialBack if is_member && !self.shared.hides_address() => {
                let address = address::tcp(SocketAddr::new(self.ip?, u16::from_be_bytes(body[..].try_into().ok()?)));
                let dial = |done| Command::DialAt { address, expected: address::peer_id(self.peer.id), done };
                let got_through = self.shared.ask(dial).await.ok()?.is_ok();
                Some(vec![u8::from(got_through)].into())
            }
            Kind::DialBack => None,
        }
    }

    async fn hand_to(&self, inbox: &mpsc::Sender<Incoming>, bytes: Bytes) -> Option<Bytes> {
        let (reply, replied) = oneshot::channel();
        inbox.send(Incoming { from: self.peer.id, ip: self.ip, bytes, reply }).await.ok()?;
        timeout(MAX_REQUEST_TIME, replied).await.ok()?.ok().filter(|reply| reply.len() <= MAX_MESSAGE_LEN)
    }

    async fn send(
        &self,
        stream: &mut Stream,
        reply: &[u8],
        kind: Kind,
        budget: &Budget,
        is_member: bool,
        time: Duration,
    ) -> Result<(), Failure> {
        let counted = if reply.len() > SMALL_REPLY_LEN { reply.len() as u32 } else { 0 };
        let declined = |_| Failure::Tell(Outcome::Declined);
        let _own = budget.reply_bytes.try_acquire_many(counted).map_err(declined)?;
        let _shared = self
            .shared
            .outsiders
            .reply_bytes
            .try_acquire_many(if is_member { 0 } else { counted })
            .map_err(declined)?;
        let write = wire::write_paced(stream, Outcome::Done as u8, reply, kind, self.shared.cap.as_ref(), || ());
        Ok(limited(time, write).await?)
    }
}

/// A place for one request of `len` bytes, after a short wait if need be.
async fn take_places(budget: &Budget, len: usize) -> Result<[SemaphorePermit<'_>; 2], Failure> {
    let busy = || Failure::Tell(Outcome::Busy);
    let _in_queue = budget.queue.try_acquire().map_err(|_| busy())?;
    let places = async {
        Some([budget.requests.acquire().await.ok()?, budget.request_bytes.acquire_many(len as u32).await.ok()?])
    };
    timeout(QUEUE_TIME, places).await.ok().flatten().ok_or_else(busy)
}

async fn limited<T>(time: Duration, transfer: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(time, transfer).await?
}
