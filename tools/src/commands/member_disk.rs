//! All the disk that a member needs for mainnet: its share, its pruned node and its indexes.

use std::fmt;

use serde::Serialize;

use super::plan::size;
use crate::index_args::IndexArgs;

/// Core 31 assumes 14 GiB for its coins. The blocks that it keeps, and those that wait to be sealed, take 2 more.
const PRUNED_NODE_BYTES: u64 = 16 << 30;
const TRANSACTIONS: f64 = 1.4e9;
/// An estimate, at two and a half inputs a transaction.
const INPUTS: f64 = 3.5e9;
/// Also an estimate.
const FILTER_BYTES: f64 = 13e9;
/// From docs/benchmarks.md. The spender index has a bit less, since it marks no coinbases.
const BYTES_A_TRANSACTION: f64 = 4.4;
const BYTES_AN_INPUT: f64 = BYTES_A_TRANSACTION - 1.0 / 8.0;

#[derive(Serialize)]
pub(super) struct MemberDisk {
    total_bytes: u64,
    share_bytes: u64,
    node_bytes: u64,
    index_bytes: u64,
}

impl MemberDisk {
    pub(super) fn of(share_bytes: u64, indexes: IndexArgs) -> Self {
        let parts = [
            (indexes.txindex, TRANSACTIONS * BYTES_A_TRANSACTION),
            (indexes.spender_index, INPUTS * BYTES_AN_INPUT),
            (indexes.filter_index, FILTER_BYTES),
        ];
        let index_bytes =
            parts.into_iter().filter(|(is_kept, _)| *is_kept).map(|(_, bytes)| bytes.round() as u64).sum();
        let node_bytes = PRUNED_NODE_BYTES;
        Self { total_bytes: share_bytes + node_bytes + index_bytes, share_bytes, node_bytes, index_bytes }
    }

    pub(super) fn beside_the_share(&self) -> String {
        let node = format!("{} for its pruned node", size(self.node_bytes));
        if self.index_bytes == 0 { node } else { format!("{node} and {} for indexes", size(self.index_bytes)) }
    }
}

impl fmt::Display for MemberDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "about {} a member: the share, with {}", size(self.total_bytes), self.beside_the_share())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_total_has_the_node_and_the_indexes_that_were_asked_for() {
        let text = |txindex, spender_index| {
            MemberDisk::of(100_000_000_000, IndexArgs { txindex, spender_index, filter_index: false }).to_string()
        };
        assert_eq!(text(false, false), "about 117.2 GB a member: the share, with 17.2 GB for its pruned node");
        assert!(text(true, false).starts_with("about 123.3 GB") && text(true, false).ends_with("6.2 GB for indexes"));
        assert!(text(true, true).ends_with("21.1 GB for indexes"));
    }
}
