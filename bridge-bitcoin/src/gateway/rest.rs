//! Mends the REST replies in which the node lacks pruned data, and leaves all others as they are.

use bytes::Bytes;
use hyper::StatusCode;
use tfr::{BlockHash, RecordKind};

use super::history::Miss;
use super::mender::Mender;
use super::render::{Detail, lacks_fees};
use super::upstream::NodeReply;
use crate::http::{self, Response, text_error};
use crate::wire::parse_block_hash;

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Block(Detail),
    BlockPart,
    Spent,
}

/// In the order in which Core tries them.
const ROUTES: [(&str, Route); 4] = [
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

pub(super) async fn mend(mender: &Mender, path: &str, query: &str, reply: NodeReply) -> reqwest::Result<Response> {
    if path == "chaininfo.json" {
        let reply = reply.read().await?;
        return Ok(mender.archival_info(&reply.body).map_or_else(|| reply.pass(), json));
    }
    let Some(question) = Question::of(path, query) else { return Ok(reply.pass()) };
    let needs_spent = question.route == Route::Block(Detail::Prevouts) && question.format == "json";
    if reply.status() != StatusCode::NOT_FOUND && !needs_spent {
        return Ok(reply.pass());
    }
    let reply = reply.read().await?;
    let text = str::from_utf8(&reply.body).unwrap_or_default().trim_end();
    let is_incomplete = reply.status == StatusCode::OK && lacks_fees(text);
    let is_pruned = text.ends_with(" not available (pruned data)") || text.ends_with(" undo not available");
    if !is_pruned && !is_incomplete {
        return Ok(reply.pass());
    }
    Ok(match question.answer(mender).await {
        Ok(response) => response,
        // Clients take a 404 as final, and try again after a 503.
        Err(Miss::Unavailable(reason)) if is_pruned => {
            text_error(StatusCode::SERVICE_UNAVAILABLE, format!("Service temporarily unavailable: {reason}"))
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

    async fn answer(&self, mender: &Mender) -> Result<Response, Miss> {
        let record = |kind| mender.history.record(kind, self.hash);
        Ok(match (self.route, self.format) {
            (Route::Block(detail), "json") => json(mender.renderer.block(self.hash, detail).await?),
            (Route::Block(_), _) => self.encode(record(RecordKind::Block).await?),
            (Route::Spent, "json") => json(mender.renderer.spent(self.hash).await?),
            (Route::Spent, _) => self.encode(record(RecordKind::Spent).await?),
            (Route::BlockPart, _) => {
                let block = record(RecordKind::Block).await?;
                let (offset, size) = self.number("offset").zip(self.number("size")).ok_or(Miss::Unknown)?;
                match offset.checked_add(size).filter(|end| size > 0 && *end <= block.len()) {
                    Some(end) => self.encode(block.slice(offset..end)),
                    None => {
                        let message = format!("Bad block part offset/size {offset}/{size} for {}", self.name);
                        text_error(StatusCode::BAD_REQUEST, message)
                    }
                }
            }
        })
    }

    fn number(&self, name: &str) -> Option<usize> {
        let mut pairs = self.query.split('&').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| *key == name)?.1.parse().ok()
    }

    fn encode(&self, bytes: Bytes) -> Response {
        match self.format {
            "bin" => http::response(StatusCode::OK, http::BINARY, bytes),
            "hex" => http::response(StatusCode::OK, http::TEXT, const_hex::encode(bytes) + "\n"),
            "json" => text_error(StatusCode::BAD_REQUEST, "JSON output is not supported for this request type"),
            _ => text_error(StatusCode::NOT_FOUND, "output format not found (available: .bin, .hex, .json)"),
        }
    }
}

fn json(text: String) -> Response {
    http::response(StatusCode::OK, http::JSON, text + "\n")
}
