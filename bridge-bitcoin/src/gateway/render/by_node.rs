//! Has the node decode transactions and scripts. That is slow, and true to any version.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::prevouts::Origins;
use crate::block::{NO_OUTPOINT, Outputs};
use crate::gateway::coins::Spender;
use crate::gateway::history::Miss;
use crate::json::{Object, Raw};
use crate::spent::amount_to_json;
use crate::{Method, Node};

/// An output as the node describes it.
#[derive(Deserialize, Serialize)]
pub(super) struct Described {
    pub value: Raw,
    #[serde(rename = "scriptPubKey")]
    pub script: Raw,
}

/// With `origins`, each input has its `prevout`.
pub(super) async fn transactions(
    node: &Node,
    txs: &[Spender<'_>],
    origins: Option<&Origins>,
) -> Result<Vec<Object>, Miss> {
    let params: Vec<_> = txs.iter().map(|(tx, _)| json!([const_hex::encode(tx.raw), true])).collect();
    let mut objects: Vec<Object> = node.rpc().batch(Method::DecodeRawTransaction, params).await?;
    let lists: Vec<Outputs> = txs.iter().filter_map(|(_, spent)| spent.filter(|_| origins.is_some())).collect();
    let mut prevouts = outputs(node, &lists).await?.into_iter();
    for (object, (tx, spent)) in objects.iter_mut().zip(txs) {
        if let Some(spent) = spent {
            if let Some((prevouts, origins)) = prevouts.next().zip(origins) {
                let mut inputs: Vec<Object> = object.parse("vin").unwrap_or_default();
                for (input, prevout) in inputs.iter_mut().zip(prevouts) {
                    origins.add_prevout(input, prevout);
                }
                object.set("vin", inputs);
            }
            object.set("fee", amount_to_json(spent.satoshis().saturating_sub(tx.outputs().satoshis())));
        }
        object.set("hex", const_hex::encode(tx.raw));
    }
    Ok(objects)
}

/// Each list is wrapped in a transaction of its own.
pub(super) async fn outputs(node: &Node, lists: &[Outputs<'_>]) -> Result<Vec<Vec<Described>>, Miss> {
    #[derive(Deserialize)]
    struct Decoded {
        vout: Vec<Described>,
    }
    let wrap = |list: &Outputs| [&[2, 0, 0, 0, 1][..], &NO_OUTPOINT, &[0; 5], list.raw(), &[0; 4]].concat();
    let params: Vec<_> = lists.iter().map(|list| json!([const_hex::encode(wrap(list)), true])).collect();
    let decoded: Vec<Decoded> = node.rpc().batch(Method::DecodeRawTransaction, params).await?;
    Ok(decoded.into_iter().map(|decoded| decoded.vout).collect())
}
