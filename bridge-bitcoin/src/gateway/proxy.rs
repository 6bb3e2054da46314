//! Passes an HTTP request to the node under the caller's own credentials, and its reply back.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use hyper::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, TRANSFER_ENCODING};
use hyper::{Method, StatusCode};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::history::History;
use super::render::Renderer;
use super::{rest, rpc};
use crate::http::{self, Activity, CLIENT_TIMEOUT, Request, Response, text_error};
use crate::json::{self, Object};

/// Core's own limit.
const MAX_REQUEST_LEN: usize = 32 << 20;
/// Longer requests share [`LONG_REQUESTS_LEN`], so that they can never starve short ones.
const SHORT_REQUEST_LEN: usize = 64 << 10;
const LONG_REQUESTS_LEN: usize = 64 << 20;
/// A longer reply is passed on without a look.
const MAX_INSPECTED_LEN: u64 = 128 << 20;

pub(super) struct Proxy {
    pub history: History,
    pub renderer: Renderer,
    pub as_archival: bool,
    long_requests: Semaphore,
}

/// The node's reply, with its body still unread.
pub(super) struct NodeReply(reqwest::Response);

/// The node's reply, in full.
pub(super) struct WholeReply {
    pub status: StatusCode,
    headers: HeaderMap,
    pub body: Bytes,
}

impl Proxy {
    pub(super) fn new(history: History, as_archival: bool) -> Self {
        let renderer = Renderer::new(history.clone());
        Self { history, renderer, as_archival, long_requests: Semaphore::new(LONG_REQUESTS_LEN) }
    }

    pub(super) async fn answer(self: Arc<Self>, request: Request, activity: Activity) -> Response {
        let (head, body) = request.into_parts();
        let Some(target) = head.uri.path_and_query().filter(|target| target.path().starts_with('/')) else {
            return text_error(StatusCode::BAD_REQUEST, "The request must name a path");
        };
        let (body, _share) = match tokio::time::timeout(CLIENT_TIMEOUT, self.receive(body)).await {
            Ok(Ok(received)) => received,
            Ok(Err((status, message))) => return text_error(status, message),
            Err(_) => return text_error(StatusCode::REQUEST_TIMEOUT, "The request did not arrive within 30 s"),
        };
        activity.working();

        let node = self.history.node().rpc();
        let mut forwarded = node.http.request(head.method.clone(), format!("{}{target}", node.base)).body(body.clone());
        for name in [AUTHORIZATION, CONTENT_TYPE] {
            if let Some(value) = head.headers.get(&name) {
                forwarded = forwarded.header(name, value);
            }
        }
        let mended = async {
            let reply = NodeReply(forwarded.send().await?);
            match target.path().strip_prefix("/rest/") {
                _ if reply.len() > MAX_INSPECTED_LEN || head.method == Method::HEAD => Ok(reply.pass()),
                Some(path) => rest::mend(&self, path, target.query().unwrap_or_default(), reply).await,
                None => rpc::mend(&self, &body, reply).await,
            }
        };
        mended.await.unwrap_or_else(|error| text_error(StatusCode::SERVICE_UNAVAILABLE, node.unreachable(&error)))
    }

    /// Reads a request's body, and takes its share of memory as the bytes arrive.
    async fn receive(&self, mut body: Incoming) -> Result<(Bytes, Vec<SemaphorePermit<'_>>), (StatusCode, &str)> {
        let too_long = (StatusCode::PAYLOAD_TOO_LARGE, "The request is over 32 MiB");
        if body.size_hint().lower() > MAX_REQUEST_LEN as u64 {
            return Err(too_long);
        }
        let (mut bytes, mut share) = (Vec::new(), Vec::new());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| (StatusCode::BAD_REQUEST, "The request's body is malformed"))?;
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if bytes.len() > MAX_REQUEST_LEN {
                return Err(too_long);
            }
            while bytes.len() > (share.len() + 1) * SHORT_REQUEST_LEN {
                let permit = self.long_requests.try_acquire_many(SHORT_REQUEST_LEN as u32);
                share.push(permit.map_err(|_| (StatusCode::SERVICE_UNAVAILABLE, "Too many long requests at once"))?);
            }
        }
        Ok((bytes.into(), share))
    }

    /// `getblockchaininfo` as an unpruned node gives it. `None` unless that was asked for, and is true in effect.
    pub(super) fn archival_info(&self, info: &[u8]) -> Option<String> {
        let mut info: Object = serde_json::from_slice(info).ok()?;
        if !self.as_archival || !self.history.covers_below(info.parse("pruneheight")?) {
            return None;
        }
        info.0.retain(|(key, _)| !["pruneheight", "automatic_pruning", "prune_target_size"].contains(&key.as_str()));
        Some(json::text(&info.with("pruned", false)))
    }
}

impl NodeReply {
    pub(super) fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// Core always states it.
    pub(super) fn len(&self) -> u64 {
        self.0.content_length().unwrap_or(0)
    }

    /// Streams it on, untouched.
    pub(super) fn pass(mut self) -> Response {
        let (status, headers) = (self.status(), std::mem::take(self.0.headers_mut()));
        let frames = self.0.bytes_stream().map_ok(Frame::data).map_err(io::Error::other);
        assemble(status, headers, StreamBody::new(frames).boxed_unsync())
    }

    pub(super) async fn read(mut self) -> reqwest::Result<WholeReply> {
        let (status, mut headers) = (self.status(), std::mem::take(self.0.headers_mut()));
        headers.remove(CONTENT_LENGTH);
        Ok(WholeReply { status, headers, body: self.0.bytes().await? })
    }
}

impl WholeReply {
    pub(super) fn pass(self) -> Response {
        assemble(self.status, self.headers, http::body(self.body))
    }
}

fn assemble(status: StatusCode, mut headers: HeaderMap, body: http::Body) -> Response {
    // These describe our connection to the node, not the client's to us.
    headers.remove(CONNECTION);
    headers.remove(TRANSFER_ENCODING);
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
