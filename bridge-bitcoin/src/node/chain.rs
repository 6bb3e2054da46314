//! The node as a [`Chain`]: by REST where it offers that, and by RPC otherwise.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use overlay::{
    Backfill, BlockKeys, Bounded, Chain, ChainError, Header, Link, NodeFilter, NodeInfo, PruneMode, USUAL_RECORD_LEN,
};
use parking_lot::Mutex;
use reqwest::StatusCode;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tfr::index::Tiling;
use tfr::{BlockHash, Codec, Digest, Height, Heights, Record, RecordKind};

use super::rpc::{RpcError, code};
use super::{Method, Node, Survey, prevouts};
use crate::block::Block;
use crate::network::{Network, REGTEST, signet_name};
use crate::{check, filters, keys, spent, wire};

/// From this version on, Core checks that it has undo data before it reads it.
const VERSION_KNOWING_ITS_UNDO_DATA: u32 = 290_000;

/// The most that Core's REST gives at once.
const HEADERS_PER_REQUEST: u32 = 2000;
/// How often to start over when the best chain changes under a read of its headers.
const HEADER_ATTEMPTS: usize = 3;
/// The node may be restarted with REST, or upgraded, while we run.
const REST_RETRY: Duration = Duration::from_secs(60);

/// When each REST route was last found missing. Older nodes have only some of them.
#[derive(Default)]
pub(super) struct RestRoutes {
    block: Mutex<Option<Instant>>,
    spent: Mutex<Option<Instant>>,
    headers: Mutex<Option<Instant>>,
}

enum RestAnswer {
    Data(Bounded),
    NotHeld,
    /// The route is off, or its answer leaves open whether the node holds the data.
    AskByRpc,
}

#[derive(Deserialize)]
struct BlockchainInfo {
    chain: String,
    blocks: u32,
    bestblockhash: String,
    initialblockdownload: bool,
    size_on_disk: u64,
    pruned: bool,
    #[serde(default)]
    pruneheight: u32,
    #[serde(default)]
    automatic_pruning: bool,
    prune_target_size: Option<u64>,
    signet_challenge: Option<String>,
}

impl Node {
    /// Data of over `limit` bytes is left unread.
    async fn rest(
        &self,
        missing_since: &Mutex<Option<Instant>>,
        path: String,
        limit: usize,
    ) -> Result<RestAnswer, ChainError> {
        if missing_since.lock().is_some_and(|since| since.elapsed() < REST_RETRY) {
            return Ok(RestAnswer::AskByRpc);
        }
        let response = self.rpc().rest_unread(&path).await?;
        if response.status() == StatusCode::OK {
            return Ok(RestAnswer::Data(self.rpc().body_within(response, limit).await?));
        }
        let (status, body) = (response.status(), self.rpc().body(response).await?);
        // A route that does not exist is a 404 too, but only a real one names the block.
        let text = || String::from_utf8_lossy(&body);
        let about_block = || text().split_once(' ').is_some_and(|(first, _)| wire::hash_from_hex(first).is_some());
        // Its other words, "not found" and "undo not available", are also those for a file that it cannot read.
        let is_absent = || text().contains(" not available (");
        match status {
            StatusCode::NOT_FOUND if about_block() && is_absent() => Ok(RestAnswer::NotHeld),
            StatusCode::NOT_FOUND if about_block() => Ok(RestAnswer::AskByRpc),
            StatusCode::INTERNAL_SERVER_ERROR => {
                Err(ChainError::Failed(format!("the node failed to read {path}: {:.200}", text().trim())))
            }
            _ => {
                *missing_since.lock() = Some(Instant::now());
                Ok(RestAnswer::AskByRpc)
            }
        }
    }

    async fn block(&self, hash: BlockHash) -> Result<Option<Bytes>, ChainError> {
        let block = match self.rest(&self.0.rest.block, format!("block/{hash}.bin"), USUAL_RECORD_LEN).await? {
            RestAnswer::Data(block) => block.whole().unwrap_or_default(),
            RestAnswer::NotHeld => return Ok(None),
            RestAnswer::AskByRpc => {
                let reply = self.rpc().call::<String>(Method::GetBlock, json!([hash.to_string(), 0])).await;
                let Some(hex) = if_held(reply)? else { return Ok(None) };
                const_hex::decode(hex).unwrap_or_default().into()
            }
        };
        if block.first_chunk().is_none_or(|header| wire::link(header).hash != hash) {
            return Err(ChainError::Failed(format!("the node gave other data for block {hash}: check its disk")));
        }
        Ok(Some(block))
    }

