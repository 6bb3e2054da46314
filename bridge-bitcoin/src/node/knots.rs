//! Refusing Bitcoin Knots' BLAKE2b fork. It calls its chain "main" too, and shares Bitcoin's early blocks.

use overlay::{ChainError, HEADER_LEN};
use serde_json::json;

use super::software::Software;
use super::{Method, Node};

/// A header's length after the fork.
const FORKED_HEADER_LEN: usize = 164;
/// From 29.4.1 on, Knots leaves these chains.
const FIRST_FORKING_VERSION: u32 = 290_401;
const FORKED_CHAINS: [&str; 2] = ["main", "testnet4"];

fn has_the_fork(software: &Software) -> bool {
    software.subversion.contains("/Knots:") && software.version >= FIRST_FORKING_VERSION
}

fn refusal(sign: &str) -> ChainError {
    ChainError::Failed(format!(
        "the node follows Bitcoin Knots' BLAKE2b fork ({sign}), so gcblock seals nothing from it and prunes nothing on \
         it: use Bitcoin Core"
    ))
}

impl Node {
    /// Asks only when the node has a new best block.
    pub(super) async fn refuse_knots_fork(&self, chain: &str, tip: &str) -> Result<(), ChainError> {
        if *self.0.accepted_tip.lock() == tip {
            return Ok(());
        }
        let header: String = self.rpc().call(Method::GetBlockHeader, json!([tip, false])).await?;
        match header.len() / 2 {
            HEADER_LEN => {}
            FORKED_HEADER_LEN => return Err(refusal("its headers have 164 bytes")),
            len => {
                let text = format!("the node's headers have {len} bytes, and Bitcoin's have 80: use Bitcoin Core");
                return Err(ChainError::Failed(text));
            }
        }
        // One that is still syncing has Bitcoin's blocks. Its operator should hear before any of them is pruned.
        // Where the node will not say what it is, the headers still tell in time.
        if FORKED_CHAINS.contains(&chain) && Software::of(self).await?.as_ref().is_some_and(has_the_fork) {
            return Err(refusal("as Knots does from version 29.4.1 on"));
        }
        tip.clone_into(&mut self.0.accepted_tip.lock());
        Ok(())
    }
}
