//! Deleting files' fragments when the chain needs their room, but never the last that a stripe can be rebuilt from.

use std::io;
use std::sync::Arc;

use grouping::Group;
use grouping::files::File;
use tfr::Digest;

use super::garbage::FileCollector;
use super::garbage_rules::can_be_rebuilt;
use super::holders::is_placed_alike;
use crate::runtime::{Backoff, Topic};
use crate::segments::Deletion;

impl FileCollector {
    /// The file's repairers put what is deleted here on other members.
    pub(super) async fn make_way_for_chain(&self, backoff: &mut Backoff) -> io::Result<()> {
        let (telemetry, packs) = (&self.context.telemetry, &self.context.store.files);
        let stored = packs.stored_bytes();
        let is_tight = stored > 0 && self.file_server.room_for_files().await < 0;
        let warning = "There is no room for more of members' files. Those here are deleted as the chain needs their \
                       space, if others can rebuild them; free some disk, or raise --max-disk.";
        telemetry.set_warning(Topic::FileRoom, is_tight.then(|| warning.to_owned()));
        let short = if is_tight { -self.file_server.room_beside_chain().await } else { 0 };
        if short <= 0 || backoff.is_waiting(self.context.uptime()) {
            return Ok(());
        }
        let group = self.view.group();
        for (file, stripes) in self.stripes_worth(&group, short) {
            self.evict(&group, file, &stripes).await?;
        }
        match stored.saturating_sub(packs.stored_bytes()) {
            0 => backoff.fail(self.context.uptime(), self.view.timing()),
            freed => {
                let freed = bytesize::ByteSize(freed).display().si();
                telemetry.tell(format!("Deleted {freed} of files' fragments to make room for the chain."));
                *backoff = Backoff::default();
            }
        }
        Ok(())
    }

    /// From a random place on, so that members which are all short of room do not pick the same.
    fn stripes_worth<'a>(&self, group: &'a Group, mut bytes: i128) -> Vec<(&'a Arc<File>, Vec<u32>)> {
        let mut files: Vec<_> = group.shelf().files().collect();
        let turn = self.context.random_below(files.len());
        files.rotate_left(turn);
        let pick = |file: &'a Arc<File>| {
            let (count, mut picked) = (file.plan.stripes(), Vec::new());
            let first = self.context.random_below(count as usize) as u32;
            for stripe in (first..count).chain(0..first) {
                let len = self.context.store.files.file_len(file.contents.stripes[stripe as usize]);
                if let Some(len) = len.filter(|_| bytes > 0) {
                    bytes -= i128::from(len);
                    picked.push(stripe);
                }
            }
            (!picked.is_empty()).then_some((file, picked))
        };
        files.into_iter().filter_map(pick).collect()
    }

    /// Stops listing the stripes before it asks who else has them, so that two holders never rely on each other.
    async fn evict(&self, group: &Group, file: &Arc<File>, stripes: &[u32]) -> io::Result<()> {
        let digest = |stripe: u32| -> Digest { file.contents.stripes[stripe as usize] };
        *self.file_server.unlisted.lock() = stripes.iter().copied().map(digest).collect();
        let (holdings, places) =
            (self.file_holders.holdings(group, file).await, self.file_holders.places(group, file).await);
        let mut outcome = Ok(());
        for &stripe in stripes {
            if outcome.is_ok() && can_be_rebuilt(&file.plan.code, &places[stripe as usize], &holdings.of(stripe)) {
                let deletion = Deletion::FileStripe(digest(stripe));
                outcome = self.guard.delete(deletion, |now| is_placed_alike(file, group, now)).await.map(drop);
            }
        }
        self.file_server.unlisted.lock().clear();
        outcome
    }
}
