//! Passes an HTTP request to the node under the caller's own credentials, and its reply back.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use hyper::{Method, StatusCode};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::history::History;
use super::mender::Mender;
use super::upstream::NodeReply;
use super::{rest, rpc};
use crate::http::{Activity, CLIENT_TIMEOUT, Request, Response, text_error};

/// Core's own limit.
const MAX_REQUEST_LEN: usize = 32 << 20;
/// Longer requests share [`LONG_REQUESTS_LEN`], so that they can never starve short ones.
const SHORT_REQUEST_LEN: usize = 64 << 10;
const LONG_REQUESTS_LEN: usize = 64 << 20;
/// A longer reply is passed on without a look.
const MAX_INSPECTED_LEN: u64 = 128 << 20;

pub(super) struct Proxy {
    mender: Arc<Mender>,
    long_requests: Semaphore,
}

impl Proxy {
    pub(super) fn new(history: History, as_archival: bool) -> Self {
        Self { mender: Arc::new(Mender::new(history, as_archival)), long_requests: Semaphore::new(LONG_REQUESTS_LEN) }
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

        let node = self.mender.history.node().rpc();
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
                Some(path) => rest::mend(&self.mender, path, target.query().unwrap_or_default(), reply).await,
                None => rpc::mend(&self.mender, &body, reply).await,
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
}
