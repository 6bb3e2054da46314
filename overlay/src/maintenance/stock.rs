//! Checking each heartbeat that the files which this member claims are still there, and ending warnings of the disk.

use std::io;
use std::sync::Arc;

use crate::context::Context;
use crate::foundation::Foundation;
use crate::runtime::{Topic, idle};
use crate::store::Store;
use crate::view::View;

/// Compares the store's index with its folders.
pub(crate) struct Stocktaker {
    context: Arc<Context>,
    view: Arc<View>,
}

impl Stocktaker {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, .. } = foundation;
        Arc::new(Self { context: context.clone(), view: view.clone() })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        loop {
            self.take_stock().await;
            self.end_disk_warnings().await;
            idle(tokio::time::sleep(self.view.timing().heartbeat)).await;
        }
    }

    /// Before the first receipt, by the lengths that the log has.
    pub(crate) fn withdraw_short_packs(&self) {
        for coding in self.view.group().catalog().iter().flat_map(|segment| segment.codings()) {
            self.context.store.packs.withdraw_if_shorter(coding.manifest, coding.fragment_len);
        }
    }

    /// What is lost is no longer claimed, and repair takes it from there.
    pub(crate) async fn take_stock(&self) {
        let (group, turn) = (self.view.group(), self.context.random_below(u32::MAX as usize));
        let version = self.context.store.packs.version();
        let count_lost = move |store: &Store| -> [io::Result<usize>; 3] {
            let [chain, files] = [&store.packs, &*store.files].map(|packs| {
                packs.measure();
                let lost = packs.take_stock()?;
                packs.probe(turn).map(|()| lost)
            });
            let extents = group.catalog().iter().map(|segment| &segment.extent);
            [chain, files, store.headers.take_stock(extents)]
        };
        let outcomes = self.context.with_store(count_lost).await;
        let warning = match &outcomes {
            [Err(error), ..] => {
                Some(format!("Fragments cannot be read: {error}. This member claims none until they can."))
            }
            [_, Err(error), _] => Some(format!("The fragments of members' files cannot be read: {error}.")),
            [.., Err(error)] => Some(format!("The archived headers cannot be read: {error}.")),
            [Ok(_), Ok(_), Ok(_)] => None,
        };
        self.context.telemetry.set_warning(Topic::Disk, warning);
        let lost: usize = outcomes.into_iter().flatten().sum();
        if lost > 0 {
            let files = if lost == 1 { "1 file is".to_owned() } else { format!("{lost} files are") };
            self.context
                .telemetry
                .tell_bad_news(format!("{files} missing or cut short on this member's disk; repairing."));
        }
        if lost > 0 || self.context.store.packs.version() != version {
            self.context.changed.raise();
        }
    }

    /// A write that has failed may never be needed again, so no success would end its warning.
    async fn end_disk_warnings(&self) {
        let (group, telemetry, quiet_for) = (self.view.group(), &self.context.telemetry, self.view.timing().silence());
        telemetry.expire_warning(Topic::LogRead, quiet_for);
        let (room, free) = self.context.with_store(|store| (store.packs.room(), store.files.room())).await;
        if free.is_ok_and(|free| free > 0) {
            telemetry.expire_warning(Topic::Log, quiet_for);
        }
        let packs = &self.context.store.packs;
        let mut segments = group.catalog().iter();
        let holds_share =
            segments.all(|it| group.assigned(self.view.me(), it).is_subset(packs.held(it.coding.manifest)));
        let share_of_a_segment = group.policy().segment_bytes as f64 * group.current_shape().layout().share();
        if holds_share && room.is_ok_and(|room| room as f64 >= share_of_a_segment) {
            telemetry.expire_warning(Topic::Store, quiet_for);
        }
    }
}
