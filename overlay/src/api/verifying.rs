//! Checking every local fragment, and on request restoring everything.

use std::sync::Arc;

use futures::TryStreamExt as _;
use serde::{Deserialize, Serialize};
use tfr::RecordKind;

use crate::context::{CommandError, Context};
use crate::files::FileChecker;
use crate::foundation::Foundation;
use crate::indexing::check_all_runs;
use crate::maintenance::Scrubber;
use crate::ports::ReadError;
use crate::read::Reader;
use crate::runtime::{BackgroundJob, Telemetry};
use crate::view::View;

/// What a verification found. Repair takes up whatever is damaged or missing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verification {
    pub segments: u64,
    pub fragments: u64,
    pub damaged: Vec<Damage>,
    /// Fragments that this member should hold and has no copy of, as while it is filling its share.
    pub missing_fragments: u64,
    /// Blocks, and blocks' spent outputs, that came back from the group and passed every check.
    pub restored_blocks: Option<u64>,
    pub restored_spent: Option<u64>,
    /// Fragments of members' files, and how many of them were damaged.
    pub file_fragments: u64,
    pub damaged_file_fragments: u64,
    /// The file that holds the group's log is damaged. The sidecar sets it aside, and fetches the log again.
    #[serde(default)]
    pub damaged_log: bool,
    /// Runs of the indexes, and how many of them were damaged. Those are made again.
    #[serde(default)]
    pub index_runs: u64,
    #[serde(default)]
    pub damaged_index_runs: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    pub kind: String,
    pub first_height: u32,
    pub last_height: u32,
    pub fragments: u64,
    pub headers: bool,
}

/// Takes a job out of the status, even if the operator gives up on it.
struct Shown<'a>(&'a Telemetry, BackgroundJob);

impl Drop for Shown<'_> {
    fn drop(&mut self) {
        self.0.set_left(self.1, 0);
    }
}

/// Carries out `verify`.
pub(crate) struct Verifier {
    context: Arc<Context>,
    view: Arc<View>,
    reader: Arc<Reader>,
    file_checker: Arc<FileChecker>,
    scrubber: Arc<Scrubber>,
}

impl Verifier {
    pub(crate) fn new(
        foundation: &Foundation,
        reader: &Arc<Reader>,
        file_checker: &Arc<FileChecker>,
        scrubber: &Arc<Scrubber>,
    ) -> Arc<Self> {
        let Foundation { context, view, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            reader: reader.clone(),
            file_checker: file_checker.clone(),
            scrubber: scrubber.clone(),
        })
    }

    /// See [`Sidecar::verify`](crate::Sidecar::verify).
    pub(crate) async fn verify(&self, deep: bool) -> Result<Verification, CommandError> {
        let telemetry = &self.context.telemetry;
        let _shown = (Shown(telemetry, BackgroundJob::Verifying), Shown(telemetry, BackgroundJob::Restoring));
        let group = self.view.group();
        let mut report = Verification { segments: group.catalog().iter().count() as u64, ..Default::default() };
        for (done, segment) in (0..).zip(group.catalog().iter()) {
            telemetry.set_left(BackgroundJob::Verifying, report.segments - done);
            let held = self.context.store.packs.held(segment.coding.manifest);
            let (found, tfr::Extent { kind, heights, .. }) = (self.scrubber.inspect(segment).await, segment.extent);
            report.fragments += found.fragments as u64;
            if found.damaged > 0 || found.headers_damaged {
                report.damaged.push(Damage {
                    kind: kind.to_string(),
                    first_height: heights.first().0,
                    last_height: heights.last().0,
                    fragments: found.damaged as u64,
                    headers: found.headers_damaged,
                });
            } else {
                report.missing_fragments += group.assigned(self.view.me(), segment).difference(held).len() as u64;
            }
        }
        (report.file_fragments, report.damaged_file_fragments) = self.file_checker.inspect_files().await;
        (report.index_runs, report.damaged_index_runs) =
            check_all_runs(&self.context).await.map_err(|error| ReadError::Unavailable(error.to_string()))?;
        telemetry.set_left(BackgroundJob::Verifying, 0);
        if deep {
            let runs = [RecordKind::Block, RecordKind::Spent].map(|kind| (kind, group.catalog().runs(kind)));
            let mut left: u64 = runs.iter().flat_map(|(_, runs)| runs).map(|run| run.count()).sum();
            for ((kind, runs), restored) in
                runs.into_iter().zip([&mut report.restored_blocks, &mut report.restored_spent])
            {
                let restored = restored.insert(0);
                for run in runs {
                    let mut records = std::pin::pin!(self.reader.restore(kind, run).await?);
                    while records.try_next().await?.is_some() {
                        (*restored, left) = (*restored + 1, left - 1);
                        telemetry.set_left(BackgroundJob::Restoring, left);
                    }
                }
            }
        }
        report.damaged_log = self.context.with_store(|store| store.table.is_damaged()).await?;
        Ok(report)
    }
}
