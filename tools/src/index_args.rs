//! The flags that choose the indexes.

use clap::Args;
use tfr::index::IndexKind;

#[derive(Args, Clone, Copy, Debug, Default)]
#[command(next_help_heading = "Indexes")]
pub(crate) struct IndexArgs {
    /// Keep an index by txid, with which the gateway answers as a node with txindex=1
    #[arg(long)]
    pub(crate) txindex: bool,

    /// Keep an index of which transaction spends each output, as Core's txospenderindex
    #[arg(long)]
    pub(crate) spender_index: bool,

    /// Keep block filters, as Core's blockfilterindex, which a node cannot gain once it has pruned
    #[arg(long)]
    pub(crate) filter_index: bool,
}

impl IndexArgs {
    pub(crate) fn kinds(self) -> Vec<IndexKind> {
        let chosen = [
            (self.txindex, IndexKind::Transactions),
            (self.spender_index, IndexKind::Spenders),
            (self.filter_index, IndexKind::Filters),
        ];
        chosen.into_iter().filter_map(|(is_chosen, kind)| is_chosen.then_some(kind)).collect()
    }
}
