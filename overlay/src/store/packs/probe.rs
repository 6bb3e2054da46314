//! Noticing that the disk has dropped out, and that it is back.

use std::io;
use std::sync::atomic::Ordering;

use tfr::{Digest, FragmentSet};

use super::Packs;

const FILES_A_PROBE: usize = 8;

impl Packs {
    /// What a receipt may say. A member that claimed what it cannot read would be taken for a free-rider.
    pub(crate) fn claimed(&self, manifest: Digest) -> FragmentSet {
        if self.is_out_of_reach.load(Ordering::SeqCst) { FragmentSet::new() } else { self.held(manifest) }
    }

    /// Tries a few files, from the `turn`th on, and fails unless one can be read.
    pub(crate) fn probe(&self, turn: usize) -> io::Result<()> {
        let (version, mut outcome) = (self.version(), Ok(()));
        let names: Vec<_> = {
            let index = self.index.lock();
            let from_turn = index.iter().cycle().skip(turn % index.len().max(1));
            from_turn.take(FILES_A_PROBE).map(|(&digest, pack)| pack.name(self.folder, digest)).collect()
        };
        for name in names {
            outcome = self.disk.read_file(&name, 0, 1).map(drop);
            if outcome.is_ok() {
                break;
            }
        }
        // Files that were replaced meanwhile say nothing about the disk.
        if outcome.is_err() && self.version() != version && !self.is_out_of_reach.load(Ordering::SeqCst) {
            return Ok(());
        }
        if self.is_out_of_reach.swap(outcome.is_err(), Ordering::SeqCst) != outcome.is_err() {
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
        outcome
    }
}
