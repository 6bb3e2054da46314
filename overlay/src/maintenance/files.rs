//! Members' files in the loops of scrub, audit and repair. Where their fragments belong is for `files` to say.

use std::sync::Arc;

use grouping::Group;
use grouping::files::UploadId;

use super::loops::{Audit, Outcome, Repair, Scrub};
use crate::files::{Circumstances, FileChecker, FileJob, FileRepairer};
use crate::runtime::WorkError;

impl Scrub for FileChecker {
    fn parts(&self) -> usize {
        self.stripes_held()
    }

    async fn inspect_part(&self, index: usize) {
        self.inspect_nth_stripe(index).await;
    }
}

impl Audit for FileChecker {
    async fn audit(&self, group: &Arc<Group>, is_sampling: bool) {
        if is_sampling {
            self.audit_some_file(group).await;
        }
    }
}

impl Repair for FileRepairer {
    type Task = (UploadId, FileJob);
    type Key = (UploadId, FileJob);
    type Basis = Circumstances;

    async fn plan(&self, group: &Arc<Group>) -> Option<Vec<(Self::Key, Self::Basis, Self::Task)>> {
        Some(self.jobs(group)?.into_iter().map(|(task, basis)| (task, basis, task)).collect())
    }

    async fn carry_out(&self, &(upload, job): &Self::Task) -> Outcome {
        match self.do_job(upload, job).await {
            Some(rest) => Outcome::Done { rest },
            None => Outcome::Failed(WorkError::OutOfReach),
        }
    }
}
