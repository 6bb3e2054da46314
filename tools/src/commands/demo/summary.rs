//! What the demo measured.

use serde::Serialize;

use crate::output::{size, table};

#[derive(Serialize)]
pub(super) struct Summary {
    pub(super) scheme: String,
    pub(super) seats: u16,
    pub(super) killed: u16,
    pub(super) blocks: u64,
    /// Those that came back identical.
    pub(super) restored: u64,
    pub(super) restored_bytes: u64,
    /// All that was archived: the chain, its spent outputs, and the blocks mined on top to close its last segment.
    pub(super) raw_bytes: u64,
    /// The same after compression, and the part of it that the layout gives a member.
    pub(super) packed_bytes: u64,
    pub(super) share: f64,
    /// The largest member's data directory.
    pub(super) stored_bytes: u64,
    pub(super) archive_seconds: f64,
    pub(super) restore_seconds: f64,
    pub(super) members: Vec<MemberSummary>,
}

#[derive(Serialize)]
pub(super) struct MemberSummary {
    pub(super) stored_bytes: u64,
    pub(super) prune_height: u32,
    pub(super) peak_memory_bytes: Option<u64>,
    pub(super) killed: bool,
}

impl Summary {
    pub(super) fn text(&self) -> String {
        let heading = ["MEMBER", "STORED", "OF THE CHAIN", "PRUNED BELOW", "PEAK MEMORY", ""].map(str::to_owned);
        let rows = self.members.iter().enumerate().map(|(index, member)| {
            [
                (index + 1).to_string(),
                size(member.stored_bytes),
                format!("{:.1}%", member.stored_bytes as f64 * 100.0 / self.raw_bytes as f64),
                member.prune_height.to_string(),
                member.peak_memory_bytes.map_or("-".to_owned(), size),
                if member.killed { "killed" } else { "" }.to_owned(),
            ]
        });
        let rate = |bytes, seconds: f64| format!("{seconds:.1} s ({}/s)", size((bytes as f64 / seconds) as u64));
        format!(
            "\n{}\n{} members archived {} and pruned in {}, all on this machine.\n\
             With {} of them killed, {} of {} blocks came back identical in {}.",
            table([heading].into_iter().chain(rows)),
            self.seats,
            size(self.raw_bytes),
            rate(self.raw_bytes, self.archive_seconds),
            self.killed,
            self.restored,
            self.blocks,
            rate(self.restored_bytes, self.restore_seconds),
        )
    }
}
