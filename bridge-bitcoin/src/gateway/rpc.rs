//! Mends the JSON-RPC replies in which the node lacks pruned data, and leaves all others as they are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tfr::{BlockHash, Height};

use super::history::Miss;
use super::mender::Mender;
use super::render::{Answer, Detail, lacks_fees};
use super::upstream::NodeReply;
use crate::call::Call;
use crate::http::{self, Response};
use crate::json::{self, Raw};
use crate::node::rpc::{Refusal, code};
use crate::wire::{Hash, hash_from_hex, parse_block_hash};

/// An error reply is no longer than this, beside the `id` that it repeats.
const MAX_ERROR_LEN: usize = 1024;
const BATCH_CALLS_AT_ONCE: usize = 8;
/// Some clients need a `Content-Length`. A mended batch has one up to this length, and is sent in chunks beyond.
const MAX_UNCHUNKED_LEN: usize = 32 << 20;
/// Once a batch has lost this long to blocks that cannot be had, its other calls keep the node's error.
const BATCH_PATIENCE_MS: u64 = 500;

/// How Core says that it lacks a block. The last two come when it prunes the block in the middle of the call.
const NO_BLOCK: [&str; 4] = [
    "Block not available",
    "Block not available (pruned data)",
    "Block not found on disk",
    "Can't read block from disk",
];

/// A call that pruning can affect. The node has accepted its parameters by the time that we use them.
enum Question {
    Block { hash: BlockHash, detail: Detail },
    Transaction { txid: Hash, block: BlockHash, verbosity: i64 },
    Proof { txids: BTreeSet<Hash>, block: BlockHash },
    Stats { block: Value, selected: BTreeSet<String> },
    ChainInfo,
}

impl Question {
    fn of(call: &Call) -> Option<Self> {
        Some(match call.method().as_str() {
            "getblock" => Self::Block { hash: call.block_hash(0)?, detail: Detail::of_verbosity(call.verbosity(1)) },
            "getrawtransaction" => Self::Transaction {
                txid: hash_from_hex(&call.param::<String>(0, &["txid"])?)?,
                block: call.block_hash(2)?,
                verbosity: call.verbosity(0),
            },
            "gettxoutproof" => Self::Proof {
                txids: call
                    .param::<Vec<String>>(0, &["txids"])?
                    .iter()
                    .map(|id| hash_from_hex(id))
                    .collect::<Option<_>>()?,
                block: call.block_hash(1)?,
            },
            "getblockstats" => Self::Stats {
                block: call.param(0, &["hash_or_height"])?,
                selected: call.param(1, &["stats"]).unwrap_or_default(),
            },
            "getblockchaininfo" => Self::ChainInfo,
            _ => return None,
        })
    }

    /// Whether the node can succeed and still leave something out.
    fn needs_spent(&self) -> bool {
        match self {
            Self::Block { detail, .. } => *detail >= Detail::Transactions,
            Self::Transaction { verbosity, .. } => *verbosity >= 2,
            _ => false,
        }
    }

    async fn answer(self, mender: &Mender) -> Result<Answer, Miss> {
        let renderer = &mender.renderer;
        match self {
            Self::Block { hash, detail } => renderer.block(hash, detail).await.map(Ok),
            Self::Transaction { txid, block, verbosity } => renderer.transaction(txid, block, verbosity).await,
            Self::Proof { txids, block } => renderer.proof(&txids, block).await,
            Self::Stats { block, selected } => {
                let hash = match Height::deserialize(&block) {
                    Ok(height) => mender.history.node().hashes(vec![height]).await?.and_then(|mut all| all.pop()),
                    Err(_) => block.as_str().and_then(parse_block_hash),
                };
                renderer.stats(hash.ok_or(Miss::Unknown)?, &selected).await
            }
            Self::ChainInfo => Err(Miss::Unknown),
        }
    }
}

#[derive(Deserialize)]
struct Reply<'a> {
    /// Only in JSON-RPC 2.0, which nodes before version 28 answer as 1.0.
    jsonrpc: Option<&'a str>,
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<Refusal>,
    /// `None` if absent, as against null.
    #[serde(borrow, default, deserialize_with = "present")]
    id: Option<&'a RawValue>,
}

fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

