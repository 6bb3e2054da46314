//! The body of a mended reply. It goes out in small pieces, and hex is made only as the client reads.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::CONTENT_LENGTH;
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
                Part::Copied(text) => self.push(text),
                Part::Shared { bytes, as_hex, .. } => self.share(bytes, as_hex),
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

    /// A piece is always a copy: a view would keep a whole block alive after its share has gone back.
    fn next_piece(&mut self) -> Option<Bytes> {
        match self.parts.pop_front()? {
            Part::Copied(text) => {
                self.held -= text.len();
                Some(text.into())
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
                Some(piece.into())
            }
        }
    }

    /// `share` shrinks to what is still unsent.
    pub(super) fn into_pieces(mut self, mut share: Share) -> impl Stream<Item = io::Result<Bytes>> + Send + use<> {
        share.resize(self.held);
        stream::iter(std::iter::from_fn(move || {
            let piece = self.next_piece();
            share.resize(self.held);
            piece.map(Ok)
        }))
    }

    pub(super) fn respond(self, status: StatusCode, content_type: &'static str, share: Share) -> Response {
        let len = self.len;
        let mut response = streamed(status, content_type, self.into_pieces(share));
        response.headers_mut().insert(CONTENT_LENGTH, len.into());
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
        let pieces: Vec<Bytes> = std::iter::from_fn(|| content.next_piece()).collect();
        assert!(pieces.iter().all(|piece| piece.len() <= PIECE_LEN) && pieces.concat() == expected);
        assert_eq!(content.held, 0);
    }
}
