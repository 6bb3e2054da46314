//! A node that started from a UTXO snapshot, and fetches the blocks below it in the background.

use overlay::{Backfill, ChainError};
use serde::Deserialize;
use serde_json::json;
use tfr::{Height, Heights};

use super::rpc::code;
use super::{Method, Node};
use crate::network::Network;

#[derive(Deserialize)]
struct Chainstates {
    chainstates: Vec<Chainstate>,
}

#[derive(Deserialize)]
struct Chainstate {
    blocks: Height,
    snapshot_blockhash: Option<String>,
    validated: bool,
}

#[derive(Deserialize)]
struct Header {
    height: Height,
}

#[derive(Deserialize)]
struct TxStats {
    txcount: u64,
}

impl Node {
    /// About how much more disk the blocks below the snapshot, and their spent outputs, will take.
    pub async fn backfill_bytes(&self, chain: &str, backfill: Backfill) -> Result<u64, ChainError> {
        let to_come = self.transactions_up_to(backfill.snapshot).await?;
        let to_come = to_come.saturating_sub(self.transactions_up_to(backfill.validated).await?);
        Ok(to_come.saturating_mul(Network::bytes_per_transaction(chain)))
    }

    /// About what the blocks at `heights` take. The node keeps the count of their transactions when it prunes them.
    pub(crate) async fn estimated_bytes(&self, chain: &str, heights: Heights) -> Result<u64, ChainError> {
        let before = self.transactions_up_to(heights.first().previous().unwrap_or_default()).await?;
        let count = self.transactions_up_to(heights.last()).await?.saturating_sub(before);
        Ok(count.saturating_mul(Network::bytes_per_transaction(chain)))
    }

    /// The node knows this for a snapshot's block before it has any of them.
    async fn transactions_up_to(&self, height: Height) -> Result<u64, ChainError> {
        let hash: String = self.rpc().call(Method::GetBlockHash, json!([height])).await?;
        Ok(self.rpc().call::<TxStats>(Method::GetChainTxStats, json!([0, hash])).await?.txcount)
    }

    pub(super) async fn background_download(&self) -> Result<Option<Backfill>, ChainError> {
        let states = match self.rpc().call::<Chainstates>(Method::GetChainStates, json!([])).await {
            // The call came with `loadtxoutset`, in version 26.
            Err(error) if error.is(code::NO_SUCH_METHOD, "") => return Ok(None),
            reply => reply?.chainstates,
        };
        let Some(assumed) = states.iter().find(|state| !state.validated) else { return Ok(None) };
        let base = assumed.snapshot_blockhash.as_ref().ok_or_else(|| {
            ChainError::Failed(
                "the node's getchainstates has a state that is not validated, and no snapshot".to_owned(),
            )
        })?;
        let snapshot: Header = self.rpc().call(Method::GetBlockHeader, json!([base])).await?;
        let validated = states.iter().find(|state| state.validated).map_or(Height(0), |state| state.blocks);
        Ok(Some(Backfill::new(validated, snapshot.height)))
    }
}
