//! Logging what is due, and deleting the fragments of files that are gone.

use std::collections::BTreeSet;
use std::io;

use grouping::files::{Deed, File};
use grouping::{Group, LogHeight};
use tfr::Digest;

use super::holding::place_of;
use crate::session::Session;
use crate::status::Topic;
use crate::timing::Backoff;

pub(super) async fn tidy(session: &Session) {
    let mut changes = session.base.changed.listen();
    let (mut swept, mut shedding) = (None, Backoff::default());
    loop {
        let outcome = session.sweep(&mut swept).await.and(session.make_way_for_chain(&mut shedding).await);
        let warning = outcome.err().map(|error| format!("Fragments of files cannot be deleted: {error}."));
        session.base.board.set_warning(Topic::FileGarbage, warning);
        for deed in session.deeds_due(&session.group()) {
            session.try_deed(deed).await;
        }
        session.rest(&mut changes).await;
    }
}

impl Session {
    fn deeds_due(&self, group: &Group) -> Vec<Deed> {
        let (shelf, me) = (group.shelf(), self.me());
        let is_stray = |id: &_| !self.filing.uploading.lock().contains(id);
        let own_uploads = shelf.uploads().filter(|(_, upload)| upload.owner == me).map(|(id, _)| id);
        let mut deeds: Vec<_> = own_uploads.filter(is_stray).map(Deed::Abandon).collect();
        // The duty node proposes, so its clock is the one that the deed is judged by.
        deeds.extend((group.duty() == me && shelf.has_expired(self.base.now().wall)).then_some(Deed::Expire));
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
        let able = self.around(group).into_iter().filter(|&id| file.keys.contains_key(&id) && file.admits(group, id));
        able.min_by_key(|&id| (id != file.owner, id)).filter(|&id| id == self.me())?;
        let keys = self.wrap_for(self.key_of(file).ok()?, owed.into_iter());
        (!keys.is_empty()).then_some(Deed::Share { upload: file.upload, keys })
    }

    /// Deletes what belongs to no file and no open upload. `swept` is the state at the last time.
    async fn sweep(&self, swept: &mut Option<(LogHeight, u64)>) -> io::Result<()> {
        let (packs, version) = (&self.base.store.files, self.base.store.files.version());
        if *swept == Some((self.group().height(), version)) {
            return Ok(());
        }
        // Packs are listed first: the upload of each is then in the log that is read next.
        let (mut unlogged, group) = (packs.digests(), self.group());
        // A log that was fetched anew may be older than the packs.
        let is_current =
            self.has_quorum(&group) && self.online(&group).iter().all(|(_, it)| it.height <= group.height());
        for digest in group.shelf().files().flat_map(|file| &file.contents.stripes) {
            unlogged.remove(digest);
        }
        let awaited: BTreeSet<Digest> = {
            let mut taken = self.filing.taken.lock();
            let now = self.group();
            taken.retain(|(upload, _), _| now.shelf().upload(*upload).is_some());
            taken.values().map(|(digest, _)| *digest).collect()
        };
        if !is_current {
            return Ok(());
        }
        let height = group.height();
        let delete = move |store: &crate::store::Store| {
            let is_open =
                |digest| store.files.manifest(digest).is_some_and(|it| group.shelf().upload(place_of(&it).0).is_some());
            unlogged
                .difference(&awaited)
                .filter(|&&digest| !is_open(digest))
                .try_for_each(|&it| store.files.discard(it))
        };
        self.base.with_store(delete).await?;
        *swept = Some((height, version));
        Ok(())
    }
}
