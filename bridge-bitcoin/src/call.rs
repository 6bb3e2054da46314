//! One JSON-RPC call, read as Core reads it.

use serde::de::DeserializeOwned;
use serde_json::json;
use serde_json::value::RawValue;
use tfr::BlockHash;

use crate::json::{Object, Raw, raw};
use crate::wire::parse_block_hash;

pub(crate) struct Call(Object);

impl Call {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok().map(Self)
    }

    pub(crate) fn method(&self) -> String {
        self.0.parse("method").unwrap_or_default()
    }

    pub(crate) fn id(&self) -> Option<&RawValue> {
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
        let in_list = |list: &RawValue| {
            serde_json::from_str(serde_json::from_str::<Vec<&RawValue>>(list.get()).ok()?.get(position)?.get()).ok()
        };
        let Some(named) = self.0.parse::<Object>("params") else { return in_list(self.0.get("params")?) };
        match names.iter().find(|name| named.get(name).is_some()) {
            Some(name) => named.parse(name),
            None => in_list(named.get("args")?),
        }
    }

    /// Whether a flag is on, in the object of options at `position` or as a named parameter of its own.
    pub(crate) fn option(&self, position: usize, name: &str) -> bool {
        let in_options = self.param::<Object>(position, &["options"]).and_then(|options| options.parse(name));
        in_options.or_else(|| self.0.parse::<Object>("params")?.parse(name)) == Some(true)
    }

    /// The method of a call that may be too long to be parsed whole.
    pub(crate) fn method_of(text: &[u8]) -> Option<String> {
        #[derive(serde::Deserialize)]
        struct Named {
            method: String,
        }
        serde_json::from_slice::<Named>(text).ok().map(|named| named.method)
    }

    pub(crate) fn has_no_params(&self) -> bool {
        self.0.parse::<serde_json::Value>("params").is_none_or(|it| [json!(null), json!([]), json!({})].contains(&it))
    }

    pub(crate) fn params(&self) -> Raw {
        self.0.get("params").map_or_else(|| raw(&[(); 0]), ToOwned::to_owned)
    }

    /// The parameters, with the first, which is also called `name`, set to `value`.
    pub(crate) fn params_with_first(&self, name: &str, value: &str) -> Option<Raw> {
        let in_list = |list: &RawValue| {
            let mut list: Vec<Raw> = serde_json::from_str(list.get()).ok()?;
            *list.first_mut()? = raw(value);
            Some(raw(&list))
        };
        let Some(named) = self.0.parse::<Object>("params") else { return in_list(self.0.get("params")?) };
        if named.get(name).is_some() {
            return Some(raw(&named.with(name, value)));
        }
        let args = in_list(named.get("args")?)?;
        Some(raw(&named.with("args", args)))
    }

    pub(crate) fn block_hash(&self, position: usize) -> Option<BlockHash> {
        parse_block_hash(&self.param::<String>(position, &["blockhash"])?)
    }

    /// The second parameter of the calls that have a verbosity: a number, or a boolean for 0 and 1.
    pub(crate) fn verbosity(&self, default: i64) -> i64 {
        let names = ["verbosity", "verbose"];
        self.param(1, &names).or_else(|| self.param::<bool>(1, &names).map(i64::from)).unwrap_or(default)
    }
}
