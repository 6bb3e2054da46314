//! A policy in the words that operators set it with.

use bytesize::ByteSize;
use humantime::format_duration;

use crate::{Authority, Policy};

impl Policy {
    /// Each setting's flag, and its value.
    pub fn flags(&self) -> Vec<(&'static str, String)> {
        let (time, size) = (|it| format_duration(it).to_string(), |bytes| ByteSize(bytes).display().iec().to_string());
        let mut flags = vec![
            ("depth", self.depth.to_string()),
            ("segment-blocks", self.segment_blocks.to_string()),
            ("segment-size", size(self.segment_bytes)),
            ("heartbeat", time(self.heartbeat)),
            ("grace", time(self.grace)),
            ("term", time(self.term)),
            ("audit-every", time(self.audit_every)),
            ("ban-term", time(self.ban_term)),
            ("authority", if self.authority == Authority::Founder { "founder" } else { "quorum" }.to_owned()),
            ("auto-reshape", self.auto_reshape.to_string()),
            ("lose-domains", self.lose_domains.to_string()),
            ("split-encoding", self.split_encoding.to_string()),
            ("max-members", self.max_members.to_string()),
            ("file-quota", size(self.file_quota)),
            ("open", self.open.is_some().to_string()),
        ];
        if let Some(open) = self.open {
            flags.push(("max-round-trip", time(open.max_round_trip)));
            flags.push(("per-subnet", open.per_subnet.to_string()));
            flags.push(("admit-every", time(open.admit_every)));
        }
        flags
    }

    /// The flags that turn `old` into this, as far as their values print differently.
    pub fn changes_from(&self, old: &Self) -> String {
        let old = old.flags();
        let changed = self.flags().into_iter().filter(|flag| !old.contains(flag));
        let written: Vec<_> = changed.map(|(name, value)| format!("--{name}={}", value.replace(' ', ""))).collect();
        if written.is_empty() { "a size that differs slightly".to_owned() } else { written.join(" ") }
    }
}
