//! A node that started from a UTXO snapshot, and fetches the blocks below it in the background.

use overlay::{Backfill, ChainError};
use serde::Deserialize;
use serde_json::json;
use tfr::Height;

use super::Node;
use super::rpc::code;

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

impl Node {
    pub(super) async fn background_download(&self) -> Result<Option<Backfill>, ChainError> {
        let states = match self.rpc().call::<Chainstates>("getchainstates", json!([])).await {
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
        let snapshot: Header = self.rpc().call("getblockheader", json!([base])).await?;
        let validated = states.iter().find(|state| state.validated).map_or(Height(0), |state| state.blocks);
        Ok(Some(Backfill::new(validated, snapshot.height)))
    }
}
