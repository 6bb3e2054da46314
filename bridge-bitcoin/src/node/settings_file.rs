//! Reads Core's `settings.json`, where the GUI and some RPC calls keep settings that override `bitcoin.conf`.

use std::collections::HashSet;
use std::fmt;
use std::path::Path;

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::LocateError;
use super::conf::read_text;

pub(super) struct Setting {
    /// Taken as it is: Core knows no section and no `no` here.
    pub key: String,
    pub line: usize,
    /// `None` for `false`, which negates, and for `null`, which brings back the default.
    pub values: Option<Vec<String>>,
}

pub(super) fn read(path: &Path) -> Result<Vec<Setting>, LocateError> {
    let text = read_text(path, std::convert::identity)?;
    let bad = |line, reason| LocateError::BadLine { path: path.to_owned(), line, reason };
    // The parser's own words could quote a password.
    let not_json = |line: usize| bad(line.max(1), "Core needs one JSON object here; correct the file, or remove it");
    let mut parser = serde_json::Deserializer::from_str(&text);
    let members = parser.deserialize_map(Members).and_then(|members| parser.end().map(|()| members));
    let (mut settings, mut keys, mut line, mut counted) = (Vec::new(), HashSet::new(), 1, 0);
    for (key, raw) in members.map_err(|error| not_json(error.line()))? {
        let offset = raw.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[counted..offset].matches('\n').count();
        counted = offset;
        if !keys.insert(key.clone()) {
            return Err(bad(line, "Core refuses a key that is given twice; remove one"));
        }
        let values = match serde_json::from_str(raw.get()).map_err(|_| not_json(line))? {
            Value::Null | Value::Bool(false) => None,
            Value::Array(values) => Some(values.into_iter().map(as_text).collect()),
            value => Some(vec![as_text(value)]),
        };
        settings.push(Setting { key, line, values });
    }
    Ok(settings)
}

fn as_text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        Value::Bool(on) => u8::from(on).to_string(),
        other => other.to_string(),
    }
}

/// Keeps repeated keys, and where each value stands in the text.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
