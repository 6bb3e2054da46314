//! An archival peer for local clients. Each one is joined to the node's own P2P port, which does the handshake,
//! headers, announcements and transaction relay. Only requests for blocks and filters are answered here.

mod blocks;
mod compact_filters;
mod filtered_blocks;
mod link;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use overlay::Chain;
use tfr::index::IndexKind;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::blocks::BlockServer;
use self::compact_filters::FilterServer;
use self::filtered_blocks::ClientFilter;
use self::link::{Inlet, Outlet, split};
use super::archival::NODE_NETWORK;
use super::budget::Budget;
use super::finder::Finder;
use super::history::History;
use crate::connection::Connection;
use crate::http::accept;
use crate::network::magic;
use crate::p2p_wire::{Item, Message, invalid, parse_version};

const MAX_CLIENTS: usize = 32;
/// Connections that have not yet said `version`. Beyond this the oldest is closed, so they keep no client out.
const MAX_NEWCOMERS: usize = 64;
const VERSION_TIMEOUT: Duration = Duration::from_secs(10);
const NODE_BLOOM: u64 = 1 << 2;
const NODE_COMPACT_FILTERS: u64 = 1 << 6;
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
    if parse_version(&version.payload).is_ok_and(|it| history.node().peers().is_own_nonce(it.nonce)) {
        return Err(invalid("a connection from this very sidecar"));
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
        let session = Session {
            has_filters: has_whole_filter_index(&history).await,
            history: &history,
            budget: &budget,
            to_client: &self.to_client,
            to_node: &to_node,
            node_services: AtomicU64::new(0),
            bloom: ClientFilter::default(),
        };
        tokio::select! {
            ended = session.relay_node(from_node) => ended,
            ended = session.relay_client(&mut self.from_client) => ended,
            () = client.hung_up() => Err(io::Error::other("it lagged while others waited for memory")),
        }
    }
}

async fn has_whole_filter_index(history: &History) -> bool {
    let finder = Finder::new(history.clone());
    history.keeps_filters() && finder.candidates(IndexKind::Filters, Vec::new()).await.is_ok_and(|it| it.is_whole)
}

/// A client, joined to the node.
struct Session<'a> {
    history: &'a History,
    budget: &'a Budget,
    to_client: &'a Outlet,
    to_node: &'a Outlet,
    /// Whether the sidecar's filters are on offer.
    has_filters: bool,
    node_services: AtomicU64,
    bloom: ClientFilter,
}

impl Session<'_> {
    async fn relay_node(&self, mut from_node: Inlet) -> io::Result<Infallible> {
        loop {
            let (mut message, _share) = from_node.read().await?;
            if message.is("version") {
                let (version, services) = archival_version(&message.payload, self.has_filters)?;
                self.node_services.store(services, Ordering::Relaxed);
                message = version;
            }
            self.bloom.hear_node(&message);
            self.to_client.send(message).await?;
        }
    }

    /// Takes one message at a time, as Core does: clients rely on a `pong` coming after the blocks asked for before.
    async fn relay_client(&self, from_client: &mut Inlet) -> io::Result<Infallible> {
        let Self { history, budget, to_client: client, .. } = *self;
        let (mut blocks, mut is_established) = (BlockServer::new(history, budget, client, self.to_node), false);
        loop {
            let (message, _share) = from_client.read().await?;
            is_established |= message.is("verack");
            if is_established && message.is("getdata") {
                let items = Item::parse_list(&message.payload)?;
                drop(message);
                self.answer_getdata(&items, &mut blocks).await?;
            } else if is_established && message.is("getblocks") {
                blocks.announce(&message.payload).await?;
            } else if is_established && self.has_filters && FilterServer::takes(&message) {
                FilterServer { history, budget, client }.answer(&message).await?;
            } else {
                if is_established && self.node_services.load(Ordering::Relaxed) & NODE_BLOOM != 0 {
                    self.bloom.hear_client(&message);
                }
                self.to_node.send(message).await?;
            }
        }
    }

    async fn answer_getdata(&self, items: &[Item], blocks: &mut BlockServer<'_>) -> io::Result<()> {
        let sort_of = |item: &Item| (item.is_block(), item.kind == Item::FILTERED_BLOCK);
        for run in items.chunk_by(|a, b| sort_of(a) == sort_of(b)) {
            match sort_of(&run[0]) {
                (true, _) => blocks.send(run).await?,
                (_, true) => {
                    for &item in run {
                        self.bloom
                            .send_block(item, (self.history, self.budget), (self.to_client, self.to_node))
                            .await?;
                        blocks.note_sent(item.hash).await?;
                    }
                }
                _ => self.to_node.send(Item::list("getdata", run)).await?,
            }
        }
        Ok(())
    }
}

/// The node's `version`, offering all blocks and no encrypted transport, and the services that it had.
fn archival_version(payload: &[u8], has_filters: bool) -> io::Result<(Message, u64)> {
    let mut payload = payload.to_vec();
    let field =
        payload.get_mut(4..).and_then(|rest| rest.first_chunk_mut()).ok_or_else(|| invalid("a short version"))?;
    let (services, filters) = (u64::from_le_bytes(*field), if has_filters { NODE_COMPACT_FILTERS } else { 0 });
    *field = ((services | NODE_NETWORK | filters) & !NODE_P2P_V2).to_le_bytes();
    Ok((Message::new("version", payload), services))
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(payload: &[u8]) {
    archival_version(payload, true).ok();
    blocks::parse_locator(payload).ok();
    compact_filters::parse_request(payload, true).ok();
    crate::bloom::Bloom::parse(payload).iter_mut().for_each(|filter| filter.insert(payload));
}
