//! Watches a client's connection: whether it is idle, and how far it lags in taking what it is sent.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep};

/// A client that reads this many bytes a second does not lag.
const PROMPT_RATE: f64 = 1e6;

/// A handle to one connection. Its owner ends it once it is [hung up](Self::hung_up).
#[derive(Clone, Default)]
pub(crate) struct Connection {
    state: Arc<Mutex<State>>,
    is_hung_up: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    /// `None` while the client waits for us.
    idle_since: Option<Instant>,
    blocked_since: Option<Instant>,
    lag: Duration,
}

impl State {
    fn lag(&self) -> Duration {
        self.lag + self.blocked_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Connection {
    /// Marks that the client now waits for us.
    pub(crate) fn working(&self) {
        let mut state = self.state.lock();
        (state.idle_since, state.lag) = (None, Duration::ZERO);
    }

    /// Marks that the next move is the client's.
    pub(crate) fn waiting(&self) {
        self.state.lock().idle_since = Some(Instant::now());
    }

    /// For how long the client has neither waited for us nor taken any of a reply.
    pub(crate) fn idle_for(&self) -> Option<Duration> {
        self.state.lock().idle_since.map(|since| since.elapsed())
    }

    /// How much longer it has kept us waiting than a prompt client would have.
    pub(crate) fn lag(&self) -> Duration {
        self.state.lock().lag()
    }

    /// Starts to count lag.
    pub(crate) fn blocked(&self) {
        self.state.lock().blocked_since.get_or_insert_with(Instant::now);
    }

    /// Stops counting lag, and forgives the time that `len` bytes take.
    pub(crate) fn moved(&self, len: usize) {
        let mut state = self.state.lock();
        state.lag = state.lag().saturating_sub(Duration::from_secs_f64(len as f64 / PROMPT_RATE));
        state.blocked_since = None;
        state.idle_since = state.idle_since.map(|_| Instant::now());
    }

    pub(crate) fn hang_up(&self) {
        self.is_hung_up.send_replace(true);
    }

    pub(crate) fn is_hung_up(&self) -> bool {
        *self.is_hung_up.borrow()
    }

    pub(crate) async fn hung_up(&self) {
        self.is_hung_up.subscribe().wait_for(|is_hung_up| *is_hung_up).await.ok();
    }

    /// Has writes to `stream` reported here, and fail once the other side has read nothing for `patience`.
    pub(crate) fn watch<S>(&self, stream: S, patience: Duration) -> Watched<S> {
        Watched { stream, connection: self.clone(), patience, stalled: None }
    }
}

pub(crate) struct Watched<S> {
    stream: S,
    connection: Connection,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<S> Watched<S> {
    fn note(&mut self, cx: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(outcome) = &written {
            self.stalled = None;
            self.connection.moved(*outcome.as_ref().unwrap_or(&0));
            return written;
        }
        self.connection.blocked();
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(self.patience))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.note(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.note(cx, written)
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
