//! `GET /v1/record` and `/v1/records`: verified blocks and spent outputs.
//!
//! A range comes as frames: a tag byte, a length (u32, little-endian) and that many bytes. Tag 0 is a record, and
//! tag 1 the text of the error that ends the range. With `peers=true`, a block may come from the node or its Bitcoin
//! peers in place of the group, and then has tag 2.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse as _, Response};
use bridge_bitcoin::{SourcedBlock, Sources, restore_blocks};
use bytes::{Buf as _, Bytes, BytesMut};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use overlay::{Archive, ReadError};
use serde::Deserialize;
use tfr::{BlockHash, Digest, Height, Heights, RecordKind};

use super::{Controls, failure};

const HEAD_LEN: usize = 5;

pub(crate) enum Frame {
    Record(Bytes),
    Failed(String),
    NotFromGroup(Bytes),
}

impl Frame {
    pub(crate) fn parts(self) -> [Bytes; 2] {
        let (tag, bytes) = match self {
            Self::Record(bytes) => (0, bytes),
            Self::Failed(text) => (1, text.into()),
            Self::NotFromGroup(bytes) => (2, bytes),
        };
        [[&[tag][..], &(bytes.len() as u32).to_le_bytes()].concat().into(), bytes]
    }
}

/// Puts frames together again from the pieces that they arrive in.
#[derive(Default)]
pub(crate) struct Frames(BytesMut);

impl Frames {
    pub(crate) fn push(&mut self, piece: &[u8]) {
        self.0.extend_from_slice(piece);
    }

    pub(crate) fn pop(&mut self) -> Option<Frame> {
        let [tag, len @ ..] = *self.0.first_chunk::<HEAD_LEN>()?;
        let len = u32::from_le_bytes(len) as usize;
        if self.0.len() < HEAD_LEN + len {
            self.0.reserve(HEAD_LEN + len - self.0.len());
            return None;
        }
        self.0.advance(HEAD_LEN);
        let bytes = self.0.split_to(len).freeze();
        Some(match tag {
            0 => Frame::Record(bytes),
            2 => Frame::NotFromGroup(bytes),
            _ => Frame::Failed(String::from_utf8_lossy(&bytes).into_owned()),
        })
    }
}

#[derive(Deserialize)]
pub(super) struct OneQuery {
    kind: RecordKind,
    height: Height,
    hash: String,
    #[serde(default)]
    peers: bool,
}

#[derive(Deserialize)]
pub(super) struct RangeQuery {
    kind: RecordKind,
    first: Height,
    last: Height,
    #[serde(default)]
    peers: bool,
}

fn unread(error: &ReadError) -> Response {
    match error {
        ReadError::NotArchived(_) => failure(StatusCode::NOT_FOUND, error),
        ReadError::Unavailable(_) => failure(StatusCode::SERVICE_UNAVAILABLE, error),
    }
}

pub(super) async fn one(State(controls): State<Arc<Controls>>, Query(query): Query<OneQuery>) -> Response {
    let Ok(hash) = hex::FromHex::from_hex(&query.hash) else {
        return failure(StatusCode::BAD_REQUEST, "a hash is 64 hex digits");
    };
    let sources = Sources::new(controls.node.clone(), Arc::new(controls.sidecar.clone()));
    let archive: &dyn Archive = if query.peers { &sources } else { &controls.sidecar };
    match archive.read(query.kind, query.height, BlockHash(Digest(hash))).await {
        Ok(bytes) => bytes.into_response(),
        Err(error) => unread(&error),
    }
}

pub(super) async fn many(State(controls): State<Arc<Controls>>, Query(query): Query<RangeQuery>) -> Response {
    let Some(heights) = Heights::new(query.first, query.last) else {
        return failure(StatusCode::BAD_REQUEST, "the range ends before it starts");
    };
    let records = if query.peers && query.kind == RecordKind::Block {
        let framed =
            |it: SourcedBlock| if it.is_from_group { Frame::Record(it.bytes) } else { Frame::NotFromGroup(it.bytes) };
        restore_blocks(&controls.sidecar, &controls.node, heights).await.map(|all| all.map_ok(framed).boxed())
    } else {
        controls.sidecar.restore(query.kind, heights).await.map(|all| all.map_ok(|it| Frame::Record(it.bytes)).boxed())
    };
    let records = match records {
        Ok(records) => records,
        Err(error) => return unread(&error),
    };
    let frames = records.scan(false, |has_failed, record| {
        let frame = record.unwrap_or_else(|error| Frame::Failed(error.to_string()));
        let was_last = std::mem::replace(has_failed, matches!(frame, Frame::Failed(_)));
        std::future::ready((!was_last).then(|| stream::iter(frame.parts())))
    });
    Body::from_stream(frames.flatten().map(Ok::<_, Infallible>)).into_response()
}
