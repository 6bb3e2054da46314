//! Asks the node again as the client that is waiting, so that its credentials and its whitelist still decide.

use std::sync::Arc;

use futures::TryStreamExt as _;
use hyper::http::request::Parts;
use serde::Deserialize;

use super::history::Miss;
use super::render::TRANSACTION_JSON_NEED;
use super::upstream::{NoReply, Upstream};
use crate::connection::Connection;
use crate::json::{self, Object, Raw};
use crate::node::rpc::Refusal;

/// It lives no longer than the client's request.
#[derive(Clone)]
pub(super) struct Caller {
    pub connection: Connection,
    upstream: Arc<Upstream>,
    head: Arc<Parts>,
}

#[derive(Deserialize)]
struct Reply {
    result: Option<Raw>,
    error: Option<Refusal>,
}

impl Caller {
    pub(super) fn new(connection: &Connection, upstream: &Arc<Upstream>, head: &Parts) -> Self {
        Self { connection: connection.clone(), upstream: upstream.clone(), head: Arc::new(head.clone()) }
    }

    /// Only for a call that is safe to repeat, and in room for [`TRANSACTION_JSON_NEED`].
    pub(super) async fn call(&self, method: &str, params: impl serde::Serialize) -> Result<Result<Raw, Refusal>, Miss> {
        let request = json::text(&Object::default().with("id", 0).with("method", method).with("params", params));
        let reply = self.upstream.forward(&self.head, &request.into()).await;
        let reply = reply.map_err(|(NoReply::NotRun(reason) | NoReply::Broken(reason))| Miss::Unavailable(reason))?;
        if reply.len() > TRANSACTION_JSON_NEED {
            return Err(Miss::TooMany);
        }
        let (status, chunks) = (reply.status(), reply.into_chunks().map_ok(Vec::from));
        let body = chunks.try_concat().await.map_err(|error| Miss::Unavailable(error.to_string()))?;
        match serde_json::from_slice(&body) {
            Ok(Reply { error: Some(refusal), .. }) => Ok(Err(refusal)),
            Ok(Reply { result, .. }) => Ok(Ok(result.unwrap_or_else(|| json::raw(&())))),
            Err(_) => Err(Miss::Unavailable(format!("the node answered {method} with HTTP status {status}"))),
        }
    }
}
