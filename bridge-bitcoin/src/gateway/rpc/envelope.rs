//! What surrounds a JSON-RPC result: the version and the `id`, which a reply repeats from its call.

use hyper::StatusCode;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::gateway::content::Content;
use crate::gateway::render::Answer;
use crate::json::{self, Object};
use crate::node::rpc::{Refusal, code};

/// A reply, or a call, of which only the version and the `id` are read.
#[derive(Default, Deserialize)]
pub(super) struct Envelope<'a> {
    /// Nodes before version 28 answer JSON-RPC 2.0 as 1.0.
    #[serde(borrow)]
    jsonrpc: Option<&'a RawValue>,
    #[serde(borrow)]
    pub result: Option<&'a RawValue>,
    pub error: Option<Refusal>,
    /// `None` if absent, as against null.
    #[serde(borrow, default, deserialize_with = "present")]
    id: Option<&'a RawValue>,
}

fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

impl<'a> Envelope<'a> {
    /// Empty if `text` is no call or reply.
    pub(super) fn of(text: &'a [u8]) -> Self {
        serde_json::from_slice(text).unwrap_or_default()
    }

    /// Its version and its `id` alone, for when the rest is not to be kept.
    pub(super) fn to_text(&self) -> String {
        let members = [("jsonrpc", self.jsonrpc), ("id", self.id)].into_iter();
        json::text(&Object(members.filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned()))).collect()))
    }

    fn is_version_2(&self) -> bool {
        self.jsonrpc.is_some_and(|version| version.get() == r#""2.0""#)
    }

    pub(super) fn is_notification(&self) -> bool {
        self.is_version_2() && self.id.is_none()
    }

    /// The reply with `answer` in it, and the status that Core would give it.
    pub(super) fn around(&self, answer: Answer) -> (StatusCode, Content) {
        let failure = match answer.as_ref().err().map(|refusal| refusal.code) {
            Some(code::INVALID_REQUEST) => StatusCode::BAD_REQUEST,
            Some(code::NO_SUCH_METHOD) => StatusCode::NOT_FOUND,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let (status, before, after) = match (self.is_version_2(), answer.is_ok()) {
            (true, true) => (StatusCode::OK, r#"{"jsonrpc":"2.0","result":"#, ""),
            (true, false) => (StatusCode::OK, r#"{"jsonrpc":"2.0","error":"#, ""),
            (false, true) => (StatusCode::OK, r#"{"result":"#, r#","error":null"#),
            (false, false) => (failure, r#"{"result":null,"error":"#, ""),
        };
        let mut content = Content::default();
        content.push(before);
        content.append(answer.unwrap_or_else(|refusal| Content::json(&refusal)));
        content.push(after);
        if let Some(id) = self.id {
            content.push(r#","id":"#);
            content.push(id.get());
        }
        content.push("}");
        (status, content)
    }
}
