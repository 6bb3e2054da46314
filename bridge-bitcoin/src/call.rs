//! One JSON-RPC call, read as Core reads it.

use serde::de::DeserializeOwned;
use serde_json::Value;
use tfr::BlockHash;

use crate::json::Object;
use crate::wire::parse_block_hash;

pub(crate) struct Call(Object);

impl Call {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok().map(Self)
    }

    pub(crate) fn method(&self) -> String {
        self.0.parse("method").unwrap_or_default()
    }

    pub(crate) fn id(&self) -> Option<&serde_json::value::RawValue> {
        self.0.get("id")
    }

    /// Core takes a list, an object or nothing.
    pub(crate) fn has_malformed_params(&self) -> bool {
        self.0.get("params").is_some_and(|params| !params.get().starts_with(['[', '{', 'n']))
    }

    pub(crate) fn is_version_2(&self) -> bool {
        self.0.parse::<String>("jsonrpc").is_some_and(|version| version == "2.0")
    }

    /// A notification gets no reply.
    pub(crate) fn is_notification(&self) -> bool {
        self.is_version_2() && self.id().is_none()
    }

    /// The parameter at `position`, or under one of `names`. Named calls may list their first parameters in `args`.
    pub(crate) fn param<T: DeserializeOwned>(&self, position: usize, names: &[&str]) -> Option<T> {
        let params: Value = self.0.parse("params")?;
        let named = || names.iter().find_map(|name| params.get(name));
        let value = params.get(position).or_else(named).or_else(|| params.get("args")?.get(position))?;
        T::deserialize(value).ok()
    }

    pub(crate) fn block_hash(&self, position: usize) -> Option<BlockHash> {
        parse_block_hash(&self.param::<String>(position, &["blockhash"])?)
    }

    /// The second parameter of the calls that have a verbosity: a number, or a boolean for 0 and 1.
    pub(crate) fn verbosity(&self, default: i64) -> i64 {
        let value: Option<Value> = self.param(1, &["verbosity", "verbose"]);
        value.and_then(|value| value.as_i64().or(value.as_bool().map(i64::from))).unwrap_or(default)
    }
}
