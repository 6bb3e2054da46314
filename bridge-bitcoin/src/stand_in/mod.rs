//! A stand-in for Bitcoin Core: the part of its RPC and REST that the sidecar uses, over real HTTP.
//!
//! It validates nothing and has no peers. It lets the demo and the tests run the real bridge without bitcoind.

mod chain;
mod door;
mod generate;
mod import;
mod rest;
mod rpc;
mod state;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use chain::StandInChain;
use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::header::AUTHORIZATION;
pub use import::ImportError;
use overlay::PruneMode;
use parking_lot::RwLock;
use tfr::Height;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use self::door::Door;
use self::state::State;
use crate::NodeOptions;
use crate::http::{self, Request, Response};

const MAX_REQUEST_LEN: usize = 32 << 20;

#[derive(Clone, Debug)]
pub struct StandInOptions {
    pub prune_mode: PruneMode,
    /// Whether it offers REST.
    pub rest: bool,
    /// Its best block, if not the chain's last.
    pub tip: Option<Height>,
    /// It has already pruned the blocks below this one.
    pub first_block: Height,
    /// Where it writes its `.cookie`. The folder is made if need be.
    pub cookie_dir: PathBuf,
}

impl StandInOptions {
    /// A node as the sidecar likes it: manual pruning, REST, and the whole chain.
    pub fn new(cookie_dir: impl Into<PathBuf>) -> Self {
        let cookie_dir = cookie_dir.into();
        Self { prune_mode: PruneMode::Manual, rest: true, tip: None, first_block: Height(0), cookie_dir }
    }
}

/// A running stand-in, on a loopback port of its own. It stops when dropped.
pub struct StandIn {
    state: Arc<RwLock<State>>,
    door: Arc<Door>,
    address: SocketAddr,
    cookie_path: PathBuf,
    server: AbortHandle,
}

impl StandIn {
    pub async fn start(chain: StandInChain, options: StandInOptions) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        std::fs::create_dir_all(&options.cookie_dir)?;
        let state = Arc::new(RwLock::new(State::new(chain, &options)));
        let door = Arc::<Door>::default();
        let (served, entrance) = (state.clone(), door.clone());
        let handle = move |request, _| answer(served.clone(), entrance.clone(), request);
        let server = tokio::spawn(http::serve(listener, handle));
        let cookie_path = options.cookie_dir.join(".cookie");
        let stand_in = Self { state, door, address, cookie_path, server: server.abort_handle() };
        stand_in.change_cookie()?;
        Ok(stand_in)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn cookie_path(&self) -> PathBuf {
        self.cookie_path.clone()
    }

    /// What [`crate::Node::locate`] needs to find it.
    pub fn node_options(&self) -> NodeOptions {
        NodeOptions { rpc_url: Some(self.url()), cookie: Some(self.cookie_path()), ..NodeOptions::default() }
    }

    /// Its `pruneheight`: it holds every block from here to its tip. After a snapshot it may hold lower ones too.
    pub fn first_block(&self) -> Height {
        self.state.read().prune_height()
    }

    /// Whether it has the block at `height` on its disk.
    pub fn holds(&self, height: Height) -> bool {
        let state = self.state.read();
        height <= state.tip && state.absence(height).is_none()
    }

    /// Makes it a node that started from a UTXO snapshot at `height`: of the blocks up to there it has only genesis.
    pub fn load_snapshot(&self, height: Height) {
        self.state.write().load_snapshot(height);
    }

    /// Lets the download below the snapshot reach `height`. It prunes none of those blocks until it has them all.
    pub fn set_backfilled(&self, height: Height) {
        if let Some(snapshot) = &mut self.state.write().snapshot {
            snapshot.validated = height.clamp(snapshot.validated, snapshot.base);
        }
    }

    /// Moves its best block, at most to the end of its chain.
    pub fn set_tip(&self, tip: Height) {
        self.state.write().set_tip(tip);
    }

    /// Switches to another chain, up to that chain's last block. What it has pruned stays pruned.
    pub fn set_chain(&self, chain: StandInChain) {
        let mut state = self.state.write();
        let tip = chain.height();
        state.chain = chain;
        state.set_tip(tip);
    }

