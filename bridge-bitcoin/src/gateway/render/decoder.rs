//! Decodes natively what it can, and leaves the rest to the node.

use serde::de::DeserializeOwned;
use tokio::task::yield_now;

use super::by_node::{self, Described};
use super::native::Native;
use super::prevouts::Origins;
use crate::Node;
use crate::block::Outputs;
use crate::gateway::coins::Spender;
use crate::gateway::history::Miss;
use crate::json::{self, Object};

pub(super) struct Decoder {
    pub node: Node,
    /// `None` unless we know how this node writes.
    pub native: Option<Native>,
}

impl Decoder {
    /// The JSON text of each. With `origins`, each input has its `prevout`.
    pub(super) async fn transactions(
        &self,
        txs: &[Spender<'_>],
        origins: Option<&Origins>,
    ) -> Result<Vec<Vec<u8>>, Miss> {
        let (ours, left) = attempt(txs, |spender| self.native?.transaction(spender, origins));
        // Without a request to wait for, a whole block would hold the thread.
        yield_now().await;
        let theirs = by_node::transactions(&self.node, &left, origins).await?;
        Ok(merge(ours, theirs.iter().map(|object| json::text(object).into_bytes())))
    }

    /// The same, for a caller that has members to add.
    pub(super) async fn objects(&self, txs: &[Spender<'_>], origins: Option<&Origins>) -> Result<Vec<Object>, Miss> {
        let (ours, left) = attempt(txs, |spender| self.native?.transaction(spender, origins).map(parse));
        yield_now().await;
        Ok(merge(ours, by_node::transactions(&self.node, &left, origins).await?))
    }

    pub(super) async fn outputs(&self, lists: &[Outputs<'_>]) -> Result<Vec<Vec<Described>>, Miss> {
        let (ours, left) = attempt(lists, |list| self.native?.outputs(list).map(parse));
        yield_now().await;
        Ok(merge(ours, by_node::outputs(&self.node, &left).await?))
    }
}

/// What `decode` makes of each item, and the items of which it makes nothing.
fn attempt<I: Copy, T>(items: &[I], decode: impl Fn(I) -> Option<T>) -> (Vec<Option<T>>, Vec<I>) {
    let decoded: Vec<_> = items.iter().copied().map(decode).collect();
    let left = items.iter().zip(&decoded).filter(|(_, decoded)| decoded.is_none()).map(|(item, _)| *item).collect();
    (decoded, left)
}

/// `theirs` has one for each gap in `ours`, since a batch with fewer answers fails.
fn merge<T>(ours: Vec<Option<T>>, theirs: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut theirs = theirs.into_iter();
    ours.into_iter().filter_map(|decoded| decoded.or_else(|| theirs.next())).collect()
}

fn parse<T: DeserializeOwned>(text: Vec<u8>) -> T {
    serde_json::from_slice(&text).expect("we write JSON, and no string in it needs an escape")
}
