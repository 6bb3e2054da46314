//! A stand-in's REST routes.

use bytes::Bytes;
use hyper::StatusCode;
use tfr::Height;

use super::state::State;
use crate::http::{self, Response, text_error};
use crate::wire::{parse_block_hash, reversed};

pub(super) fn answer(state: &State, path: &str, query: &str) -> Response {
    let no_route = || http::response(StatusCode::NOT_FOUND, http::TEXT, "");
    let parts = path.split_once('/').and_then(|(route, rest)| Some((route, rest.split_once('.')?)));
    let Some((route, (name, format @ ("bin" | "hex")))) = parts.filter(|_| state.rest) else { return no_route() };
    if !state.available {
        return text_error(StatusCode::SERVICE_UNAVAILABLE, "Service temporarily unavailable: Loading block index…");
    }
    let height = parse_block_hash(name).and_then(|hash| state.height_of(hash));
    let missing = |why| format!("{name} {why}");
    let known = height.ok_or_else(|| missing("not found"));
    let found = match route {
        "block" => known.and_then(|height| state.block(height).map_err(|absence| missing(absence.words()))),
        "spenttxouts" => known.and_then(|height| state.spent(height).ok_or_else(|| missing("undo not available"))),
        "headers" => {
            let count = query.strip_prefix("count=").and_then(|count| count.parse().ok()).unwrap_or(5);
            let heights = height.into_iter().flat_map(|first| first.0..=state.tip.0).take(count);
            let headers: Vec<_> = heights.map(|height| *state.chain.header(Height(height))).collect();
            Ok(headers.into_flattened().into())
        }
        "blockhashbyheight" => match name.parse().map(Height) {
            Ok(height) if height <= state.tip && format == "bin" => {
                Ok(Bytes::copy_from_slice(&reversed(state.chain.hash(height).0.0)))
            }
            Ok(height) if height <= state.tip => Ok(Bytes::copy_from_slice(&state.chain.hash(height).0.0)),
            _ => Err("Block height out of range".to_owned()),
        },
        _ => return no_route(),
    };
    match found {
        Ok(bytes) if format == "bin" => http::response(StatusCode::OK, http::BINARY, bytes),
        Ok(bytes) => http::response(StatusCode::OK, http::TEXT, const_hex::encode(bytes) + "\n"),
        Err(message) => text_error(StatusCode::NOT_FOUND, message),
    }
}
