//! Which program the node is, in its own words.

use overlay::ChainError;
use serde::Deserialize;
use serde_json::json;

use super::rpc::RpcError;
use super::{Method, Node};

#[derive(Clone, Deserialize, PartialEq)]
pub(crate) struct Software {
    /// 310100 for 31.1.0.
    pub version: u32,
    /// Its user agent (BIP 14).
    #[serde(default)]
    pub subversion: String,
}

impl Software {
    /// `None` if we may not ask. A whitelist that is enough for the gateway must not stop it.
    pub(crate) async fn of(node: &Node) -> Result<Option<Self>, RpcError> {
        match node.rpc().call(Method::GetNetworkInfo, json!([])).await {
            Err(RpcError::NoAnswer(ChainError::Unauthorized(_))) => Ok(None),
            answer => answer.map(Some),
        }
    }
}