    async fn spent(&self, hash: BlockHash, limit: usize) -> Result<Option<Bounded>, ChainError> {
        match self.rest(&self.0.rest.spent, format!("spenttxouts/{hash}.bin"), limit).await? {
            RestAnswer::Data(spent) => Ok(Some(spent)),
            RestAnswer::NotHeld => Ok(None),
            RestAnswer::AskByRpc => {
                let Some(told) = if_held(prevouts::fetch(self.rpc(), hash, limit).await)? else { return Ok(None) };
                match told {
                    Some(spent) => Ok(Some(spent)),
                    None => self.ensure_tells_spent().await.map(|()| None),
                }
            }
        }
    }

    /// An old `getblock` leaves out spent outputs that the node does hold. Pruning would destroy them.
    async fn ensure_tells_spent(&self) -> Result<(), ChainError> {
        if self.version().await? < Survey::VERSION_TELLING_SPENT {
            let text = "this Bitcoin Core cannot tell which outputs a block spends: upgrade it to version 23 or later";
            return Err(ChainError::Failed(text.to_owned()));
        }
        Ok(())
    }

    /// The hashes of the best chain at `heights`. `None` if it does not reach one of them.
    pub(crate) async fn hashes(&self, heights: Vec<Height>) -> Result<Option<Vec<BlockHash>>, ChainError> {
        match self
            .rpc()
            .batch::<String>(Method::GetBlockHash, heights.into_iter().map(|height| json!([height.0])))
            .await
        {
            Err(error) if error.is(code::INVALID_PARAMETER, "out of range") => Ok(None),
            reply => {
                let hashes = reply?.iter().map(|hash| wire::parse_block_hash(hash)).collect::<Option<_>>();
                hashes.map(Some).ok_or_else(|| ChainError::Failed("the node's getblockhash gave no hash".to_owned()))
            }
        }
    }

    /// `None` if the block is stale, unknown, or not connected yet.
    pub(crate) async fn height_on_best_chain(&self, hash: BlockHash) -> Result<Option<Height>, ChainError> {
        #[derive(Deserialize)]
        struct Place {
            height: Height,
            confirmations: i64,
        }
        let place = if_held(self.rpc().call::<Place>(Method::GetBlockHeader, json!([hash.to_string()])).await)?;
        Ok(place.filter(|place| place.confirmations > 0).map(|place| place.height))
    }

    /// The size that it keeps its block files to. `None` unless it prunes by itself.
    pub(crate) async fn prune_target(&self) -> Result<Option<u64>, ChainError> {
        Ok(self.rpc().call::<BlockchainInfo>(Method::GetBlockchainInfo, json!([])).await?.prune_target_size)
    }

    /// Headers from `first` on: fewer than `count` if the chain got shorter meanwhile.
    async fn header_run(&self, first: u32, count: u32) -> Result<Bytes, ChainError> {
        let Some(&[start]) = self.hashes(vec![Height(first)]).await?.as_deref() else { return Ok(Bytes::new()) };
        let path = format!("headers/{start}.bin?count={count}");
        if let RestAnswer::Data(Bounded::Whole(run)) = self.rest(&self.0.rest.headers, path, USUAL_RECORD_LEN).await? {
            return Ok(run);
        }
        let hashes = self.hashes((first..first + count).map(Height).collect()).await?.unwrap_or_default();
        let params = hashes.into_iter().map(|hash| json!([hash.to_string(), false]));
        let hex = self.rpc().batch::<String>(Method::GetBlockHeader, params).await?.concat();
        Ok(const_hex::decode(hex).unwrap_or_default().into())
    }

    fn chain_name(&self, info: &BlockchainInfo) -> String {
        // Nodes before version 29 do not report their challenge.
        let challenge = info.signet_challenge.as_ref().or(self.0.location.signet_challenge.as_ref());
        match challenge.filter(|_| info.chain == "signet").map(const_hex::decode) {
            Some(Ok(challenge)) => signet_name(&challenge),
            _ => info.chain.clone(),
        }
    }
}

