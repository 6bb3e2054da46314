//! Asks the node again as the client that is waiting, so that its credentials and its whitelist still decide.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt as _;
use hyper::StatusCode;
use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::history::Miss;
use super::render::TRANSACTION_JSON_NEED;
use super::upstream::{NoReply, NodeReply, Upstream};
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
    pub(super) async fn call(&self, method: &str, params: impl Serialize) -> Result<Result<Raw, Refusal>, Miss> {
        let outcome = self.exchange(method, params).await;
        outcome
            .map_err(|(NoReply::NotRun(reason) | NoReply::Broken(reason))| Miss::Unavailable(reason))?
            .ok_or(Miss::TooMany)
    }

    /// The error says whether the node may have run it.
    pub(super) async fn call_once(
        &self,
        method: &str,
        params: impl Serialize,
    ) -> Result<Result<Raw, Refusal>, NoReply> {
        self.exchange(method, params)
            .await?
            .ok_or_else(|| NoReply::Broken(format!("the reply to {method} is too long")))
    }

    /// `None` if the reply is too long to hold.
    async fn exchange(&self, method: &str, params: impl Serialize) -> Result<Option<Result<Raw, Refusal>>, NoReply> {
        let request = json::text(&Object::default().with("id", 0).with("method", method).with("params", params));
        let reply = self.forward(&request.into()).await?;
        if reply.len() > TRANSACTION_JSON_NEED {
            return Ok(None);
        }
        let (status, chunks) = (reply.status(), reply.into_chunks().map_ok(Vec::from));
        let reason = || format!("the node answered {method} with HTTP status {status}");
        match serde_json::from_slice(&chunks.try_concat().await?) {
            Ok(Reply { error: Some(refusal), .. }) => Ok(Some(Err(refusal))),
            Ok(Reply { result, .. }) => Ok(Some(Ok(result.unwrap_or_else(|| json::raw(&()))))),
            Err(_) if status.is_client_error() => Err(NoReply::NotRun(reason())),
            Err(_) => Err(NoReply::Broken(reason())),
        }
    }

    pub(super) async fn forward(&self, request: &Bytes) -> Result<NodeReply, NoReply> {
        self.upstream.forward(&self.head, request).await
    }

    /// Whether the node lets this client call all of `methods`. None of them runs: Core holds a batch against the
    /// whitelist first, and then refuses each call whose parameters are no list.
    pub(super) async fn may_call(&self, methods: &BTreeSet<String>) -> Result<bool, NoReply> {
        let calls: Vec<_> = methods.iter().map(|method| json!({ "id": 0, "method": method, "params": 0 })).collect();
        let reply = self.forward(&json::text(&calls).into()).await;
        let reply = reply.map_err(|(NoReply::NotRun(reason) | NoReply::Broken(reason))| NoReply::NotRun(reason))?;
        let is_allowed = reply.status() == StatusCode::OK;
        reply.into_chunks().try_for_each(async |_| Ok(())).await.ok();
        Ok(is_allowed)
    }

    /// The wallet that the request's path names.
    pub(super) fn wallet(&self) -> Option<String> {
        let name = self.head.uri.path_and_query()?.as_str().strip_prefix("/wallet/")?;
        Some(percent_decode_str(name).decode_utf8_lossy().into_owned())
    }
}
