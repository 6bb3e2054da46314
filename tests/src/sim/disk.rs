//! A disk in memory that fills up, rots, and fails in the middle of a write.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use overlay::{Change, Disk, Visitor};
use parking_lot::MutexGuard;
use tfr::{Digest, FragmentNo, FragmentSet};

use super::machine::Process;
use super::{indexes, sealing_checks};

#[derive(Clone)]
pub(super) struct File {
    bytes: Vec<u8>,
    is_rotten: bool,
    /// Its sidecar can tell without reading it that it is of no use, or has been shown.
    is_void: bool,
    is_cut: bool,
}

#[derive(Clone, Default)]
pub(super) struct DiskState {
    pub(super) files: BTreeMap<String, File>,
    pub(super) table: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(super) is_full: bool,
    /// The process dies in the course of this many more writes.
    pub(super) fuse: Option<usize>,
    /// Renames and removals that no later write has synced: the old name, the new one, and the file.
    unsynced: Vec<(String, Option<String>, File)>,
}

/// A pack's manifest and fragments, by the documented form of its name.
pub(super) fn pack_name(name: &str) -> Option<(Digest, FragmentSet)> {
    let (manifest, rest) = name.strip_prefix("fragments/")?.split_once('-')?;
    let unhex = |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).ok();
    let bitmap = unhex(rest.split_once('.')?.0)?;
    let fragments = (0..8 * bitmap.len()).filter(|bit| bitmap[bit / 8] >> (bit % 8) & 1 == 1);
    Some((Digest(unhex(manifest)?.try_into().ok()?), fragments.map(|bit| FragmentNo(bit as u16)).collect()))
}

impl DiskState {
    /// The fragments in files that have not rotted.
    pub(super) fn sound_fragments(&self, manifest: Digest) -> FragmentSet {
        self.fragments(manifest, |file| !file.is_rotten)
    }

    /// Also those whose rot has yet to be found.
    pub(super) fn apparent_fragments(&self, manifest: Digest) -> FragmentSet {
        self.fragments(manifest, |file| !file.is_void)
    }

    fn fragments(&self, manifest: Digest, counts: fn(&File) -> bool) -> FragmentSet {
        let mut prefix = "fragments/".to_owned();
        data_encoding::HEXLOWER.encode_append(&manifest.0, &mut prefix);
        let files = self.files.range::<String, _>(&prefix..).take_while(|(name, _)| name.starts_with(&prefix));
        let packs = files.filter(|(_, file)| counts(file)).filter_map(|(name, _)| pack_name(name));
        packs.fold(FragmentSet::new(), |all, (_, fragments)| all.union(fragments))
    }

    /// Every record, and then every file.
    pub(super) fn contents(&mut self) -> impl Iterator<Item = &mut Vec<u8>> {
        self.table.values_mut().chain(self.files.values_mut().map(|file| &mut file.bytes))
    }

    pub(super) fn plant(&mut self, name: &str) {
        self.files
            .insert(name.to_owned(), File { bytes: vec![0; 64], is_rotten: false, is_void: false, is_cut: false });
    }

    pub(super) fn has_rot(&self) -> bool {
        self.files.values().any(|file| file.is_rotten)
    }

    /// Flips a bit of the file, `at` bytes in.
    pub(super) fn rot(&mut self, name: &str, at: usize) {
        if let Some(file) = self.files.get_mut(name).filter(|file| !file.is_rotten) {
            let at = at % file.bytes.len();
            file.bytes[at] ^= 4;
            file.is_rotten = true;
        }
    }

    /// Keeps only the file's first `len` bytes, and at least one fewer than it has.
    pub(super) fn cut_short(&mut self, name: &str, len: usize) {
        if let Some(file) = self.files.get_mut(name).filter(|file| !file.bytes.is_empty()) {
            file.bytes.truncate(len % file.bytes.len());
            (file.is_rotten, file.is_void, file.is_cut) = (true, true, true);
        }
    }

    /// The packs that are cut short, and still as long as their fragments alone.
    pub(super) fn barely_cut(&self, fragment_len: impl Fn(Digest) -> Option<u64>) -> Vec<String> {
        let least = |name| pack_name(name).and_then(|(it, fragments)| Some(fragment_len(it)? * fragments.len() as u64));
        let cut = self.files.iter().filter(|(_, file)| file.is_cut);
        cut.filter(|(name, file)| least(name) <= Some(file.bytes.len() as u64)).map(|(name, _)| name.clone()).collect()
    }

