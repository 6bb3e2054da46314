//! The asking side of a request: connect, wait for a place, send, and read the reply.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::AsyncReadExt;
use grouping::MemberId;
use libp2p::Stream;
use libp2p::core::upgrade::NegotiationError;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::driver::Command;
use super::peers::{Link, Peer, Shared};
use super::wire;
use super::wire::{Kind, Outcome};
use crate::ports::{MAX_MESSAGE_LEN, MAX_REQUEST_TIME, TransportError};

const FIRST_PAUSE: Duration = Duration::from_millis(20);

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

const ECHOES: usize = 5;

pub(super) fn unreachable(reason: impl ToString) -> TransportError {
    TransportError::Unreachable(reason.to_string())
}

pub(super) async fn within<T>(
    timeout: Duration,
    call: impl Future<Output = Result<T, TransportError>>,
) -> Result<T, TransportError> {
    tokio::time::timeout(timeout.min(MAX_REQUEST_TIME), call).await.unwrap_or(Err(TransportError::TimedOut))
}

pub(super) async fn request(shared: &Shared, to: MemberId, kind: Kind, body: &[u8]) -> Result<Bytes, TransportError> {
    if body.len() > MAX_MESSAGE_LEN {
        return Err(unreachable(format!("a request of {} bytes is past the limit of {MAX_MESSAGE_LEN}", body.len())));
    }
    let peer = shared.peer(to);
    let _place = peer.our_requests(kind).acquire().await.map_err(unreachable)?;
    let mut pause = FIRST_PAUSE;
    loop {
        let stream = open(shared, &peer).await?;
        match exchange(stream, shared, &peer, kind, body).await.map_err(stream_error)? {
            (Outcome::Done, reply) => return Ok(reply),
            (Outcome::Busy, _) => tokio::time::sleep(pause).await,
            (Outcome::TooLong, _) => return Err(unreachable("it takes so long a request only from members")),
            (Outcome::Declined, _) => return Err(unreachable("it declined the request")),
            (Outcome::Banned, _) => return Err(TransportError::Banned),
            (Outcome::UnknownKind, _) => return Err(TransportError::NoSharedVersion),
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

pub(super) async fn round_trip(shared: &Shared, to: MemberId) -> Result<Duration, TransportError> {
    let peer = shared.peer(to);
    connect(shared, &peer).await?;
    let mut shortest = Duration::MAX;
    for _ in 0..ECHOES {
        // The peer cannot guess this, so it cannot answer early.
        let challenge: [u8; 16] = rand::random();
        let start = Instant::now();
        if request(shared, to, Kind::Echo, &challenge).await? != challenge[..] {
            return Err(unreachable("it answered a probe wrongly"));
        }
        shortest = shortest.min(start.elapsed());
    }
    Ok(shortest)
}

pub(super) async fn open(shared: &Shared, peer: &Arc<Peer>) -> Result<Stream, TransportError> {
    // A connection may close just as it is chosen. Nothing was sent on it, so another try is safe.
    for _ in 0..3 {
        let link = connect(shared, peer).await?;
        let (opener, opened) = oneshot::channel();
        if link.open.send(opener).await.is_ok()
            && let Ok(stream) = opened.await
        {
            peer.silent_since.lock().get_or_insert_with(Instant::now);
            return stream;
        }
    }
    Err(unreachable("it closes every connection"))
}

async fn connect(shared: &Shared, peer: &Peer) -> Result<Link, TransportError> {
    let mut changes = peer.links.subscribe();
    if let Some(link) = peer.best_link() {
        return Ok(link);
    }
    let dial = async {
        let addresses = shared.resolve(shared.addresses_of(peer.id)).await;
        shared.ask(|done| Command::Dial { peer: peer.id, addresses, done }).await?
    };
    // The peer may get through to us while our own dial hangs.
    let dialled = tokio::select! {
        dialled = dial => dialled.map(drop),
        _ = changes.wait_for(|links| links.iter().any(|link| !link.open.is_closed())) => Ok(()),
    };
    peer.best_link().ok_or_else(|| dialled.err().unwrap_or_else(|| unreachable("it closed the connection")))
}

/// Reads while it writes, since a refusal comes before the body has been taken. The stream is never half closed,
/// because Yamux tells the other end that we gave up only if it is dropped while open.
async fn exchange(
    stream: Stream,
    shared: &Shared,
    peer: &Peer,
    kind: Kind,
    body: &[u8],
) -> io::Result<(Outcome, Bytes)> {
    let (mut reader, mut writer) = stream.split();
    let send = async {
        let on_progress = || _ = peer.upload_progress.fetch_add(1, Ordering::Relaxed);
        match wire::write_paced(&mut writer, kind as u8, body, kind, shared.cap.as_ref(), on_progress).await {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => error,
            // Any other failure shows in the reader too, after whatever the peer had to say.
            _ => std::future::pending().await,
        }
    };
    let receive = async {
        let (tag, len) = wire::read_head(&mut reader).await?;
        if len > MAX_MESSAGE_LEN {
            return Err(io::Error::other(format!("its reply of {len} bytes is past the limit of {MAX_MESSAGE_LEN}")));
        }
        let on_progress = || _ = peer.bulk_progress.fetch_add(u64::from(kind == Kind::Bulk), Ordering::Relaxed);
        Ok((Outcome::from_tag(tag), wire::read_body(&mut reader, len, peer, on_progress).await?))
    };
    tokio::select! {
        biased;
        error = send => Err(error),
        reply = receive => reply,
    }
}

fn stream_error(error: io::Error) -> TransportError {
    match (error.kind(), error.get_ref().and_then(|inner| inner.downcast_ref())) {
        (_, Some(NegotiationError::Failed)) => TransportError::NoSharedVersion,
        (io::ErrorKind::TimedOut, _) => TransportError::TimedOut,
        (io::ErrorKind::UnexpectedEof, _) => unreachable("it hung up"),
        _ => unreachable(error),
    }
}
