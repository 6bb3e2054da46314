//! The body of a mended reply. It goes out in small pieces, and hex is made only as the client reads.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::stream::BoxStream;
use futures::{SinkExt, Stream, StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::CONTENT_LENGTH;
use parking_lot::Mutex;
use serde::Serialize;

use super::budget::Share;
use crate::http::{self, Response};

/// Each connection has a few pieces under way, outside the budget.
pub(super) const PIECE_LEN: usize = 32 << 10;

#[derive(Default)]
pub(super) struct Content {
    parts: VecDeque<Part>,
    len: usize,
    /// The memory that the parts take.
    held: usize,
}

enum Part {
    /// At most one piece.
    Copied(Vec<u8>),
    Shared {
        bytes: Bytes,
        sent: usize,
        as_hex: bool,
    },
    /// The lock is never taken. It lets threads share the rest.
    Later(Mutex<BoxStream<'static, io::Result<Bytes>>>),
}

/// Takes content that is made as the client reads.
pub(super) struct Outlet(mpsc::Sender<Bytes>);

impl Outlet {
    /// Returns once the client has taken nearly all of it.
    pub(super) async fn send(&mut self, mut content: Content) -> io::Result<()> {
        while let Some(piece) = content.next_piece().await {
            self.0.send(piece?).await.map_err(io::Error::other)?;
        }
        Ok(())
    }
}

impl Content {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn push(&mut self, text: impl AsRef<[u8]>) {
        for piece in text.as_ref().chunks(PIECE_LEN) {
            match self.parts.back_mut() {
                Some(Part::Copied(last)) if last.len() + piece.len() <= PIECE_LEN => last.extend_from_slice(piece),
                _ => self.parts.push_back(Part::Copied(piece.to_vec())),
            }
            self.len += piece.len();
            self.held += piece.len();
        }
    }

    pub(super) fn push_json(&mut self, value: &impl Serialize) {
        serde_json::to_writer(self, value).expect("our maps have string keys, and writing here cannot fail");
    }

    /// Long `bytes` are not copied.
    pub(super) fn push_shared(&mut self, bytes: Bytes) {
        if bytes.len() < PIECE_LEN { self.push(bytes) } else { self.share(bytes, false) }
    }

    pub(super) fn push_hex(&mut self, bytes: Bytes) {
        if bytes.len() < PIECE_LEN { self.push(const_hex::encode(bytes)) } else { self.share(bytes, true) }
    }

    fn share(&mut self, bytes: Bytes, as_hex: bool) {
        self.len += if as_hex { 2 * bytes.len() } else { bytes.len() };
        self.held += bytes.len();
        self.parts.push_back(Part::Shared { bytes, sent: 0, as_hex });
    }

    pub(super) fn append(&mut self, other: Self) {
        for part in other.parts {
            match part {
                Part::Copied(text) if text.len() < PIECE_LEN / 2 => self.push(text),
                Part::Copied(mut text) => {
                    text.shrink_to_fit();
                    self.len += text.len();
                    self.held += text.len();
                    self.parts.push_back(Part::Copied(text));
                }
                Part::Shared { bytes, as_hex, .. } => self.share(bytes, as_hex),
                Part::Later(_) => self.parts.push_back(part),
            }
        }
    }

    pub(super) fn json(value: &impl Serialize) -> Self {
        let mut content = Self::default();
        content.push_json(value);
        content
    }

    /// `bytes` as a JSON string of hex digits.
    pub(super) fn hex_string(bytes: Bytes) -> Self {
        let mut content = Self::default();
        content.push("\"");
        content.push_hex(bytes);
        content.push("\"");
        content
    }

    /// Content that `write` makes as the client reads. If it fails, the connection is cut.
    pub(super) fn later<F>(write: impl FnOnce(Outlet) -> F) -> Self
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let (sender, receiver) = mpsc::channel(0);
        let failure = stream::once(write(Outlet(sender))).filter_map(async |outcome| outcome.err().map(Err));
        let pieces = stream::select(receiver.map(Ok), failure).boxed();
        Self { parts: [Part::Later(Mutex::new(pieces))].into(), ..Self::default() }
    }

    /// Whether [`len`](Self::len) is all of it.
    pub(super) fn is_complete(&self) -> bool {
        !self.parts.iter().any(|part| matches!(part, Part::Later(_)))
    }

    /// A piece is always a copy: a view would keep a whole block alive after its share has gone back.
    async fn next_piece(&mut self) -> Option<io::Result<Bytes>> {
        loop {
            match self.parts.pop_front()? {
                Part::Copied(text) => {
                    self.held -= text.len();
                    return Some(Ok(text.into()));
                }
                Part::Shared { bytes, sent, as_hex } => {
                    let end = bytes.len().min(sent + if as_hex { PIECE_LEN / 2 } else { PIECE_LEN });
                    let piece =
                        if as_hex { const_hex::encode(&bytes[sent..end]).into() } else { bytes[sent..end].to_vec() };
                    if end < bytes.len() {
                        self.parts.push_front(Part::Shared { bytes, sent: end, as_hex });
                    } else {
                        self.held -= bytes.len();
                    }
                    return Some(Ok(piece.into()));
                }
                Part::Later(mut pieces) => {
                    if let Some(piece) = pieces.get_mut().next().await {
                        self.parts.push_front(Part::Later(pieces));
                        return Some(piece);
                    }
                }
            }
        }
    }

    /// `share` shrinks to what is still unsent, unless it is a whole turn.
    pub(super) fn into_pieces(self, mut share: Share) -> impl Stream<Item = io::Result<Bytes>> + Send + use<> {
        share.resize(self.held);
        stream::unfold((self, share), |(mut content, mut share)| async move {
            let piece = content.next_piece().await?;
            share.resize(content.held);
            Some((piece, (content, share)))
        })
    }

    pub(super) fn respond(self, status: StatusCode, content_type: &'static str, share: Share) -> Response {
        let len = self.is_complete().then_some(self.len);
        let mut response = streamed(status, content_type, self.into_pieces(share));
        response.headers_mut().extend(len.map(|len| (CONTENT_LENGTH, len.into())));
        response
    }
}

impl io::Write for Content {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A response of unknown length, which is sent in chunks.
pub(super) fn streamed(
    status: StatusCode,
    content_type: &'static str,
    pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    http::response(status, content_type, "").map(|_| StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync())
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn pieces_are_short_and_add_up_to_what_was_pushed() {
        let (mut content, mut expected) = (Content::default(), Vec::new());
        for len in [0, 1, PIECE_LEN - 1, PIECE_LEN, 3 * PIECE_LEN + 1] {
            let bytes: Bytes = (0..len).map(|n| (n % 251) as u8).collect();
            content.push(&bytes);
            content.push_shared(bytes.clone());
            content.append(Content::hex_string(bytes.clone()));
            expected.extend([&bytes[..], &bytes, format!("\"{}\"", const_hex::encode(&bytes)).as_bytes()].concat());
        }
        assert_eq!(content.len(), expected.len());
        let pieces: Vec<Bytes> = std::iter::from_fn(|| content.next_piece().now_or_never()?).flatten().collect();
        assert!(pieces.iter().all(|piece| piece.len() <= PIECE_LEN) && pieces.concat() == expected);
        assert_eq!(content.held, 0);
    }
}
