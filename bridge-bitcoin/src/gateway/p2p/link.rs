//! The two halves of a P2P connection, which keep their messages within the budget.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;

use crate::block::MAX_BLOCK_LEN;
use crate::connection::{Connection, Watched};
use crate::gateway::budget::{Budget, Share};
use crate::p2p_wire::{Magic, Message, invalid};

/// The magic, the command and the payload's length.
const START_LEN: usize = 20;
/// Messages up to this length, a full `headers` among them, never wait for room.
const SHORT_LEN: usize = 192 << 10;
/// A syncing node stops reading while it is busy.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(300);

pub(super) struct Inlet {
    stream: BufReader<OwnedReadHalf>,
    magic: Magic,
    budget: Arc<Budget>,
    connection: Connection,
}

/// The writing half, for several writers.
pub(super) struct Outlet {
    stream: Mutex<Watched<OwnedWriteHalf>>,
    pub magic: Magic,
    pub connection: Connection,
}

/// Any lag on `stream` is put down to `connection`.
pub(super) fn split(stream: TcpStream, magic: Magic, budget: Arc<Budget>, connection: Connection) -> (Inlet, Outlet) {
    let (reader, writer) = stream.into_split();
    let inlet = Inlet { stream: BufReader::new(reader), magic, budget, connection: connection.clone() };
    (inlet, Outlet { stream: Mutex::new(connection.watch(writer, UNREAD_TIMEOUT)), magic, connection })
}

impl Inlet {
    /// The next message, and the room that it takes if it is long.
    pub(super) async fn read(&mut self) -> io::Result<(Message, Option<Share>)> {
        let (start, len) = self.start(MAX_BLOCK_LEN).await?;
        if len <= SHORT_LEN {
            return Ok((self.rest(start).await?, None));
        }
        let share = self.budget.requests.take(len, &self.connection).await;
        // Sending half a message holds memory, just as leaving a block unread does.
        self.connection.blocked();
        let message = self.rest(start).await?;
        self.connection.moved(len);
        Ok((message, Some(share)))
    }

    pub(super) async fn read_short(&mut self) -> io::Result<Message> {
        let (start, _) = self.start(SHORT_LEN).await?;
        self.rest(start).await
    }

    async fn start(&mut self, max_len: usize) -> io::Result<([u8; START_LEN], usize)> {
        let mut start = [0; START_LEN];
        self.stream.read_exact(&mut start).await?;
        let len = u32::from_le_bytes(*start.last_chunk().expect("it ends with the length")) as usize;
        if !start.starts_with(&self.magic) {
            return Err(invalid("another network's magic, or the encrypted transport"));
        }
        if len > max_len { Err(invalid(format!("a message of {len} bytes"))) } else { Ok((start, len)) }
    }

    async fn rest(&mut self, start: [u8; START_LEN]) -> io::Result<Message> {
        Message::read(&mut start.chain(&mut self.stream), self.magic).await
    }
}

impl Outlet {
    pub(super) async fn send(&self, message: Message) -> io::Result<()> {
        self.send_together(&[message]).await
    }

    /// No other writer's message comes between them.
    pub(super) async fn send_together(&self, messages: &[Message]) -> io::Result<()> {
        let mut stream = self.stream.lock().await;
        for message in messages {
            message.write(&mut *stream, self.magic).await?;
        }
        Ok(())
    }
}
