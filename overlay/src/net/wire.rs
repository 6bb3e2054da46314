//! What goes over one stream: a request and its reply, each a tag, a big-endian `u32` length and that many bytes.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::StreamProtocol;

use super::cap::Cap;
use super::peers::Peer;

/// The protocol's name carries its version.
pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/gcblock/1");

/// A body is moved in pieces of this size, and memory for it is taken only as it arrives.
const PIECE_LEN: usize = 64 << 10;

/// Under a cap it goes in pieces of this size, so that no peer waits long for its next.
const FRAME_LEN: usize = 4 << 10;

/// So much of a message that is not bulk goes ahead under a cap.
const SHORT_LEN: usize = 32 << 10;

/// Progress shows after each so many bytes, which is soon even on a very slow link.
const PROGRESS_LEN: usize = 8 << 10;

/// A peer that lets one piece wait for this long has stopped.
const PIECE_TIME: Duration = Duration::from_secs(120);

/// More than the negotiation and the Yamux frames around one message.
const FRAMING_LEN: usize = 128;

/// The tag of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Control = 0,
    Bulk = 1,
    /// The body comes straight back, to time the round trip.
    Echo = 2,
    /// Asks to be dialled at the port in the body, to learn whether that works.
    DialBack = 3,
    /// Between sidecars that are looking for a group.
    Finding = 4,
}

impl Kind {
    pub(super) fn from_tag(tag: u8) -> Option<Self> {
        [Self::Control, Self::Bulk, Self::Echo, Self::DialBack, Self::Finding]
            .into_iter()
            .find(|&kind| kind as u8 == tag)
    }
}

/// The tag of a reply. Only `Done` has a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done = 0,
    /// The request was not looked at, and may be sent again.
    Busy = 1,
    TooLong = 2,
    Declined = 3,
    UnknownKind = 4,
    Banned = 5,
}

impl Outcome {
    pub(super) fn from_tag(tag: u8) -> Self {
        let known = [Self::Done, Self::Busy, Self::TooLong, Self::UnknownKind, Self::Banned];
        known.into_iter().find(|&outcome| outcome as u8 == tag).unwrap_or(Self::Declined)
    }
}

pub(super) async fn write(stream: &mut (impl AsyncWrite + Unpin), tag: u8, body: &[u8]) -> io::Result<()> {
    write_paced(stream, tag, body, Kind::Control, None, || ()).await
}

/// `kind` is the request's, also for its reply. Progress is told only of what follows the first frame.
pub(super) async fn write_paced(
    stream: &mut (impl AsyncWrite + Unpin),
    tag: u8,
    body: &[u8],
    kind: Kind,
    cap: Option<&Cap>,
    on_progress: impl Fn(),
) -> io::Result<()> {
    let len = u32::try_from(body.len()).map_err(io::Error::other)?;
    // A short message goes out as one frame.
    let (start, rest) = body.split_at(body.len().min(FRAME_LEN));
    let start = [&[tag][..], &len.to_be_bytes(), start].concat();
    let (piece_len, mut sent) = (if cap.is_some() { FRAME_LEN } else { PIECE_LEN }, 0);
    for piece in [start.as_slice()].into_iter().chain(rest.chunks(piece_len)) {
        let is_long = if kind == Kind::Bulk { !rest.is_empty() } else { sent >= SHORT_LEN };
        if let Some(cap) = cap.filter(|_| is_long) {
            cap.turn(piece.len()).await;
        }
        tokio::time::timeout(PIECE_TIME, stream.write_all(piece)).await??;
        if sent > 0 {
            on_progress();
        }
        sent += piece.len();
    }
    stream.flush().await
}

/// A message's tag and the length of its body.
pub(super) async fn read_head(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, usize)> {
    let mut head = [0; 5];
    stream.read_exact(&mut head).await?;
    let [tag, len @ ..] = head;
    Ok((tag, u32::from_be_bytes(len) as usize))
}

/// The caller has checked `len` against its limit.
pub(super) async fn read_body(
    stream: &mut (impl AsyncRead + Unpin),
    len: usize,
    from: &Peer,
    on_progress: impl Fn(),
) -> io::Result<Bytes> {
    from.claim(FRAMING_LEN);
    // The system backs this with memory only where it is written.
    let mut body = Vec::with_capacity(len);
    while body.len() < len {
        let start = body.len();
        body.resize(len.min(start + PIECE_LEN), 0);
        let fill = async {
            for part in body[start..].chunks_mut(PROGRESS_LEN) {
                stream.read_exact(part).await?;
                on_progress();
            }
            io::Result::Ok(())
        };
        tokio::time::timeout(PIECE_TIME, fill).await??;
        from.claim(body.len() - start);
    }
    Ok(body.into())
}
