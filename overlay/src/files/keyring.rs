//! Files' keys, as the log has them for each reader.

use std::collections::BTreeMap;
use std::sync::Arc;

use grouping::files::{File, Rules, WrappedKey};
use grouping::{Group, MemberId};

use super::cipher::FileKey;
use super::error::FileError;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::view::View;

/// Unwraps files' keys for this member, and wraps them for others.
pub(crate) struct Keyring {
    context: Arc<Context>,
    view: Arc<View>,
}

impl Keyring {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, .. } = foundation;
        Arc::new(Self { context: context.clone(), view: view.clone() })
    }

    pub(super) fn key_of(&self, file: &File) -> Result<FileKey, FileError> {
        let wrapped = file.keys.get(&self.view.me()).ok_or(FileError::NoKey)?;
        let key = FileKey::from_wrapped(file.upload, wrapped, &self.context.identity);
        // The label shows a wrong key before a token is spent on it.
        key.filter(|key| key.name(&file.contents.label).is_some()).ok_or(FileError::WrongKey)
    }

    /// The key for this member, and for every other that `rules` admit.
    pub(super) fn keys_for_readers(
        &self,
        group: &Group,
        key: FileKey,
        rules: &Rules,
    ) -> BTreeMap<MemberId, WrappedKey> {
        let readers = group.members().map(|(id, _)| id);
        self.wrap_for(key, readers.filter(|&id| id == self.view.me() || (group.is_present(id) && rules.admit(id))))
    }

    pub(super) fn wrap_for(
        &self,
        key: FileKey,
        members: impl Iterator<Item = MemberId>,
    ) -> BTreeMap<MemberId, WrappedKey> {
        members.filter_map(|id| Some((id, key.wrap(id, self.context.host.random_bytes())?))).collect()
    }
}
