//! The node's replies to the requests that the gateway passes on.

use std::io;

use bytes::Bytes;
use futures::TryStreamExt;
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderMap, TRANSFER_ENCODING};

use crate::http::{self, Response};

/// The node's reply, with its body still unread.
pub(super) struct NodeReply(pub reqwest::Response);

/// The node's reply, in full.
pub(super) struct WholeReply {
    pub status: StatusCode,
    headers: HeaderMap,
    pub body: Bytes,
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
