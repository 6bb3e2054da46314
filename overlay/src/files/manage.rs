//! Listing, examining and removing files, and changing their rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use grouping::files::{Deed, File, FileId, FileObjection, RuleChange};
use grouping::{Group, MemberId};
use serde::{Deserialize, Serialize};

use super::deeds::Deeds;
use super::error::FileError;
use super::expelled::without_expelled;
use super::holders::{FileHolders, in_place, margin};
use super::keyring::Keyring;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::view::View;

/// What the log says of a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileInfo {
    pub id: String,
    /// `None` unless this member may read the file. It is the owner's text, and may hold any character.
    pub name: Option<String>,
    pub bytes: u64,
    pub owner: String,
    pub stored_ms: u64,
    pub allow: Vec<String>,
    pub deny: Vec<String>,
    pub tokens: Option<u32>,
    pub excluded_domains: Vec<String>,
    pub stripes: u32,
    pub k: u16,
    pub fragments: u16,
    pub links: u64,
    pub link_bytes: u64,
}

/// The files that this member owns or may read, the oldest first.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileList {
    pub files: Vec<FileInfo>,
    pub quota_bytes: u64,
    pub used_bytes: u64,
    /// This member's fragments of anyone's files.
    pub stored_bytes: u64,
}

/// What the members that are online say they hold of a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileHealth {
    /// How many more of them can be lost, whichever they are. `None` if the file cannot be read now.
    pub margin: Option<u16>,
    /// Fragments that are not on the member that they belong on, or whose member is offline.
    pub misplaced: u64,
    /// How many fragments each member holds.
    pub holders: BTreeMap<String, u64>,
}

/// Answers the commands that neither put nor get.
pub(crate) struct FileManager {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    deeds: Arc<Deeds>,
    keyring: Arc<Keyring>,
    file_holders: Arc<FileHolders>,
}

impl FileManager {
    pub(crate) fn new(
        foundation: &Foundation,
        deeds: &Arc<Deeds>,
        keyring: &Arc<Keyring>,
        file_holders: &Arc<FileHolders>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            deeds: deeds.clone(),
            keyring: keyring.clone(),
            file_holders: file_holders.clone(),
        })
    }

    pub(crate) async fn files(self: &Arc<Self>) -> Result<FileList, FileError> {
        let manager = self.clone();
        let (group, me, stored_bytes) = (self.view.group(), self.view.me(), self.context.store.files.stored_bytes());
        let list = move || {
            let is_listed = |file: &&Arc<File>| !file.is_spent() && file.admits(&group, me);
            let mut files: Vec<_> =
                group.shelf().files().filter(is_listed).map(|it| manager.info(&group, it)).collect();
            files.sort_by_key(|file| file.stored_ms);
            FileList {
                files,
                quota_bytes: group.policy().file_quota,
                used_bytes: group.shelf().used_by(me),
                stored_bytes,
            }
        };
        Ok(self.context.offload(list).await)
    }

    /// See [`Sidecar::find_file`](crate::Sidecar::find_file).
    pub(crate) async fn find_file(&self, digits: &str) -> Result<(FileId, FileInfo), FileError> {
        let find = |group: &Group| {
            let mut found = group.shelf().files().filter(|file| file.id.to_string().starts_with(digits));
            match (found.next(), found.next()) {
                (Some(file), None) => Ok((file.id, self.info(group, file))),
                (None, _) => Err(FileObjection::Unknown.into()),
                _ => Err(FileError::Ambiguous),
            }
        };
        match find(&self.view.group()) {
            // It may have been put at another member a moment ago.
            Err(FileError::Objection(_)) => find(&*self.peers.roll_call_for_log().await),
            found => found,
        }
    }

    pub(crate) async fn file_health(&self, id: FileId) -> Result<FileHealth, FileError> {
        let group = self.peers.roll_call_for_log().await;
        let file = group.shelf().by_id(id).ok_or(FileObjection::Unknown)?;
        let (holdings, code) = (self.file_holders.holdings(&group, file).await, &file.plan.code);
        let (mut least, mut misplaced, mut holders) = (Some(u16::MAX), 0, BTreeMap::<MemberId, u64>::new());
        for (stripe, places) in (0..).zip(self.file_holders.places(&group, file).await) {
            let held = holdings.of(stripe);
            // An expelled member still serves, and may switch off at any time.
            let [now, lasting] =
                [&held, &without_expelled(&group, held.clone())].map(|held| margin(held, code.data_fragments()));
            least = least.min(now.map(|_| lasting.unwrap_or(0)));
            misplaced +=
                u64::from(code.fragments()) - in_place(&places, &held).map(|set| set.len() as u64).sum::<u64>();
            held.iter().for_each(|(&id, set)| *holders.entry(id).or_default() += set.len() as u64);
        }
        let holders = holders.into_iter().map(|(id, count)| (id.to_string(), count)).collect();
        Ok(FileHealth { margin: least, misplaced, holders })
    }

    /// See [`Sidecar::change_file_rules`](crate::Sidecar::change_file_rules).
    pub(crate) async fn change_file_rules(&self, id: FileId, change: RuleChange) -> Result<(), FileError> {
        let group = self.view.group();
        let file = group.shelf().by_id(id).ok_or(FileObjection::Unknown)?;
        if file.owner != self.view.me() {
            return Err(FileObjection::OwnerOnly(file.owner).into());
        }
        let keys = self.keyring.keys_for_readers(&group, self.keyring.key_of(file)?, &change.applied_to(&file.rules));
        Ok(self.deeds.log_deed(Deed::Rule { upload: file.upload, change, keys }).await?)
    }

    /// See [`Sidecar::remove_file`](crate::Sidecar::remove_file).
    pub(crate) async fn remove_file(&self, id: FileId) -> Result<(), FileError> {
        let upload = self.view.group().shelf().by_id(id).ok_or(FileObjection::Unknown)?.upload;
        Ok(self.deeds.log_deed(Deed::Remove(upload)).await?)
    }

    fn info(&self, group: &Group, file: &File) -> FileInfo {
        let key = self.keyring.key_of(file).ok().filter(|_| file.admits(group, self.view.me()));
        FileInfo {
            id: file.id.to_string(),
            name: key.and_then(|key| key.name(&file.contents.label)),
            bytes: file.plan.len,
            owner: file.owner.to_string(),
            stored_ms: file.stored.0,
            allow: file.rules.allow.iter().map(MemberId::to_string).collect(),
            deny: file.rules.deny.iter().map(MemberId::to_string).collect(),
            tokens: file.rules.tokens,
            excluded_domains: file.plan.excluded.iter().cloned().collect(),
            stripes: file.plan.stripes(),
            k: file.plan.code.data_fragments(),
            fragments: file.plan.code.fragments(),
            links: file.contents.links.count() as u64,
            link_bytes: file.contents.links.stored_len() as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;

    use super::*;
    use crate::files::holders::spread_of;

    #[test]
    fn the_margin_counts_the_loss_of_the_largest_holders_first() {
        let of = |holders: &[u8], k| {
            margin(&spread_of(&holders.iter().map(|&no| MemberId(PublicKey([no; 32]))).collect::<Vec<_>>()), k)
        };
        assert_eq!(of(&[1, 2, 3, 4, 5, 6], 4), Some(2));
        assert_eq!(of(&[1, 2, 3, 4, 5, 1], 4), Some(1));
        assert_eq!(of(&[1, 2, 1], 2), Some(0));
        assert_eq!(of(&[1, 2, 3], 4), None);
    }
}
