//! An archival peer for local clients. Each one is joined to the node's own P2P port, which does the handshake,
//! headers, announcements and transaction relay. Only requests for blocks are answered here.

mod blocks;
mod link;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use overlay::Chain;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::blocks::BlockServer;
use self::link::{Inlet, Outlet, split};
use super::budget::Budget;
use super::history::History;
use crate::connection::Connection;
use crate::http::accept;
use crate::network::magic;
use crate::p2p_wire::{Item, Message, invalid};

const MAX_CLIENTS: usize = 32;
/// Connections that have not yet said `version`. Beyond this the oldest is closed, so they keep no client out.
const MAX_NEWCOMERS: usize = 64;
const VERSION_TIMEOUT: Duration = Duration::from_secs(10);
const NODE_NETWORK: u64 = 1;
const NODE_P2P_V2: u64 = 1 << 11;

/// Serves until dropped, which also closes every connection.
pub(super) async fn serve(
    listener: TcpListener,
    history: History,
    budget: Arc<Budget>,
    node_address: Option<String>,
) -> Infallible {
    let (mut newcomers, mut clients) = (JoinSet::new(), JoinSet::new());
    let mut arrivals = std::collections::VecDeque::<tokio::task::AbortHandle>::new();
    loop {
        tokio::select! {
            stream = accept(&listener) => {
                arrivals.retain(|task| !task.is_finished());
                if arrivals.len() >= MAX_NEWCOMERS && let Some(oldest) = arrivals.pop_front() {
                    oldest.abort();
                }
                arrivals.push_back(newcomers.spawn(timeout(VERSION_TIMEOUT, greet(stream, history.clone(), budget.clone()))));
            }
            Some(greeted) = newcomers.join_next() => match greeted {
                Ok(Ok(Ok(client))) if clients.len() < MAX_CLIENTS => {
                    clients.spawn(client.run(history.clone(), budget.clone(), node_address.clone()));
                }
                Ok(Ok(Ok(_))) => tracing::warn!("turned a P2P client away: there are {MAX_CLIENTS} already"),
                Ok(Ok(Err(error))) => tracing::debug!(%error, "turned a P2P connection away"),
                _ => {}
            },
            Some(ended) = clients.join_next() => tracing::debug!(?ended, "a P2P client is gone"),
        }
    }
}

/// A connection that has opened properly.
struct Client {
    from_client: Inlet,
    to_client: Outlet,
    version: Message,
    chain: String,
}

async fn greet(stream: TcpStream, history: History, budget: Arc<Budget>) -> io::Result<Client> {
    stream.readable().await?;
    let chain = history.node().info().await.map_err(io::Error::other)?.chain;
    let magic = magic(&chain).ok_or_else(|| invalid("an unknown chain"))?;
    let (mut from_client, to_client) = split(stream, magic, budget, Connection::default());
    let version = from_client.read_short().await?;
    if !version.is("version") {
        return Err(invalid("a first message other than version"));
    }
    Ok(Client { from_client, to_client, version, chain })
}

impl Client {
    async fn run(
        mut self,
        history: History,
        budget: Arc<Budget>,
        node_address: Option<String>,
    ) -> io::Result<Infallible> {
        let address = node_address.unwrap_or_else(|| history.node().p2p_address(&self.chain));
        let connected = timeout(VERSION_TIMEOUT, TcpStream::connect(&address)).await;
        let stream = connected.unwrap_or_else(|late| Err(late.into())).inspect_err(|error| {
            tracing::warn!(
                "cannot reach the node's P2P port at {address}: {error}; \
                 put listen=1 in bitcoin.conf, or name the port with --bitcoin-p2p"
            );
        })?;
        stream.set_nodelay(true)?;
        let client = self.to_client.connection.clone();
        let (from_node, to_node) = split(stream, self.to_client.magic, budget.clone(), client.clone());
        to_node.send(self.version).await?;
        let blocks = BlockServer::new(&history, &budget, &self.to_client);
        tokio::select! {
            ended = relay_node(from_node, &self.to_client) => ended,
            ended = relay_client(&mut self.from_client, &to_node, blocks) => ended,
            () = client.hung_up() => Err(io::Error::other("it lagged while others waited for memory")),
        }
    }
}

async fn relay_node(mut from_node: Inlet, to_client: &Outlet) -> io::Result<Infallible> {
    loop {
        let (message, _share) = from_node.read().await?;
        to_client.send(if message.is("version") { archival_version(&message.payload)? } else { message }).await?;
    }
}

/// The node's `version`, offering all blocks and no encrypted transport.
fn archival_version(payload: &[u8]) -> io::Result<Message> {
    let mut payload = payload.to_vec();
    let services =
        payload.get_mut(4..).and_then(|rest| rest.first_chunk_mut()).ok_or_else(|| invalid("a short version"))?;
    *services = ((u64::from_le_bytes(*services) | NODE_NETWORK) & !NODE_P2P_V2).to_le_bytes();
    Ok(Message::new("version", payload))
}

/// Takes one message at a time, as Core does: clients rely on a `pong` coming after the blocks asked for before.
async fn relay_client(
    from_client: &mut Inlet,
    to_node: &Outlet,
    mut blocks: BlockServer<'_>,
) -> io::Result<Infallible> {
    let mut is_established = false;
    loop {
        let (message, _share) = from_client.read().await?;
        is_established |= message.is("verack");
        if is_established && message.is("getdata") {
            let items = Item::parse_list(&message.payload)?;
            drop(message);
            for run in items.chunk_by(|a, b| a.is_block() == b.is_block()) {
                if run[0].is_block() {
                    blocks.send(run).await?
                } else {
                    to_node.send(Item::list("getdata", run)).await?
                }
            }
        } else if is_established && message.is("getblocks") {
            blocks.announce(&message.payload).await?;
        } else {
            to_node.send(message).await?;
        }
    }
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(payload: &[u8]) {
    archival_version(payload).ok();
    blocks::parse_locator(payload).ok();
}
