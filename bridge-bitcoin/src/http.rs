//! An HTTP/1 server with limits, so that slow or idle clients cannot keep others out.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, Sleep, sleep};

/// How long a client may take to send its headers, stay idle, or leave a reply unread. It is Core's default too.
pub(crate) const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const MAX_CONNECTIONS: usize = 256;
const MAX_HEADERS_LEN: usize = 64 << 10;

pub(crate) const JSON: &str = "application/json";
pub(crate) const TEXT: &str = "text/plain";
pub(crate) const BINARY: &str = "application/octet-stream";

pub(crate) type Request = hyper::Request<Incoming>;
pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = hyper::Response<Body>;

pub(crate) fn body(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

pub(crate) fn response(status: StatusCode, content_type: &'static str, bytes: impl Into<Bytes>) -> Response {
    let mut response = Response::new(body(bytes));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// An error in the form that Core's REST gives it.
pub(crate) fn text_error(status: StatusCode, message: impl std::fmt::Display) -> Response {
    response(status, TEXT, format!("{message}\r\n"))
}

/// Since when a connection has had nothing under way. When the server is full, the longest wait is ended.
#[derive(Clone)]
pub(crate) struct Activity(Arc<Mutex<Option<Instant>>>);

impl Activity {
    /// Marks that the whole request has arrived, and that the client now waits for us.
    pub(crate) fn working(&self) {
        *self.0.lock() = None;
    }

    fn waiting(&self) {
        *self.0.lock() = Some(Instant::now());
    }
}

/// The next connection. Errors concern one client, or a lack of descriptors that passes.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                return stream;
            }
            Err(error) => {
                tracing::debug!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Serves until dropped, which also closes every connection.
pub(crate) async fn serve<H, F>(listener: TcpListener, handle: H) -> Infallible
where
    H: Fn(Request, Activity) -> F + Clone + Send + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    let mut tasks = JoinSet::new();
    let mut open: HashMap<tokio::task::Id, (AbortHandle, Activity)> = HashMap::new();
    loop {
        let stream = accept(&listener).await;
        while let Some(ended) = tasks.try_join_next_with_id() {
            open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        if open.len() >= MAX_CONNECTIONS {
            let idle = open.iter().filter_map(|(id, (_, activity))| Some(((*activity.0.lock())?, *id)));
            let Some((task, _)) = idle.min_by_key(|(since, _)| *since).and_then(|(_, id)| open.remove(&id)) else {
                continue;
            };
            task.abort();
        }
        let activity = Activity(Arc::new(Mutex::new(Some(Instant::now()))));
        let task = tasks.spawn(connection(stream, handle.clone(), activity.clone()));
        open.insert(task.id(), (task, activity));
    }
}

async fn connection<F>(stream: TcpStream, handle: impl Fn(Request, Activity) -> F, activity: Activity)
where
    F: Future<Output = Response>,
{
    let service = service_fn(move |request| {
        let (response, activity) = (handle(request, activity.clone()), activity.clone());
        async move {
            let response = response.await;
            activity.waiting();
            Ok::<_, Infallible>(response)
        }
    });
    // Hand-written clients look for `Content-Length` in exactly that case.
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(MAX_HEADERS_LEN)
        .title_case_headers(true)
        .half_close(true)
        .serve_connection(TokioIo::new(Impatient::new(stream)), service);
    if let Err(error) = served.await {
        tracing::debug!(%error, "an HTTP connection ended");
    }
}

/// A stream whose writes fail once the other side has read nothing for [`CLIENT_TIMEOUT`].
struct Impatient {
    stream: TcpStream,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Impatient {
    fn new(stream: TcpStream) -> Self {
        Self { stream, stalled: None }
    }

    fn watch(&mut self, cx: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(CLIENT_TIMEOUT))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Impatient {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.watch(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