impl Reply<'_> {
    fn lacks_pruned_data(&self, question: &Question) -> bool {
        let Some(Refusal { code, message }) = &self.error else {
            return question.needs_spent() && self.result.is_some_and(|result| lacks_fees(result.get()));
        };
        let about_undo = message.starts_with("Undo data") || message.starts_with("Can't read undo data");
        let about_block = NO_BLOCK.contains(&message.as_str());
        [code::MISC, code::INTERNAL].contains(code) && (about_block || about_undo)
    }

    /// This reply with another answer in it, and the status that Core would give it. A result is copied only once.
    fn with(&self, answer: Answer) -> (StatusCode, String) {
        let id = self.id.map(|id| format!(r#","id":{id}"#)).unwrap_or_default();
        let join = |before: &str, value: &str, after: &str| {
            let mut text = String::with_capacity(value.len() + id.len() + 64);
            text.extend([before, value, after, &id, "}"]);
            text
        };
        match (self.jsonrpc, answer.map_err(|refusal| json::text(&refusal))) {
            (Some(_), Ok(result)) => (StatusCode::OK, join(r#"{"jsonrpc":"2.0","result":"#, &result, "")),
            (Some(_), Err(error)) => (StatusCode::OK, join(r#"{"jsonrpc":"2.0","error":"#, &error, "")),
            (None, Ok(result)) => (StatusCode::OK, join(r#"{"result":"#, &result, r#","error":null"#)),
            (None, Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, join(r#"{"result":null,"error":"#, &error, "")),
        }
    }
}

/// The reply that an archival node would give. `None` if it is the same as `reply`.
async fn mend_one(mender: &Mender, question: Question, reply: &[u8]) -> Result<Option<(StatusCode, String)>, Miss> {
    let Ok(reply) = serde_json::from_slice::<Reply>(reply) else { return Ok(None) };
    let answer = match question {
        Question::ChainInfo => reply.result.and_then(|info| mender.archival_info(info.get().as_bytes())).map(Ok),
        _ if reply.lacks_pruned_data(&question) => Some(question.answer(mender).await?),
        _ => None,
    };
    Ok(answer.map(|answer| reply.with(answer)))
}

pub(super) async fn mend(mender: &Arc<Mender>, request: &[u8], reply: NodeReply) -> reqwest::Result<Response> {
    // Any other status means that the node did not run the call, so the request is not even parsed.
    let was_run = [StatusCode::OK, StatusCode::INTERNAL_SERVER_ERROR].contains(&reply.status());
    let Some(request) = str::from_utf8(request).ok().filter(|_| was_run) else { return Ok(reply.pass()) };
    if request.trim_start().starts_with('[') {
        return mend_batch(mender, request, reply).await;
    }
    let may_be_error = reply.len() <= (request.len() + MAX_ERROR_LEN) as u64;
    let matters = |question: &Question| match question {
        Question::ChainInfo => mender.as_archival,
        _ => may_be_error || question.needs_spent(),
    };
    let Some(question) = Call::parse(request).as_ref().and_then(Question::of).filter(matters) else {
        return Ok(reply.pass());
    };
    let reply = reply.read().await?;
    Ok(match mend_one(mender, question, &reply.body).await {
        Ok(Some((status, text))) => http::response(status, http::JSON, text + "\n"),
        _ => reply.pass(),
    })
}

struct BatchCall {
    question: Option<Question>,
    is_notification: bool,
}

async fn mend_batch(mender: &Arc<Mender>, request: &str, reply: NodeReply) -> reqwest::Result<Response> {
    let read = |text: &RawValue| {
        let call = Call::parse(text.get());
        let is_notification = call.as_ref().is_some_and(Call::is_notification);
        BatchCall { question: call.as_ref().and_then(Question::of), is_notification }
    };
    let was_run = reply.status() == StatusCode::OK;
    let texts: Vec<&RawValue> = was_run.then(|| serde_json::from_str(request).ok()).flatten().unwrap_or_default();
    let mut calls: Vec<BatchCall> = texts.into_iter().map(read).collect();
    if calls.iter().all(|call| call.question.is_none()) {
        return Ok(reply.pass());
    }
    let reply = reply.read().await?;
    let replies: Vec<Raw> = serde_json::from_slice(&reply.body).unwrap_or_default();
    // Core answers in order. Ids need not be unique, so the order is all that pairs a reply with its call.
    if replies.len() < calls.len() {
        calls.retain(|call| !call.is_notification);
    }
    if replies.len() != calls.len() || replies.is_empty() {
        return Ok(reply.pass());
    }
    drop(reply);

    let (mender, lost_ms) = (mender.clone(), Arc::new(AtomicU64::new(0)));
    let mended = stream::iter(calls.into_iter().zip(replies))
        .map(move |(call, reply)| mend_in_batch(mender.clone(), lost_ms.clone(), call.question, reply))
        .buffered(BATCH_CALLS_AT_ONCE)
        .enumerate()
        .flat_map(|(index, text)| stream::iter([Bytes::from(if index == 0 { "[" } else { "," }), text.into()]));
    Ok(respond_in_pieces(mended.chain(stream::iter([Bytes::from("]\n")])).boxed()).await)
}

async fn mend_in_batch(mender: Arc<Mender>, lost_ms: Arc<AtomicU64>, question: Option<Question>, reply: Raw) -> String {
    let started = Instant::now();
    if let Some(question) = question.filter(|_| lost_ms.load(Ordering::Relaxed) < BATCH_PATIENCE_MS) {
        match mend_one(&mender, question, reply.get().as_bytes()).await {
            Ok(Some((_, text))) => return text,
            Ok(None) => {}
            Err(_) => _ = lost_ms.fetch_add(started.elapsed().as_millis() as u64, Ordering::Relaxed),
        }
    }
    Box::<str>::from(reply).into()
}

async fn respond_in_pieces(mut pieces: stream::BoxStream<'static, Bytes>) -> Response {
    let mut start = Vec::new();
    while start.len() <= MAX_UNCHUNKED_LEN {
        match pieces.next().await {
            Some(piece) => start.extend_from_slice(&piece),
            None => return http::response(StatusCode::OK, http::JSON, start),
        }
    }
    let frames = stream::iter([start.into()]).chain(pieces).map(|piece| Ok(Frame::data(piece)));
    http::response(StatusCode::OK, http::JSON, "").map(|_| BodyExt::boxed_unsync(StreamBody::new(frames)))
}