/// Turns the node's ways of saying that it has no such block into `None`.
fn if_held<T>(reply: Result<T, RpcError>) -> Result<Option<T>, ChainError> {
    match reply {
        Err(error) if error.is(code::MISC, "Block not available") => Ok(None),
        Err(error) if error.is(code::NOT_FOUND, "Block not found") => Ok(None),
        reply => Ok(Some(reply?)),
    }
}

fn bad_spent(error: wire::Malformed) -> String {
    format!("a record of spent outputs is bad: {error}")
}

fn checked<'a>(
    chain: &str,
    height: Height,
    header: &Header,
    block: &'a [u8],
) -> Result<(Block<'a>, Vec<wire::Hash>), String> {
    let network = Network::of_chain(chain).ok_or_else(|| format!("the rules of the chain {chain:?} are unknown"))?;
    check::checked(network, height, header, block).map_err(|error| format!("block {height} is bad: {error}"))
}

#[async_trait]
impl Chain for Node {
    async fn info(&self) -> Result<NodeInfo, ChainError> {
        let info: BlockchainInfo = self.rpc().call(Method::GetBlockchainInfo, json!([])).await?;
        self.refuse_knots_fork(&info.chain, &info.bestblockhash).await?;
        Ok(NodeInfo {
            chain: self.chain_name(&info),
            height: Height(info.blocks),
            first_block: Height(info.pruneheight),
            prune_mode: match (info.pruned, info.automatic_pruning) {
                (false, _) => PruneMode::Never,
                (true, false) => PruneMode::Manual,
                (true, true) => PruneMode::Automatic,
            },
            syncing: info.initialblockdownload,
            disk_bytes: info.size_on_disk,
        })
    }

    async fn backfill(&self) -> Result<Option<Backfill>, ChainError> {
        self.background_download().await
    }

    async fn headers(&self, heights: Heights) -> Result<Option<Vec<Header>>, ChainError> {
        let (first, last) = (heights.first().0, heights.last().0);
        for _ in 0..HEADER_ATTEMPTS {
            if last > self.rpc().call::<u32>(Method::GetBlockCount, json!([])).await? {
                return Ok(None);
            }
            let mut headers: Vec<Header> = Vec::with_capacity(heights.count() as usize);
            for start in (first..=last).step_by(HEADERS_PER_REQUEST as usize) {
                let run = self.header_run(start, HEADERS_PER_REQUEST.min(last - start + 1)).await?;
                headers.extend_from_slice(run.as_chunks().0);
            }
            let mut parent = None;
            let mut follows = |link: Link| parent.replace(link.hash).is_none_or(|parent| parent == link.parent);
            if headers.len() as u64 == heights.count() && headers.iter().all(|header| follows(wire::link(header))) {
                return Ok(Some(headers));
            }
        }
        Err(ChainError::Unavailable(format!("the node's chain keeps changing at heights {heights}")))
    }

    async fn record(&self, kind: RecordKind, block: BlockHash) -> Result<Option<Bytes>, ChainError> {
        Ok(self.record_within(kind, block, usize::MAX).await?.and_then(Bounded::whole))
    }

    async fn record_within(
        &self,
        kind: RecordKind,
        block: BlockHash,
        limit: usize,
    ) -> Result<Option<Bounded>, ChainError> {
        match kind {
            RecordKind::Block => Ok(self.block(block).await?.map(|block| Bounded::of(block, limit))),
            RecordKind::Spent => self.spent(block, limit).await,
            RecordKind::File => Ok(None),
        }
    }

    async fn holds_validated(&self, block: BlockHash) -> Result<bool, ChainError> {
        match self.rest(&self.0.rest.spent, format!("spenttxouts/{block}.bin"), USUAL_RECORD_LEN).await? {
            RestAnswer::Data(_) => Ok(true),
            RestAnswer::NotHeld => Ok(false),
            // `getblock` does without undo data, and for a lone coinbase its reply does not show that.
            RestAnswer::AskByRpc if self.block(block).await?.is_none() => Ok(false),
            RestAnswer::AskByRpc => {
                let params = json!([block.to_string(), ["height"]]);
                match self.rpc().call::<IgnoredAny>(Method::GetBlockStats, params).await {
                    Err(error) if error.is(code::MISC, "Undo data not available") => Ok(false),
                    // Older nodes try to read what they do not have. A newer one has it, on a disk that fails, and
                    // to call it absent would hide every block below from the search for what is held.
                    Err(error) if error.is(code::MISC, "Can't read undo data") => {
                        Ok(self.version().await? >= VERSION_KNOWING_ITS_UNDO_DATA)
                    }
                    reply => Ok(if_held(reply)?.is_some()),
                }
            }
        }
    }

