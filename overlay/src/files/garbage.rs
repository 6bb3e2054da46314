//! Logging what is due, and deleting the fragments of files that are gone.

use std::io;
use std::sync::Arc;

use grouping::files::{Deed, File};
use grouping::{Group, LogHeight};
use tfr::Digest;

use super::deeds::Deeds;
use super::garbage_rules::OrphanFacts;
use super::holders::FileHolders;
use super::keyring::Keyring;
use super::put::FileWriter;
use super::serve::FileServer;
use super::stripe::StripeId;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::runtime::{Backoff, Topic};
use crate::segments::{Deletion, DeletionGuard};
use crate::view::View;

/// Logs the deeds that are due, and deletes the fragments of files that are gone or whose room the chain needs.
pub(crate) struct FileCollector {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) guard: Arc<DeletionGuard>,
    peers: Arc<Peers>,
    deeds: Arc<Deeds>,
    keyring: Arc<Keyring>,
    pub(super) file_server: Arc<FileServer>,
    pub(super) file_holders: Arc<FileHolders>,
    file_writer: Arc<FileWriter>,
}

impl FileCollector {
    pub(crate) fn new(
        foundation: &Foundation,
        deeds: &Arc<Deeds>,
        keyring: &Arc<Keyring>,
        file_server: &Arc<FileServer>,
        file_holders: &Arc<FileHolders>,
        file_writer: &Arc<FileWriter>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, guard, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            guard: guard.clone(),
            peers: peers.clone(),
            deeds: deeds.clone(),
            keyring: keyring.clone(),
            file_server: file_server.clone(),
            file_holders: file_holders.clone(),
            file_writer: file_writer.clone(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut swept, mut evicting) = (None, Backoff::default());
        loop {
            let outcome = self.sweep(&mut swept).await.and(self.make_way_for_chain(&mut evicting).await);
            let warning = outcome.err().map(|error| format!("Fragments of files cannot be deleted: {error}."));
            self.context.telemetry.set_warning(Topic::FileGarbage, warning);
            for deed in self.deeds_due(&self.view.group()) {
                self.deeds.try_deed(deed).await;
            }
            self.view.rest(&mut changes).await;
        }
    }

    fn deeds_due(&self, group: &Group) -> Vec<Deed> {
        let (shelf, me) = (group.shelf(), self.view.me());
        let is_stray = |id: &_| !self.file_writer.uploading.lock().contains(id);
        let own_uploads = shelf.uploads().filter(|(_, upload)| upload.owner == me).map(|(id, _)| id);
        let mut deeds: Vec<_> = own_uploads.filter(is_stray).map(Deed::Abandon).collect();
        // The duty node proposes, so its clock is the one that the deed is judged by.
        deeds.extend((group.duty() == me && shelf.has_expired(self.context.now().wall)).then_some(Deed::Expire));
        deeds.extend(shelf.files().find_map(|file| self.sharing(group, file)));
        deeds
    }

    /// The owner passes the key on to newcomers, and while it is away, one of the readers.
    fn sharing(&self, group: &Group, file: &File) -> Option<Deed> {
        let is_owed = |&id: &_| !file.keys.contains_key(&id) && file.admits(group, id);
        let owed: Vec<_> = group.members().map(|(id, _)| id).filter(is_owed).collect();
        if owed.is_empty() || file.is_spent() {
            return None;
        }
        let able =
            self.peers.around(group).into_iter().filter(|&id| file.keys.contains_key(&id) && file.admits(group, id));
        able.min_by_key(|&id| (id != file.owner, id)).filter(|&id| id == self.view.me())?;
        let keys = self.keyring.wrap_for(self.keyring.key_of(file).ok()?, owed.into_iter());
        (!keys.is_empty()).then_some(Deed::Share { upload: file.upload, keys })
    }

    /// Deletes what belongs to no file and no open upload. `swept` is the state at the last time.
    async fn sweep(&self, swept: &mut Option<(LogHeight, u64)>) -> io::Result<()> {
        let (packs, version) = (&self.context.store.files, self.context.store.files.version());
        if *swept == Some((self.view.group().height(), version)) {
            return Ok(());
        }
        // Packs are listed first: the upload of each is then in the log that is read next.
        let (mut unlogged, group) = (packs.digests(), self.view.group());
        let is_log_current = self.peers.is_log_current(&group);
        if !is_log_current {
            return Ok(());
        }
        for digest in group.shelf().files().flat_map(|file| &file.contents.stripes) {
            unlogged.remove(digest);
        }
        let awaited = self.file_server.stripes_awaiting_their_file();
        for digest in unlogged {
            let is_of_open_upload = awaited.contains(&digest) || self.names_open_upload(&group, digest).await;
            if (OrphanFacts { is_log_current, is_of_open_upload }).is_garbage() {
                let is_still_unlogged = |now: &Group| {
                    now.head() == group.head()
                        || now.shelf().files().all(|file| !file.contents.stripes.contains(&digest))
                };
                self.guard.delete(Deletion::FileStripe(digest), is_still_unlogged).await?;
            }
        }
        *swept = Some((group.height(), version));
        Ok(())
    }

    async fn names_open_upload(&self, group: &Group, digest: Digest) -> bool {
        let manifest = self.context.with_store(move |store| store.files.manifest(digest)).await;
        manifest.and_then(|it| StripeId::of(&it)).is_some_and(|stripe| group.shelf().upload(stripe.upload).is_some())
    }
}
