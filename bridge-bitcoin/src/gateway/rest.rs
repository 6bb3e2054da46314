//! Mends the REST replies in which the node lacks pruned data, and leaves all others as they are.

use std::io;

use bytes::Bytes;
use hyper::StatusCode;
use tfr::index::IndexKind;
use tfr::{BlockHash, RecordKind};

use super::budget::{RECORD_LEN, Share};
use super::content::Content;
use super::finder::{Hit, Search};
use super::history::{Miss, Room};
use super::mender::Mender;
use super::render::{BLOCK_JSON_NEED, Detail, TRANSACTION_JSON_NEED, lacks_fees};
use super::rest_filters;
use super::upstream::NodeReply;
use crate::connection::Connection;
use crate::http::{self, Response, text_error};
use crate::wire::{hash_from_hex, parse_block_hash};

/// How Core's 404 ends when it knows the block, and lacks the data.
const NO_DATA: [&str; 3] =
    [" not available (pruned data)", " not available (not fully downloaded)", " undo not available"];

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Block(Detail),
    BlockPart,
    Spent,
    Transaction,
}

/// In the order in which Core tries them.
const ROUTES: [(&str, Route); 5] = [
    ("tx/", Route::Transaction),
    ("block/notxdetails/", Route::Block(Detail::Txids)),
    ("block/", Route::Block(Detail::Prevouts)),
    ("blockpart/", Route::BlockPart),
    ("spenttxouts/", Route::Spent),
];

struct Question<'a> {
    route: Route,
    hash: BlockHash,
    /// The hash as the client wrote it, which errors repeat.
    name: &'a str,
    format: &'a str,
    query: &'a str,
}

enum Found {
    Json(Content),
    Record(Bytes),
}

pub(super) async fn mend(
    mender: &Mender,
    path: &str,
    query: &str,
    reply: NodeReply,
    client: &Connection,
) -> io::Result<Response> {
    if path.starts_with("blockfilter") && reply.status() == StatusCode::BAD_REQUEST && mender.history.keeps_filters() {
        return rest_filters::mend(mender, path, query, reply, client).await;
    }
    let question = Question::of(path, query);
    let matters = |question: &Question| reply.status() == StatusCode::NOT_FOUND || question.needs_spent();
    if path != "chaininfo.json" && !question.as_ref().is_some_and(matters) {
        return Ok(reply.pass());
    }
    let Some(share) = mender.budget.to_inspect(reply.len(), client).await else { return Ok(reply.pass()) };
    let reply = reply.read(share).await?;
    let Some(question) = question else {
        let Some(archival) = &mender.archival else { return Ok(reply.pass()) };
        let Some(info) = archival.chain_info(&reply.body).await else { return Ok(reply.pass()) };
        return Ok(json(info, mender.budget.to_reply(0, client).await));
    };
    let text = str::from_utf8(&reply.body).unwrap_or_default().trim_end();
    let is_incomplete = reply.status == StatusCode::OK && lacks_fees(text);
    let is_pruned = match question.route {
        Route::Transaction => text.ends_with(" not found") && mender.finder.keeps(IndexKind::Transactions),
        _ => NO_DATA.iter().any(|ending| text.ends_with(ending)),
    };
    if !is_pruned && !is_incomplete {
        return Ok(reply.pass());
    }
    Ok(match question.answer(mender, client).await {
        Ok(response) => response,
        // Clients take a 404 as final, and try again after a 503.
        Err(Miss::Unavailable(reason)) if is_pruned => unavailable(reason),
        Err(miss @ (Miss::TooLarge | Miss::TooMany | Miss::Long)) if is_pruned => {
            text_error(StatusCode::INTERNAL_SERVER_ERROR, miss)
        }
        Err(_) => reply.pass(),
    })
}

impl<'a> Question<'a> {
    fn of(path: &'a str, query: &'a str) -> Option<Self> {
        let (route, file) = ROUTES.iter().find_map(|(prefix, route)| Some((*route, path.strip_prefix(prefix)?)))?;
        let (name, format) = file.split_once('.').unwrap_or((file, ""));
        Some(Self { route, hash: parse_block_hash(name)?, name, format, query })
    }

