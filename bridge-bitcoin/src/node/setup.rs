//! How the node is set up, as far as the sidecar depends on it.

use std::collections::HashMap;

use overlay::ChainError;
use serde::Deserialize;
use serde_json::json;

use super::{Method, Node};

/// What a running node says about its set-up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survey {
    /// Such as 290100 for 29.1.
    pub version: u32,
    pub has_txindex: bool,
    pub has_spender_index: bool,
    /// `None` without a block filter index, and `Some(false)` while it is being built.
    pub filter_index_synced: Option<bool>,
    pub has_rest: bool,
    /// Whether its REST also gives spent outputs.
    pub has_rest_spent: bool,
    pub network_active: bool,
    /// How many seconds its peers' clocks are ahead of its own. `None` without peers.
    pub clock_offset: Option<i64>,
    /// When its best block says that it was made, in Unix seconds.
    pub tip_time: Option<u64>,
}

impl Survey {
    /// Before this version, a node cannot tell which outputs a block spends.
    pub const VERSION_TELLING_SPENT: u32 = 230_000;
    /// Before this version, a node answers `duplicate` for a pruned block, and stores nothing.
    pub const VERSION_TAKING_BLOCKS_BACK: u32 = 290_000;
}

#[derive(Deserialize)]
struct NetworkInfo {
    version: u32,
    networkactive: bool,
    #[serde(default)]
    connections: u32,
    timeoffset: Option<i64>,
}

#[derive(Deserialize)]
struct Index {
    synced: bool,
}

#[derive(Deserialize)]
struct Tip {
    bestblockhash: String,
    time: Option<u64>,
}

impl Node {
    pub async fn survey(&self) -> Result<Survey, ChainError> {
        let network = self.network_info().await?;
        let tip: Tip = self.rpc().call(Method::GetBlockchainInfo, json!([])).await?;
        let offers = async |path: String| Ok::<_, ChainError>(self.rpc().rest(&path).await?.0.is_success());
        Ok(Survey {
            version: network.version,
            has_txindex: self.index("txindex").await?.is_some(),
            has_spender_index: self.index("txospenderindex").await?.is_some(),
            filter_index_synced: self.filter_index().await?,
            has_rest: offers("blockhashbyheight/0.hex".to_owned()).await?,
            has_rest_spent: offers(format!("spenttxouts/{}.bin", tip.bestblockhash)).await?,
            network_active: network.networkactive,
            clock_offset: network.timeoffset.filter(|_| network.connections > 0),
            tip_time: tip.time,
        })
    }

    async fn network_info(&self) -> Result<NetworkInfo, ChainError> {
        Ok(self.rpc().call(Method::GetNetworkInfo, json!([])).await?)
    }

    pub(crate) async fn version(&self) -> Result<u32, ChainError> {
        Ok(self.network_info().await?.version)
    }

    /// Whether the index is synced. `None` if the node has none of that name.
    pub(crate) async fn index(&self, name: &str) -> Result<Option<bool>, ChainError> {
        let indexes: HashMap<String, Index> = self.rpc().call(Method::GetIndexInfo, json!([])).await?;
        Ok(indexes.get(name).map(|index| index.synced))
    }

    pub(crate) async fn filter_index(&self) -> Result<Option<bool>, ChainError> {
        self.index("basic block filter index").await
    }

    /// The room left beside its block files. `None` if we do not know where they are.
    pub fn free_disk_bytes(&self) -> Option<u64> {
        let disk = rustix::fs::statvfs(self.0.location.blocks_dir.as_ref()?).ok()?;
        Some(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}
