//! How far each index has got.

use serde::{Deserialize, Serialize};
use tfr::index::IndexKind;

use crate::index::{Coverage, Index, Provenance};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexStatus {
    /// As in Core's `getindexinfo`.
    pub name: String,
    /// It has every block up to the node's best, as last seen. Only then is "not found" final.
    pub whole: bool,
    /// It has every block up to here.
    pub best_height: Option<u32>,
    /// The blocks that it has, and those of the node's chain.
    pub blocks: u64,
    pub chain_blocks: u64,
    /// Of its blocks, those that were copied on the word of too few members to rule a lie out.
    pub trusted_blocks: u64,
    pub stored_bytes: u64,
}

pub(super) fn index_statuses(index: &Index) -> Vec<IndexStatus> {
    let coverage = index.coverage();
    let status = |&kind: &IndexKind| IndexStatus {
        name: kind.name().to_owned(),
        ..coverage.as_ref().map(|coverage| progress(coverage, kind)).unwrap_or_default()
    };
    index.kinds.iter().map(status).collect()
}

fn progress(coverage: &Coverage, kind: IndexKind) -> IndexStatus {
    let (reach, stored) = (coverage.reach(kind), coverage.stored().iter().filter(|run| run.head().kind == kind));
    let trusted = coverage.runs(kind).filter(|run| run.provenance == Provenance::Trusted);
    IndexStatus {
        whole: reach.is_whole,
        best_height: reach.indexed_to.map(|height| height.0),
        blocks: coverage.blocks(kind),
        chain_blocks: u64::from(coverage.tip.height.0) + 1,
        trusted_blocks: trusted.map(|run| run.head().heights.count()).sum(),
        stored_bytes: stored.map(|run| run.footer.file_len()).sum(),
        ..IndexStatus::default()
    }
}
