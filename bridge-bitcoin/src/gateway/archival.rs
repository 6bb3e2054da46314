//! `--as-archival`: reporting an unpruned node, for as long as the gateway can honour that.

use std::convert::Infallible;
use std::time::Duration;

use overlay::Chain as _;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use serde_json::json;
use tfr::Height;
use tokio::time::Instant;

use super::content::Content;
use super::history::History;
use crate::json::Object;
use crate::node::rpc::code;
use crate::{Method, Survey};

pub(super) const NODE_NETWORK: u64 = 1;
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// The node may be upgraded while we run.
const RELEARN_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Archival {
    history: History,
    /// Whether the node has wallets that cannot be given old blocks, and when that was found.
    has_stranded_wallets: Mutex<Option<(Instant, bool)>>,
    /// Why the claim was last found not to hold.
    obstacle: Mutex<Option<String>>,
}

impl Archival {
    pub(super) fn new(history: History) -> Self {
        Self { history, has_stranded_wallets: Mutex::default(), obstacle: Mutex::default() }
    }

    pub(super) fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    /// Keeps [`obstacle`](Self::obstacle) true while no client asks.
    pub(super) async fn watch(&self) -> Infallible {
        loop {
            if let Ok(node) = self.history.node().info().await {
                self.holds(node.first_block).await;
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }

    async fn holds(&self, first_block: Height) -> bool {
        let obstacle = if !self.history.covers_below(first_block).await {
            let peers =
                self.history.node().peer_status().obstacle.map(|why| format!(", and {why}")).unwrap_or_default();
            Some(format!(
                "the node has pruned the blocks below {first_block}, the archive does not have them all{peers}"
            ))
        } else if first_block > Height(0) && self.has_stranded_wallets().await {
            let way_out = "upgrade it to version 29 or later, or set disablewallet=1";
            Some(format!(
                "this Bitcoin Core cannot take pruned blocks back, so its wallets could not restore; {way_out}"
            ))
        } else {
            None
        };
        self.obstacle.lock().clone_from(&obstacle);
        obstacle.is_none()
    }

    async fn has_stranded_wallets(&self) -> bool {
        let (known, node) = (*self.has_stranded_wallets.lock(), self.history.node());
        if let Some((_, has)) = known.filter(|(when, _)| when.elapsed() < RELEARN_AFTER) {
            return has;
        }
        let Ok(version) = node.version().await else { return known.is_some_and(|(_, has)| has) };
        let has = version < Survey::VERSION_TAKING_BLOCKS_BACK
            && !node
                .rpc()
                .call::<IgnoredAny>(Method::GetWalletInfo, json!([]))
                .await
                .is_err_and(|it| it.is(code::NO_SUCH_METHOD, ""));
        *self.has_stranded_wallets.lock() = Some((Instant::now(), has));
        has
    }

    /// `getblockchaininfo` as an unpruned node gives it.
    pub(super) async fn chain_info(&self, info: &[u8]) -> Option<Content> {
        let mut info: Object = serde_json::from_slice(info).ok()?;
        self.holds(info.parse("pruneheight")?).await.then_some(())?;
        info.0.retain(|(key, _)| !["pruneheight", "automatic_pruning", "prune_target_size"].contains(&key.as_str()));
        Some(Content::json(&info.with("pruned", false)))
    }

    /// And `getnetworkinfo`.
    pub(super) async fn network_info(&self, info: &[u8]) -> Option<Content> {
        let info: Object = serde_json::from_slice(info).ok()?;
        let services = u64::from_str_radix(&info.parse::<String>("localservices")?, 16)
            .ok()
            .filter(|it| it & NODE_NETWORK == 0)?;
        self.holds(self.history.node().info().await.ok()?.first_block).await.then_some(())?;
        let names = [vec!["NETWORK".to_owned()], info.parse("localservicesnames")?].concat();
        Some(Content::json(
            &info.with("localservices", format!("{:016x}", services | NODE_NETWORK)).with("localservicesnames", names),
        ))
    }
}
