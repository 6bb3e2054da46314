//! Takes an HTTP request to the node, and has its reply mended on the way back.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};

use super::caller::Caller;
use super::mender::Mender;
use super::rpc::wallets::WalletRequest;
use super::upstream::{NoReply, Upstream};
use super::{rest, rpc};
use crate::connection::Connection;
use crate::http::{CLIENT_TIMEOUT, Request, Response, text_error};

/// Core's own limit.
const MAX_REQUEST_LEN: usize = 32 << 20;

pub(super) struct Proxy {
    mender: Arc<Mender>,
    upstream: Arc<Upstream>,
}

impl Proxy {
    pub(super) fn new(mender: Mender) -> Self {
        Self { upstream: Arc::new(Upstream::new(mender.history.node().clone())), mender: Arc::new(mender) }
    }

    pub(super) async fn answer(self: Arc<Self>, request: Request, client: Connection) -> Response {
        let (head, body) = request.into_parts();
        if !head.uri.path().starts_with('/') {
            return text_error(StatusCode::BAD_REQUEST, "The request must name a path");
        }
        let body = match tokio::time::timeout(CLIENT_TIMEOUT, self.receive(body, &client)).await {
            Ok(Ok(body)) => body,
            Ok(Err((status, message))) => return text_error(status, message),
            Err(_) => return text_error(StatusCode::REQUEST_TIMEOUT, "The request did not arrive within 30 s"),
        };
        client.working();
        let caller = Caller::new(&client, &self.upstream, &head);
        let is_rpc = head.method == Method::POST && rest_path(&head).is_none();
        let for_wallets = if is_rpc { WalletRequest::of(&self.mender, &body, &caller).await } else { Ok(None) };
        let (outcome, body) = match for_wallets {
            Ok(Some(request)) => {
                let envelopes = rpc::envelopes_of(&body);
                drop(head);
                (request.answer(&self.mender, body, caller).await, envelopes)
            }
            Ok(None) => match self.relay(&head, &body, &caller).await {
                Err(NoReply::NotRun(reason) | NoReply::Broken(reason)) if rest_path(&head).is_some() => {
                    return text_error(StatusCode::SERVICE_UNAVAILABLE, reason);
                }
                outcome => (outcome, body),
            },
            Err(no_reply) => (Err(no_reply), body),
        };
        match outcome {
            Ok(response) => response,
            Err(NoReply::NotRun(reason)) => rpc::not_now(&self.mender, body, &reason, &client).await,
            // Any error of ours would say that the call had no effect, so the client gets what we got.
            Err(NoReply::Broken(reason)) => {
                tracing::debug!("hanging up on a client: {reason}");
                client.hang_up();
                std::future::pending().await
            }
        }
    }

    async fn relay(&self, head: &Parts, body: &Bytes, caller: &Caller) -> Result<Response, NoReply> {
        let (reply, client) = (caller.forward(body).await?, &caller.connection);
        Ok(match rest_path(head) {
            _ if head.method == Method::HEAD => reply.pass(),
            Some(path) => rest::mend(&self.mender, path, head.uri.query().unwrap_or_default(), reply, client).await?,
            None => rpc::mend(&self.mender, body, reply, caller).await?,
        })
    }

    /// Reads a request's body, and takes its share of memory as the bytes arrive.
    async fn receive(&self, mut body: Incoming, client: &Connection) -> Result<Bytes, (StatusCode, &str)> {
        let too_long = (StatusCode::PAYLOAD_TOO_LARGE, "The request is over 32 MiB");
        if body.size_hint().lower() > MAX_REQUEST_LEN as u64 {
            return Err(too_long);
        }
        let (mut bytes, mut share) = (Vec::new(), self.mender.budget.requests.take(0, client).await);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| (StatusCode::BAD_REQUEST, "The request's body is malformed"))?;
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if bytes.len() > MAX_REQUEST_LEN {
                return Err(too_long);
            }
            if !share.try_grow(bytes.len()) {
                return Err((StatusCode::SERVICE_UNAVAILABLE, "Too many long requests at once"));
            }
            client.waiting();
        }
        Ok(share.attach(bytes))
    }
}

fn rest_path(head: &Parts) -> Option<&str> {
    head.uri.path().strip_prefix("/rest/")
}
