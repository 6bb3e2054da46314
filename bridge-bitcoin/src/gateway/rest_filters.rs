//! REST's two routes for block filters, where the node has no such index and the sidecar has.

use std::io;

use hyper::StatusCode;
use overlay::FilterPart;
use serde_json::json;
use tfr::{Height, Heights};

use super::budget::{RECORD_LEN, Share};
use super::content::Content;
use super::filters::{NO_FILTER_INDEX, NoFilter, filter_message, header_to_hex};
use super::history::{History, Miss};
use super::mender::Mender;
use super::rest::{encode, json, number_in, unavailable};
use super::upstream::NodeReply;
use crate::connection::Connection;
use crate::http::{Response, text_error};
use crate::wire::parse_block_hash;

const DEFAULT_HEADER_COUNT: usize = 5;

pub(super) async fn mend(
    mender: &Mender,
    path: &str,
    query: &str,
    reply: NodeReply,
    client: &Connection,
) -> io::Result<Response> {
    let Some(share) = mender.budget.to_inspect(reply.len(), client).await else { return Ok(reply.pass()) };
    let reply = reply.read(share).await?;
    // The node has checked the rest of the request before it says that.
    if !reply.body.starts_with(NO_FILTER_INDEX.as_bytes()) {
        return Ok(reply.pass());
    }
    let (path, format) = path.rsplit_once('.').unwrap_or((path, ""));
    let (history, share) = (&mender.history, mender.budget.to_reply(RECORD_LEN, client).await);
    let answer = match path.split('/').collect::<Vec<_>>()[..] {
        ["blockfilter", _, name] => filter(history, name, format, share).await,
        [_, _, name] => {
            headers(history, name, number_in(query, "count").unwrap_or(DEFAULT_HEADER_COUNT), format, share).await
        }
        [_, _, count, name] => headers(history, name, count.parse().unwrap_or(1), format, share).await,
        _ => return Ok(reply.pass()),
    };
    Ok(match answer {
        Ok(Ok(response)) => response,
        Ok(Err(lack)) => text_error(StatusCode::NOT_FOUND, lack),
        Err(miss) => unavailable(miss),
    })
}

async fn filter(history: &History, name: &str, format: &str, share: Share) -> Result<Result<Response, NoFilter>, Miss> {
    let hash = parse_block_hash(name).ok_or(Miss::Unknown)?;
    let height = match history.place(hash).await {
        Err(Miss::Unknown) => return Ok(Ok(text_error(StatusCode::NOT_FOUND, format!("{name} not found")))),
        place => place?.height,
    };
    Ok(history.filter_of((height, hash), FilterPart::Filter).await?.map(|filter| match format {
        "json" => json(Content::json(&json!({ "filter": const_hex::encode(filter) })), share),
        _ => encode(filter_message(hash, &filter).into(), format, share),
    }))
}

/// A block that is not on the best chain has none.
async fn headers(
    history: &History,
    name: &str,
    count: usize,
    format: &str,
    share: Share,
) -> Result<Result<Response, NoFilter>, Miss> {
    let hash = parse_block_hash(name).ok_or(Miss::Unknown)?;
    let place = match history.place(hash).await {
        Err(Miss::Unknown) => None,
        place => Some(place?),
    };
    let heights = place.and_then(|place| {
        let above = u32::try_from(place.confirmations.min(count as i64) - 1).ok()?;
        Heights::new(place.height, Height(place.height.0 + above))
    });
    let mut headers = Ok(Vec::new());
    if let Some(heights) = heights {
        let last = history.hash_at(heights.last()).await?;
        // It may have left the best chain just now.
        if history.hash_at(heights.first()).await? == hash {
            headers = history.filters(heights, last, FilterPart::HEADER).await?;
        }
    }
    Ok(headers.map(|headers| match format {
        "json" => json(Content::json(&headers.iter().map(|header| header_to_hex(header)).collect::<Vec<_>>()), share),
        _ => encode(headers.concat().into(), format, share),
    }))
}
