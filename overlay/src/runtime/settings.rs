//! What each operator decides alone.

use grouping::Profile;
use tfr::Height;
use tfr::index::IndexKind;

/// A sidecar's own settings. Those that a group shares are its [`grouping::Policy`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Whether the node is ever told to prune.
    pub prune: bool,
    /// The margin that pruning waits for. `None` is the layout's tolerance. It is never below 1.
    pub min_margin: Option<u16>,
    /// Prune although the outputs that blocks spend are not archived.
    pub waive_spent: bool,
    /// The same, only for the segments that hold these blocks.
    pub waive_spent_at: Vec<Height>,
    /// Prune below this height although it is not archived.
    pub waive_below: Height,
    /// The most bytes a second that repair fetches.
    pub repair_rate: Option<u64>,
    /// The most bytes of fragments to store.
    pub max_disk: Option<u64>,
    /// The node's disk is low below this many free bytes.
    pub low_disk: u64,
    /// Whether a syncing node's download is paused while its disk is low and pruning is held up.
    pub pause_download: bool,
    pub profile: Profile,
    /// The indexes to keep.
    pub indexes: Vec<IndexKind>,
    /// How many voters must have a run of an index for it to be copied. `None` is over a third, and at least two.
    pub index_witnesses: Option<u16>,
    /// Until a group has sealed a segment, the node is pruned to about this many bytes, although nothing is archived.
    pub prune_to: Option<u64>,
    /// What other members see beside this one's ID, if it is a [`MemberName`](crate::status::MemberName).
    pub name: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prune: true,
            min_margin: None,
            waive_spent: false,
            waive_spent_at: Vec::new(),
            waive_below: Height(0),
            repair_rate: None,
            max_disk: None,
            low_disk: 5 << 30,
            pause_download: false,
            profile: Profile::default(),
            indexes: Vec::new(),
            index_witnesses: None,
            prune_to: None,
            name: None,
        }
    }
}