    /// Spoils every fragment of a pack, and leaves its length and its description, so that only a read shows it.
    pub(super) fn garble(&mut self, name: &str) {
        let Some(file) = self.files.get_mut(name).filter(|file| !file.is_rotten) else { return };
        let described = u32::from_le_bytes(*file.bytes[8..].first_chunk().expect("a pack has a head")) as usize;
        file.bytes[12 + described..].fill(0xee);
        file.is_rotten = true;
    }

    /// Notes that the sidecar has read a garbled pack. Returns whether it is still there.
    pub(super) fn expose(&mut self, name: &str) -> bool {
        let file = self.files.get_mut(name).filter(|file| file.bytes.ends_with(&[0xee; 16]));
        file.map(|file| file.is_void = true).is_some()
    }

    pub(super) fn lose_power(&mut self) {
        for (name, renamed, file) in std::mem::take(&mut self.unsynced).into_iter().rev() {
            renamed.and_then(|renamed| self.files.remove(&renamed));
            self.files.insert(name, file);
        }
    }

    /// The height of the newest entry in the stored log.
    pub(super) fn log_height(&self) -> u64 {
        let newest = self.table.range(vec![b'e']..vec![b'f']).next_back();
        newest.and_then(|(key, _)| Some(u64::from_be_bytes(*key.last_chunk()?))).unwrap_or(0)
    }
}

pub(super) struct SimulatedDisk(pub(super) Arc<Process>);

impl SimulatedDisk {
    fn state(&self) -> io::Result<MutexGuard<'_, DiskState>> {
        if self.0.is_alive() { Ok(self.0.machine.disk.lock()) } else { Err(io::Error::other("the process is dead")) }
    }

    /// When the fuse burns down, the process dies just before the write or just after it.
    fn write(&self, write: impl FnOnce(&mut DiskState)) -> io::Result<()> {
        let mut state = self.state()?;
        if state.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let dies = state.fuse == Some(0);
        state.fuse = state.fuse.and_then(|writes| writes.checked_sub(1));
        if !dies || self.0.world.percent(50) {
            write(&mut state);
        }
        drop(state);
        if dies {
            self.0.die();
        }
        self.state().map(drop)
    }
}

impl Disk for SimulatedDisk {
    fn write_file(&self, name: &str, parts: &mut dyn Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
        let bytes = parts.collect::<io::Result<Vec<_>>>()?.concat();
        self.write(|state| {
            state.files.insert(name.to_owned(), File { bytes, is_rotten: false, is_void: false, is_cut: false });
            state.unsynced.retain(|(old, ..)| old.split('/').next() != name.split('/').next());
        })?;
        sealing_checks::see_file_change(&self.0.world, &self.0.machine, name, false);
        Ok(())
    }

    fn read_file(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let state = self.state()?;
        let file = state.files.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(file.bytes.get(offset as usize..offset as usize + len).ok_or(io::ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn rename_file(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state()?;
        let file = state.files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.unsynced.push((from.to_owned(), Some(to.to_owned()), file.clone()));
        state.files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        let mut state = self.state()?;
        let file = state.files.remove(name).ok_or(io::ErrorKind::NotFound)?;
        state.unsynced.push((name.to_owned(), None, file));
        if name.starts_with(indexes::FOLDER) {
            return Ok(());
        }
        drop(state);
        self.0.world.see_loss(&self.0.machine, name, Duration::ZERO);
        sealing_checks::see_file_change(&self.0.world, &self.0.machine, name, true);
        self.0.world.count("files deleted");
        self.0.world.check_nothing_lost(pack_name(name).map(|(manifest, _)| manifest));
        Ok(())
    }

    fn list_files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let within = |(name, file): (&String, &File)| {
            Some((name.strip_prefix(folder)?.strip_prefix('/')?.to_owned(), file.bytes.len() as u64))
        };
        Ok(self.state()?.files.iter().filter_map(within).collect())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(if self.state()?.is_full { 0 } else { 1 << 40 })
    }

    fn scan(&self, from: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let _ = self.state()?.table.range(from.to_vec()..).try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }

    fn commit(&self, changes: Vec<Change>) -> io::Result<()> {
        self.write(|state| {
            for change in changes {
                match change {
                    Change::Put(key, value) => {
                        self.0.world.see_record(&self.0.machine, &key, &value);
                        state.table.insert(key, value);
                    }
                    Change::Clear(prefix) => state.table.retain(|key, _| !key.starts_with(&prefix)),
                }
            }
        })
    }
}