    /// Whether it says that it is in its initial download.
    pub fn set_syncing(&self, syncing: bool) {
        self.state.write().syncing = syncing;
    }

    /// What `setnetworkactive` last said.
    pub fn network_active(&self) -> bool {
        self.state.read().network_active
    }

    /// While unavailable it answers as Core does while it starts.
    pub fn set_available(&self, available: bool) {
        self.state.write().available = available;
    }

    /// While frozen it accepts connections and answers nothing, as under SIGSTOP. Then it answers what has waited.
    pub fn set_frozen(&self, frozen: bool) {
        self.door.frozen.send_replace(frozen);
    }

    /// Its `rpcwhitelist`: any other method gets HTTP 403. `None` allows all.
    pub fn set_whitelist(&self, methods: Option<&[&str]>) {
        self.state.write().whitelist = methods.map(|methods| methods.iter().map(|&name| name.to_owned()).collect());
    }

    /// How many requests may be under way at once, as `rpcthreads` and `rpcworkqueue` allow together. Any more get
    /// HTTP 503, so `Some(0)` is a queue that others keep full. See [`Self::set_reply_delay`].
    pub fn set_work_queue(&self, limit: Option<usize>) {
        self.door.queue.lock().limit = limit;
    }

    /// Makes each request take this long, so that requests meet in the work queue.
    pub fn set_reply_delay(&self, delay: Duration) {
        self.door.queue.lock().delay = delay;
    }

    /// How many requests have found the work queue full.
    pub fn turned_away(&self) -> u64 {
        self.door.queue.lock().turned_away
    }

    /// Serves the block at `height` with a flipped bit in its last transaction, as from a rotten disk. `None` mends it.
    pub fn set_corrupt_block(&self, height: Option<Height>) {
        self.state.write().corrupt_block = height;
    }

    /// Fails to read the undo data that it has for `height`. `None` mends it.
    pub fn set_corrupt_undo(&self, height: Option<Height>) {
        self.state.write().corrupt_undo = height;
    }

    /// Makes it say that it is Bitcoin Knots 29.4.1, whose `getblockheader` gives 164 bytes from `fork` on.
    pub fn become_knots(&self, fork: Height) {
        let mut state = self.state.write();
        (state.version, state.knots_fork) = (290_401, Some(fork));
    }

    /// Changes the version that it reports, such as 280100 for 28.1. Before 26 it has no `getchainstates`.
    #[cfg(test)]
    pub(crate) fn set_version(&self, version: u32) {
        self.state.write().version = version;
    }

    /// Makes it prune whole files of this many bytes, as Core does. Until then it prunes block by block.
    #[cfg(test)]
    fn set_file_size(&self, bytes: u64) {
        self.state.write().file_size = bytes;
    }

    /// Writes a new cookie, as Core does at each start.
    fn change_cookie(&self) -> io::Result<()> {
        let cookie = format!("__cookie__:{}", const_hex::encode(rand::random::<[u8; 32]>()));
        let mut state = self.state.write();
        let draft = self.cookie_path.with_extension("tmp");
        let mut file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(cookie.as_bytes())?;
        std::fs::rename(draft, &self.cookie_path)?;
        state.authorization = format!("Basic {}", data_encoding::BASE64.encode(cookie.as_bytes()));
        Ok(())
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn answer(state: Arc<RwLock<State>>, door: Arc<Door>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = Limited::new(body, MAX_REQUEST_LEN).collect().await else {
        return http::response(StatusCode::PAYLOAD_TOO_LARGE, http::TEXT, "");
    };
    let Some(_turn) = door.enter().await else {
        return http::response(StatusCode::SERVICE_UNAVAILABLE, http::TEXT, "Work queue depth exceeded");
    };
    if let Some(path) = head.uri.path().strip_prefix("/rest/") {
        return rest::answer(&state.read(), path, head.uri.query().unwrap_or_default());
    }
    if head.headers.get(AUTHORIZATION).is_none_or(|given| *given != state.read().authorization) {
        return http::response(StatusCode::UNAUTHORIZED, http::TEXT, "");
    }
    rpc::answer(&state, &body.to_bytes())
}
