//! An HTTP/1 server with limits, so that slow or idle clients cannot keep others out.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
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
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::connection::Connection;

/// How long a client may take to send its headers, stay idle, or leave a reply unread. It is Core's default too.
pub(crate) const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const MAX_CONNECTIONS: usize = 256;
const MAX_HEADERS_LEN: usize = 64 << 10;
/// A connection that has been quiet for less may be about to send its request, or to read on.
const LEAST_IDLE_TIME: Duration = Duration::from_secs(1);
/// How often a full server looks for room for the next connection.
const ROOM_INTERVAL: Duration = Duration::from_millis(10);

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
    H: Fn(Request, Connection) -> F + Clone + Send + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    let mut tasks = JoinSet::new();
    let mut open: HashMap<tokio::task::Id, Connection> = HashMap::new();
    loop {
        let stream = accept(&listener).await;
        loop {
            while let Some(ended) = tasks.try_join_next_with_id() {
                open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            if open.len() < MAX_CONNECTIONS || close_idlest(&mut open) {
                break;
            }
            sleep(ROOM_INTERVAL).await;
        }
        let connection = Connection::default();
        connection.waiting();
        open.insert(tasks.spawn(converse(stream, handle.clone(), connection.clone())).id(), connection);
    }
}

/// False if all are in use.
fn close_idlest(open: &mut HashMap<tokio::task::Id, Connection>) -> bool {
    let idle = open.iter().filter_map(|(id, connection)| Some((connection.idle_for()?, *id)));
    let idlest = idle.filter(|(time, _)| *time >= LEAST_IDLE_TIME).max_by_key(|(time, _)| *time);
    idlest.and_then(|(_, id)| open.remove(&id)).inspect(Connection::hang_up).is_some()
}

async fn converse<F>(stream: TcpStream, handle: impl Fn(Request, Connection) -> F, connection: Connection)
where
    F: Future<Output = Response>,
{
    let (stream, handed) = (connection.watch(stream, CLIENT_TIMEOUT), connection.clone());
    let service = service_fn(move |request| {
        let (response, connection) = (handle(request, handed.clone()), handed.clone());
        async move {
            let response = response.await;
            connection.waiting();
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
        .serve_connection(TokioIo::new(stream), service);
    tokio::select! {
        ended = served => if let Err(error) = ended {
            tracing::debug!(%error, "an HTTP connection ended");
        },
        () = connection.hung_up() => {}
    }
}