    async fn has_peers(&self) -> bool {
        self.peers().can_supply(self).await
    }

    async fn block_from_peers(&self, block: BlockHash) -> Result<Bytes, ChainError> {
        self.peers().fetch(self, block).await.map_err(|miss| ChainError::Unavailable(miss.to_string()))
    }

    fn snapshot_heights(&self, chain: &str) -> Vec<Height> {
        Network::of_chain(chain).into_iter().flat_map(|network| network.snapshots).copied().map(Height).collect()
    }

    async fn prune(&self, height: Height) -> Result<(), ChainError> {
        match self.rpc().call::<IgnoredAny>(Method::PruneBlockchain, json!([height.0])).await {
            Err(error) if !error.is(code::MISC, "too short for pruning") => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn set_downloading(&self, on: bool) -> Result<(), ChainError> {
        self.rpc().call::<IgnoredAny>(Method::SetNetworkActive, json!([on])).await?;
        Ok(())
    }

    fn link(&self, header: &Header) -> Link {
        wire::link(header)
    }

    fn check_block(&self, chain: &str, height: Height, header: &Header, block: &[u8]) -> Result<(), String> {
        checked(chain, height, header, block).map(drop)
    }

    fn pack_block(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        codec: Codec,
    ) -> Result<Record, String> {
        checked(chain, height, header, block).map(|(_, txids)| Record::pack_block(block, codec, &txids))
    }

    fn tiling(&self, chain: &str) -> Tiling {
        if chain == REGTEST.name { Tiling::SHORT_CHAIN } else { Tiling::LONG_CHAIN }
    }

    fn block_keys(&self, chain: &str, height: Height, header: &Header, block: &[u8]) -> Result<BlockKeys, String> {
        checked(chain, height, header, block).map(|(block, txids)| keys::of_block(height, &block, &txids))
    }

    fn pack_block_with_keys(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        codec: Codec,
    ) -> Result<(Record, Option<BlockKeys>), String> {
        let (block, txids) = checked(chain, height, header, block)?;
        Ok((Record::pack_block(block.raw, codec, &txids), Some(keys::of_block(height, &block, &txids))))
    }

    fn block_filter(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        spent: &[u8],
    ) -> Result<Vec<u8>, String> {
        filters::of_block(&checked(chain, height, header, block)?.0, spent)
    }

    fn filter_hash(&self, filter: &[u8]) -> Digest {
        filters::hash(filter)
    }

    fn filter_header(&self, filter_hash: Digest, previous: Digest) -> Digest {
        filters::header(filter_hash, previous)
    }

    async fn node_filters(&self, blocks: &[BlockHash]) -> Result<Option<Vec<NodeFilter>>, ChainError> {
        #[derive(Deserialize)]
        struct Hex {
            filter: String,
            header: String,
        }
        let params: Vec<_> = blocks.iter().map(|hash| json!([hash.to_string()])).collect();
        let read = |it: Hex| {
            Some(NodeFilter::new(const_hex::decode(it.filter).ok()?.into(), Digest(wire::hash_from_hex(&it.header)?)))
        };
        match self.rpc().batch::<Hex>(Method::GetBlockFilter, params).await {
            Ok(filters) => Ok(filters.into_iter().map(read).collect()),
            Err(RpcError::Refused { .. }) => Ok(None),
            Err(RpcError::NoAnswer(error)) => Err(error),
        }
    }

    fn check_spent(&self, record: &[u8]) -> Result<(), String> {
        spent::parse(record).map(drop).map_err(bad_spent)
    }

    fn check_spent_pieces(&self, pieces: &mut dyn Iterator<Item = Vec<u8>>) -> Result<(), String> {
        spent::check_pieces(pieces).map_err(bad_spent)
    }
}
