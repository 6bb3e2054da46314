//! Whether files still depend on expelled members, whom nobody asks for anything once they are cut off.

use std::collections::BTreeSet;

use grouping::Group;
use grouping::files::{File, UploadId};
use tfr::{Code, FragmentSet};
use tokio::time::timeout;

use super::holders::{FileHolders, Spread, margin};

pub(super) fn without_expelled(group: &Group, mut held: Spread) -> Spread {
    held.retain(|id, _| group.expulsion(*id).is_none());
    held
}

/// A small group may hold every fragment and still have no margin.
fn is_safe_with(stayers: &Spread, code: &Code) -> bool {
    let held = stayers.values().fold(FragmentSet::new(), |all, set| all.union(*set));
    held == code.all() || margin(stayers, code.data_fragments()) >= Some(1)
}

/// The files that were found safe so far. Asking about thousands takes more than one round.
#[derive(Default)]
pub(crate) struct ClearedFiles(BTreeSet<UploadId>);

impl FileHolders {
    /// Whether every file has been found safe without the expelled members. One that is not begins the count anew.
    pub(crate) async fn clear_files(&self, group: &Group, ClearedFiles(cleared): &mut ClearedFiles) -> bool {
        let clear_the_rest = async {
            for file in group.shelf().files().filter(|file| !file.is_spent()) {
                if !cleared.contains(&file.upload) && !self.is_safe_without_expelled(group, file).await {
                    cleared.clear();
                    return false;
                }
                cleared.insert(file.upload);
            }
            true
        };
        timeout(2 * self.view.timing().reply(), clear_the_rest).await.unwrap_or(false)
    }

    async fn is_safe_without_expelled(&self, group: &Group, file: &File) -> bool {
        let holdings = self.holdings(group, file).await;
        (0..file.plan.stripes()).all(|it| is_safe_with(&without_expelled(group, holdings.of(it)), &file.plan.code))
    }
}
