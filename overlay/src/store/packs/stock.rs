//! Keeping the index true: noticing files that are gone or cut short, a disk that has dropped out, and their return.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering;

use tfr::{Digest, FragmentSet};

use super::{FileState, Pack, Packs, pack};

const FILES_A_PROBE: usize = 8;

impl Packs {
    /// What a receipt may say. A member that claimed what it cannot read would be taken for a free-rider.
    pub(crate) fn claimed(&self, manifest: Digest) -> FragmentSet {
        if self.is_out_of_reach.load(Ordering::SeqCst) { FragmentSet::new() } else { self.held(manifest) }
    }

    /// Compares the index with one listing of the folder, which reads no file. Returns how many are newly lost.
    pub(crate) fn take_stock(&self) -> io::Result<usize> {
        // Those that are written or renamed during the listing are not judged by it.
        let before: Vec<_> = self.index.lock().iter().map(|(&digest, &pack)| (digest, pack)).collect();
        let listing = self.disk.list_files(self.folder).inspect_err(|_| self.set_out_of_reach(true))?;
        let on_disk: BTreeMap<_, _> =
            listing.into_iter().map(|(name, len)| (format!("{}/{name}", self.folder), len)).collect();
        let mut newly_lost = 0;
        for (digest, pack) in before {
            let file = match on_disk.get(&pack.name(self.folder, digest)) {
                Some(&len) if len >= pack.len => FileState::Whole,
                Some(_) => FileState::Short,
                None => FileState::Missing,
            };
            if file != pack.file && self.amend(digest, &pack, |pack| pack.file = file) {
                newly_lost += usize::from(pack.file == FileState::Whole);
            }
        }
        Ok(newly_lost)
    }

    /// Withdraws a pack that is shorter than its fragments alone. That needs no read, so it is done before any receipt.
    pub(crate) fn withdraw_if_shorter(&self, digest: Digest, fragment_len: u64) {
        let Some(pack) = self.get(digest) else { return };
        let least = pack.fragments.len() as u64 * fragment_len;
        if pack.len < least {
            self.amend(digest, &pack, |pack| (pack.len, pack.file) = (least, FileState::Short));
        }
    }

    /// Reads the description of each pack that was found at the start, once, to learn how long the file should be.
    pub(crate) fn measure(&self) {
        let unmeasured: Vec<_> = self
            .index
            .lock()
            .iter()
            .filter(|(_, pack)| !pack.is_measured)
            .map(|(&digest, &pack)| (digest, pack))
            .collect();
        for (digest, pack) in unmeasured {
            let len = match pack::description(&*self.disk, &pack.name(self.folder, digest), digest) {
                Ok(Some((manifest, code))) => Some(pack::file_len(&manifest, &code, pack.fragments)),
                Ok(None) => None,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
                // Listing and probing find out about a file that is gone or a disk that fails.
                Err(_) => continue,
            };
            self.amend(digest, &pack, |pack| {
                pack.is_measured = true;
                match len {
                    Some(len) => pack.len = len,
                    None => pack.damaged = pack.fragments,
                }
            });
        }
    }

    /// The packs that are gone, cut short or damaged, and have not been written anew.
    pub(crate) fn harmed(&self) -> Vec<Digest> {
        let is_harmed = |pack: &Pack| pack.file != FileState::Whole || !pack.damaged.is_empty();
        self.index.lock().iter().filter(|(_, pack)| is_harmed(pack)).map(|(&digest, _)| digest).collect()
    }

    /// The fragments that have failed a read, which nothing but reading them shows.
    pub(in crate::store) fn damage(&self) -> impl Iterator<Item = (Digest, FragmentSet)> + use<> {
        let index = self.index.lock();
        let damaged = index.iter().filter(|(_, pack)| !pack.damaged.is_empty());
        damaged.map(|(&digest, pack)| (digest, pack.damaged)).collect::<Vec<_>>().into_iter()
    }

    pub(in crate::store) fn recall_damage(&self, damage: &BTreeMap<Digest, FragmentSet>) {
        for (digest, pack) in self.index.lock().iter_mut() {
            let recalled = damage.get(digest).copied().unwrap_or_default();
            pack.damaged = pack.damaged.union(recalled.intersection(pack.fragments));
        }
    }

    /// Changes a pack's entry, unless its file has been replaced since it was `seen`.
    fn amend(&self, digest: Digest, seen: &Pack, change: impl FnOnce(&mut Pack)) -> bool {
        let mut index = self.index.lock();
        let Some(pack) = index.get_mut(&digest).filter(|now| now.written == seen.written) else { return false };
        let held = pack.held();
        change(pack);
        if pack.held() != held {
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
        true
    }

    fn set_out_of_reach(&self, is_out_of_reach: bool) {
        if self.is_out_of_reach.swap(is_out_of_reach, Ordering::SeqCst) != is_out_of_reach {
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Tries a few files, from the `turn`th on, and fails unless one can be read.
    pub(crate) fn probe(&self, turn: usize) -> io::Result<()> {
        let (version, mut outcome) = (self.version(), Ok(()));
        let names: Vec<_> = {
            let index = self.index.lock();
            let whole: Vec<_> = index.iter().filter(|(_, pack)| pack.file == FileState::Whole).collect();
            let from_turn = whole.iter().copied().cycle().skip(turn % whole.len().max(1));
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
        self.set_out_of_reach(outcome.is_err());
        outcome
    }
}
