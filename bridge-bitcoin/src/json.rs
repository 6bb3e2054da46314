//! JSON that passes through unchanged: members keep their order, and numbers their digits.

use std::fmt;

use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

pub(crate) type Raw = Box<RawValue>;

pub(crate) fn raw(value: &(impl Serialize + ?Sized)) -> Raw {
    serde_json::value::to_raw_value(value).expect("our maps have string keys, so they serialize")
}

pub(crate) fn text(value: &impl Serialize) -> String {
    Box::<str>::from(raw(value)).into()
}

/// An object whose members are kept as the text that they came in.
#[derive(Default)]
pub(crate) struct Object(pub Vec<(String, Raw)>);

impl Object {
    /// Of repeated keys the first counts, as in Core.
    pub(crate) fn get(&self, key: &str) -> Option<&RawValue> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| &**value)
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(self.get(key)?.get()).ok()
    }

    /// Replaces a member where it stands, or adds it at the end.
    pub(crate) fn set(&mut self, key: &str, value: impl Serialize) {
        match self.0.iter_mut().find(|(name, _)| name == key) {
            Some((_, old)) => *old = raw(&value),
            None => self.0.push((key.to_owned(), raw(&value))),
        }
    }

    /// Adds a member before the one named `next`, or at the end.
    pub(crate) fn insert_before(&mut self, next: &str, key: &str, value: impl Serialize) {
        let index = self.0.iter().position(|(name, _)| name == next).unwrap_or(self.0.len());
        self.0.insert(index, (key.to_owned(), raw(&value)));
    }

    pub(crate) fn with(mut self, key: &str, value: impl Serialize) -> Self {
        self.set(key, value);
        self
    }
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Object {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
