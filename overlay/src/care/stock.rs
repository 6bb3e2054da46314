//! Checking each heartbeat that the files which this member claims are still there, and ending warnings of the disk.

use std::io;
use std::sync::Arc;

use tfr::RecordKind;

use crate::session::Session;
use crate::status::Topic;
use crate::store::Store;

/// The worker.
pub(crate) async fn take_stock(session: Arc<Session>) {
    loop {
        session.take_stock().await;
        session.end_disk_warnings().await;
        tokio::time::sleep(session.timing().heartbeat).await;
    }
}

impl Session {
    /// Before the first receipt, by the lengths that the log has.
    pub(crate) fn withdraw_short_packs(&self) {
        for coding in self.group().catalog().iter().flat_map(|segment| segment.codings()) {
            self.base.store.packs.withdraw_if_shorter(coding.manifest, coding.fragment_len);
        }
    }

    /// What is lost is no longer claimed, and repair takes it from there.
    pub(crate) async fn take_stock(&self) {
        let (group, turn) = (self.group(), self.base.random_below(u32::MAX as usize));
        let version = self.base.store.packs.version();
        let count_lost = move |store: &Store| -> [io::Result<usize>; 3] {
            let [chain, files] = [&store.packs, &*store.files].map(|packs| {
                packs.measure();
                let lost = packs.take_stock()?;
                packs.probe(turn).map(|()| lost)
            });
            let extents = group.catalog().iter().map(|segment| &segment.extent);
            [chain, files, store.headers.take_stock(extents.filter(|extent| extent.kind == RecordKind::Block))]
        };
        let outcomes = self.base.with_store(count_lost).await;
        let warning = match &outcomes {
            [Err(error), ..] => {
                Some(format!("Fragments cannot be read: {error}. This member claims none until they can."))
            }
            [_, Err(error), _] => Some(format!("The fragments of members' files cannot be read: {error}.")),
            [.., Err(error)] => Some(format!("The archived headers cannot be read: {error}.")),
            [Ok(_), Ok(_), Ok(_)] => None,
        };
        self.base.board.set_warning(Topic::Disk, warning);
        let lost: usize = outcomes.into_iter().flatten().sum();
        if lost > 0 {
            let files = if lost == 1 { "1 file is".to_owned() } else { format!("{lost} files are") };
            self.base.board.tell_bad_news(format!("{files} missing or cut short on this member's disk; repairing."));
        }
        if lost > 0 || self.base.store.packs.version() != version {
            self.base.changed.raise();
        }
    }

    /// A failure to store it has the disk's own warning, and it is tried again in the next round.
    pub(crate) async fn save_damage(&self) {
        if let Err(error) = self.base.with_store(Store::save_damage).await {
            tracing::debug!(%error, "known damage could not be stored");
        }
    }

    /// A write that has failed may never be needed again, so no success would end its warning.
    async fn end_disk_warnings(&self) {
        let (group, board, quiet_for) = (self.group(), &self.base.board, self.timing().silence());
        board.expire_warning(Topic::LogRead, quiet_for);
        let (room, free) = self.base.with_store(|store| (store.packs.room(), store.files.room())).await;
        if free.is_ok_and(|free| free > 0) {
            board.expire_warning(Topic::Log, quiet_for);
        }
        let packs = &self.base.store.packs;
        let mut segments = group.catalog().iter();
        let holds_share = segments.all(|it| group.assigned(self.me(), it).is_subset(packs.held(it.coding.manifest)));
        let share_of_a_segment = group.policy().segment_bytes as f64 * group.current_shape().layout().share();
        if holds_share && room.is_ok_and(|room| room as f64 >= share_of_a_segment) {
            board.expire_warning(Topic::Store, quiet_for);
        }
    }
}
