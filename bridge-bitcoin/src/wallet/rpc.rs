//! The calls that a rescan makes of one of Core's wallets.

use std::collections::BTreeMap;

use overlay::ChainError;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tfr::{Height, Heights};

use crate::node::rpc::{RpcError, code};
use crate::{Method, Node};

/// `scanblocks` takes no longer range of one descriptor.
const MAX_RANGE_LEN: usize = 1_000_000;

pub(super) struct Wallet<'a> {
    pub node: &'a Node,
    pub name: &'a str,
}

/// The scripts that a wallet watches: each descriptor, with its range if it has one.
#[derive(Default, PartialEq)]
pub(super) struct Scripts(pub BTreeMap<String, Option<[u32; 2]>>);

impl Scripts {
    pub(super) fn count(&self) -> u64 {
        self.0.values().map(|range| range.map_or(1, |[first, last]| u64::from(last.saturating_sub(first)) + 1)).sum()
    }

    /// Those that `earlier` lacks, as `scanblocks` takes them. A range only ever grows at its end.
    pub(super) fn beyond(&self, earlier: &Self) -> Vec<Value> {
        let mut objects = Vec::new();
        for (descriptor, range) in &self.0 {
            match (range, earlier.0.get(descriptor)) {
                (None, None) => objects.push(json!(descriptor)),
                (None, Some(_)) => {}
                (&Some([first, last]), known) => {
                    let first = known.copied().flatten().map_or(first, |[_, known_last]| known_last + 1);
                    let piece = |start: u32| [start, last.min(start + (MAX_RANGE_LEN as u32 - 1))];
                    let pieces = (first..=last).step_by(MAX_RANGE_LEN).map(piece);
                    objects.extend(pieces.map(|range| json!({ "desc": descriptor, "range": range })));
                }
            }
        }
        objects
    }
}

impl Wallet<'_> {
    async fn call<T: DeserializeOwned>(&self, method: Method, params: Value) -> Result<T, RpcError> {
        let path = format!("/wallet/{}", utf8_percent_encode(self.name, NON_ALPHANUMERIC));
        self.node.rpc().call_at(&path, None, method, params).await
    }

    /// How many transactions it knows. `None` if it is not loaded.
    pub(super) async fn transactions(&self) -> Result<Option<u64>, RpcError> {
        #[derive(Deserialize)]
        struct Info {
            txcount: u64,
        }
        match self.call::<Info>(Method::GetWalletInfo, json!([])).await {
            Err(error) if error.is(code::NO_SUCH_WALLET, "") => Ok(None),
            info => Ok(Some(info?.txcount)),
        }
    }

    pub(super) async fn is_locked(&self) -> Result<bool, RpcError> {
        #[derive(Deserialize)]
        struct Info {
            unlocked_until: Option<i64>,
        }
        Ok(self.call::<Info>(Method::GetWalletInfo, json!([])).await?.unlocked_until == Some(0))
    }

    /// Empty for a wallet from before descriptors.
    pub(super) async fn scripts(&self) -> Result<Scripts, RpcError> {
        #[derive(Deserialize)]
        struct List {
            descriptors: Vec<Descriptor>,
        }
        #[derive(Deserialize)]
        struct Descriptor {
            desc: String,
            range: Option<[u32; 2]>,
        }
        match self.call::<List>(Method::ListDescriptors, json!([])).await {
            Err(error) if error.is(code::WALLET, "non-descriptor") => Ok(Scripts::default()),
            list => Ok(Scripts(list?.descriptors.into_iter().map(|entry| (entry.desc, entry.range)).collect())),
        }
    }

    /// Has it read the blocks from `first` to `last`, or to the tip and then the mempool. Gives the last that it read.
    pub(super) async fn scan(&self, first: Height, last: Option<Height>) -> Result<Option<Height>, RpcError> {
        #[derive(Deserialize)]
        struct Scanned {
            stop_height: Option<Height>,
        }
        Ok(self.call::<Scanned>(Method::RescanBlockchain, json!([first, last])).await?.stop_height)
    }

    /// The heights whose filters match any of `scripts`, in order. `None` if the node cannot derive them.
    pub(super) async fn matches(&self, scripts: Vec<Value>, heights: Heights) -> Result<Option<Vec<Height>>, RpcError> {
        #[derive(Deserialize)]
        struct Scan {
            relevant_blocks: Vec<String>,
            completed: bool,
        }
        #[derive(Deserialize)]
        struct Header {
            height: Height,
        }
        let params = json!(["start", scripts, heights.first(), heights.last()]);
        let scan = match self.node.rpc().call_at::<Scan>("/", None, Method::ScanBlocks, params).await {
            Err(error) if error.is(code::NOT_FOUND, "") => return Ok(None),
            scan => scan?,
        };
        if !scan.completed {
            return Err(ChainError::Failed("the node's scan of its block filters was aborted".to_owned()).into());
        }
        let params: Vec<_> = scan.relevant_blocks.iter().map(|hash| json!([hash])).collect();
        let headers: Vec<Header> = self.node.rpc().batch(Method::GetBlockHeader, params).await?;
        let mut matches: Vec<Height> = headers.iter().map(|header| header.height).collect();
        matches.sort_unstable();
        Ok(Some(matches))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_further_round_asks_only_for_new_scripts() {
        let scripts = |last| Scripts([("fixed".into(), None), ("ranged".into(), Some([0, last]))].into());
        let ranged = |first: u32, last: u32| json!({ "desc": "ranged", "range": [first, last] });
        assert_eq!(scripts(9).beyond(&Scripts::default()), [json!("fixed"), ranged(0, 9)]);
        assert!(scripts(9).beyond(&scripts(9)).is_empty());
        assert_eq!(scripts(1_000_020).beyond(&scripts(9)), [ranged(10, 1_000_009), ranged(1_000_010, 1_000_020)]);
    }
}
