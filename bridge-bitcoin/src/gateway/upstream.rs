//! Passes a client's request to the node, under the client's own credentials, and holds the node's reply.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http_body_util::{BodyExt, Full, Limited};
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use hyper::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::budget::Share;
use super::content::PIECE_LEN;
use crate::Node;
use crate::http::{self, Response};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Well under the 30 s after which Core closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between any two tries at a full work queue. Core logs each refusal.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// A work queue that has let none of our requests in for this long is stuck.
const QUEUE_PATIENCE: Duration = Duration::from_secs(30);

/// Why the node gave no reply.
pub(super) enum NoReply {
    /// It is down, stopping or stuck, and has not begun the request.
    NotRun(String),
    /// It hung up, and may have run the request.
    Broken(String),
}

impl From<io::Error> for NoReply {
    fn from(error: io::Error) -> Self {
        Self::Broken(format!("the node broke off its reply: {error}"))
    }
}

pub(super) struct Upstream {
    node: Node,
    /// Not the node's own client, whose buffers grow to 400 kB for each reply that is left unread.
    client: Client<HttpConnector, Full<Bytes>>,
    /// Requests that found the work queue full line up here.
    retries: tokio::sync::Mutex<()>,
    last_admitted: Mutex<Instant>,
}

/// The node's reply, with its body still unread.
pub(super) struct NodeReply(hyper::Response<Incoming>);

/// The node's reply, in full.
pub(super) struct WholeReply {
    pub status: StatusCode,
    headers: HeaderMap,
    pub body: Bytes,
}

impl Upstream {
    pub(super) fn new(node: Node) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(16)
            .http1_max_buf_size(PIECE_LEN)
            .build(connector);
        Self { node, client, retries: tokio::sync::Mutex::default(), last_admitted: Mutex::new(Instant::now()) }
    }

    /// Waits for a turn while the node's work queue is full. Our own calls fill it too, which no client expects.
    pub(super) async fn forward(&self, head: &Parts, body: &Bytes) -> Result<NodeReply, NoReply> {
        let began = Instant::now();
        loop {
            let reply = self.send(head, body).await?;
            if reply.status() != StatusCode::SERVICE_UNAVAILABLE {
                *self.last_admitted.lock() = Instant::now();
                return Ok(NodeReply(reply));
            }
            let text = Limited::new(reply.into_body(), PIECE_LEN).collect().await.unwrap_or_default().to_bytes();
            let reason = String::from_utf8_lossy(&text).trim().to_owned();
            if !reason.contains("Work queue") || began.max(*self.last_admitted.lock()).elapsed() > QUEUE_PATIENCE {
                return Err(NoReply::NotRun(if reason.is_empty() {
                    "the node is stopping".to_owned()
                } else {
                    reason
                }));
            }
            let _turn = self.retries.lock().await;
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn send(&self, head: &Parts, body: &Bytes) -> Result<hyper::Response<Incoming>, NoReply> {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let mut request = hyper::Request::builder().method(&head.method).uri(format!("{}{target}", self.node.url()));
        for name in [AUTHORIZATION, CONTENT_TYPE] {
            if let Some(value) = head.headers.get(&name) {
                request = request.header(name, value);
            }
        }
        let request = request.body(Full::new(body.clone()));
        let request = request.map_err(|error| NoReply::NotRun(format!("cannot pass the request on: {error}")))?;
        self.client.request(request).await.map_err(|error| {
            let reason = self.node.rpc().unreachable(&error).to_string();
            if error.is_connect() { NoReply::NotRun(reason) } else { NoReply::Broken(reason) }
        })
    }
}

impl NodeReply {
    pub(super) fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// Core always states it.
    pub(super) fn len(&self) -> usize {
        self.0.body().size_hint().lower().try_into().unwrap_or(usize::MAX)
    }

    /// Streams it on, untouched.
    pub(super) fn pass(self) -> Response {
        let (head, body) = self.0.into_parts();
        assemble(head.status, head.headers, body.map_err(io::Error::other).boxed_unsync())
    }

    pub(super) fn into_chunks(self) -> impl Stream<Item = io::Result<Bytes>> + Send + Unpin + use<> {
        self.0.into_body().into_data_stream().map_err(io::Error::other)
    }

    pub(super) async fn read(mut self, mut share: Share) -> io::Result<WholeReply> {
        let (status, mut headers) = (self.status(), std::mem::take(self.0.headers_mut()));
        headers.remove(CONTENT_LENGTH);
        let (mut body, mut chunks) = (Vec::with_capacity(self.len()), self.into_chunks());
        while let Some(chunk) = chunks.try_next().await? {
            body.extend_from_slice(&chunk);
        }
        share.resize(body.len());
        Ok(WholeReply { status, headers, body: share.attach(body) })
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
