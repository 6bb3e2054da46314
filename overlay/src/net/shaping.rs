//! The injected delay and the uplink cap of [`Shaping`](super::Shaping).

use std::collections::VecDeque;
use std::io;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::AsyncRead;
use tokio::time::{Instant, Sleep, sleep_until};

/// The most reads that are held back at once.
const HELD_READS: usize = 1024;

const READ_LEN: usize = 16 << 10;

/// Timers are coarser than packets, so the uplink may run this far ahead.
const BURST: Duration = Duration::from_millis(5);

/// Reads at once, and hands each read on only when its time has come. So a delay does not lower the throughput.
#[derive(Default)]
pub(super) struct Delay {
    /// An empty read is the end of the stream.
    held: VecDeque<(Instant, io::Result<Bytes>)>,
    ended: bool,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Delay {
    pub(super) fn poll_read(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
        delay: Duration,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let mut scratch = [0; READ_LEN];
        while !self.ended && self.held.len() < HELD_READS {
            let Poll::Ready(read) = Pin::new(&mut *source).poll_read(cx, &mut scratch) else { break };
            self.ended = !matches!(read, Ok(1..));
            self.held.push_back((Instant::now() + delay, read.map(|len| Bytes::copy_from_slice(&scratch[..len]))));
        }
        match self.held.front() {
            Some(&(due, _)) if due > Instant::now() => {
                ready!(self.timer.insert(Box::pin(sleep_until(due))).as_mut().poll(cx))
            }
            None if !self.ended => return Poll::Pending,
            _ => {}
        }
        let Some((due, read)) = self.held.pop_front() else { return Poll::Ready(Ok(0)) };
        let mut bytes = read?;
        let len = bytes.len().min(buffer.len());
        bytes.copy_to_slice(&mut buffer[..len]);
        if !bytes.is_empty() {
            self.held.push_front((due, Ok(bytes)));
        }
        Poll::Ready(Ok(len))
    }
}

/// Makes a connection wait, after each write, until the shared uplink has carried it.
#[derive(Default)]
pub(super) struct Pace(Option<Pin<Box<Sleep>>>);

impl Pace {
    pub(super) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(timer) = &mut self.0 {
            ready!(timer.as_mut().poll(cx));
            self.0 = None;
        }
        Poll::Ready(())
    }

    pub(super) fn wait_until(&mut self, instant: Instant) {
        self.0 = Some(Box::pin(sleep_until(instant)));
    }

    pub(super) fn charge(&mut self, uplink_free: &mut Instant, bytes: usize, bytes_per_second: NonZeroU64) {
        let now = Instant::now();
        *uplink_free = now.max(*uplink_free) + Duration::from_secs_f64(bytes as f64 / bytes_per_second.get() as f64);
        if *uplink_free > now + BURST {
            self.wait_until(*uplink_free - BURST);
        }
    }
}