    fn needs_spent(&self) -> bool {
        self.route == Route::Block(Detail::Prevouts) && self.format == "json"
    }

    /// The memory to reserve for its answer.
    fn need(&self) -> usize {
        match (self.route, self.format) {
            (Route::Block(detail), "json") => detail.need(),
            (Route::Spent, "json") => BLOCK_JSON_NEED,
            (Route::Transaction, "json") => TRANSACTION_JSON_NEED,
            _ => RECORD_LEN,
        }
    }

    async fn answer(&self, mender: &Mender, client: &Connection) -> Result<Response, Miss> {
        let (found, share) = mender.in_room(self.need(), client, |room| self.find(mender, room)).await;
        Ok(match (found?, self.route) {
            (Found::Json(content), _) => json(content, share),
            (Found::Record(record), Route::Block(_) | Route::Spent | Route::Transaction) => self.encode(record, share),
            (Found::Record(block), Route::BlockPart) => {
                let (offset, size) = self.number("offset").zip(self.number("size")).ok_or(Miss::Unknown)?;
                match offset.checked_add(size).filter(|end| size > 0 && *end <= block.len()) {
                    Some(end) => self.encode(Bytes::copy_from_slice(&block[offset..end]), share),
                    None => {
                        let message = format!("Bad block part offset/size {offset}/{size} for {}", self.name);
                        text_error(StatusCode::BAD_REQUEST, message)
                    }
                }
            }
        })
    }

    async fn find(&self, mender: &Mender, room: Room) -> Result<Found, Miss> {
        Ok(match (self.route, self.format) {
            (Route::Block(detail), "json") => Found::Json(mender.renderer.block(self.hash, detail, room).await?),
            (Route::Spent, "json") => Found::Json(mender.renderer.spent(self.hash, room).await?),
            (Route::Spent, _) => Found::Record(mender.history.spent(self.hash, room).await?),
            (Route::Transaction, "json") => {
                Found::Json(mender.renderer.rest_transaction(&self.transaction(mender).await?).await?)
            }
            (Route::Transaction, _) => Found::Record(self.transaction(mender).await?.bytes),
            _ => Found::Record(mender.history.record(RecordKind::Block, self.hash).await?),
        })
    }

    async fn transaction(&self, mender: &Mender) -> Result<Hit, Miss> {
        let txid = hash_from_hex(self.name).ok_or(Miss::Unknown)?;
        mender.finder.transaction(Search::TRANSACTIONS, txid).await?.ok_or(Miss::Unknown)
    }

    fn number(&self, name: &str) -> Option<usize> {
        number_in(self.query, name)
    }

    fn encode(&self, bytes: Bytes, share: Share) -> Response {
        encode(bytes, self.format, share)
    }
}

pub(super) fn number_in(query: &str, name: &str) -> Option<usize> {
    let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    pairs.find(|(key, _)| *key == name)?.1.parse().ok()
}

pub(super) fn encode(bytes: Bytes, format: &str, share: Share) -> Response {
    let mut content = Content::default();
    match format {
        "bin" => {
            content.push_shared(bytes);
            content.respond(StatusCode::OK, http::BINARY, share)
        }
        "hex" => {
            content.push_hex(bytes);
            content.push("\n");
            content.respond(StatusCode::OK, http::TEXT, share)
        }
        "json" => text_error(StatusCode::BAD_REQUEST, "JSON output is not supported for this request type"),
        _ => text_error(StatusCode::NOT_FOUND, "output format not found (available: .bin, .hex, .json)"),
    }
}

pub(super) fn unavailable(reason: impl std::fmt::Display) -> Response {
    text_error(StatusCode::SERVICE_UNAVAILABLE, format!("Service temporarily unavailable: {reason}"))
}

pub(super) fn json(mut content: Content, share: Share) -> Response {
    content.push("\n");
    content.respond(StatusCode::OK, http::JSON, share)
}
