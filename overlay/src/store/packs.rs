//! Which fragments this member holds. The packs' names are the index, so it can never be out of step with the files.

mod stock;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use data_encoding::HEXLOWER;
use grouping::SliceClaim;
use parking_lot::Mutex;
use tfr::{Code, Digest, FragmentNo, FragmentSet, Manifest};

use super::pack::{Fragment, PackFile, proven_piece};
use super::{FRAGMENTS, pack};
use crate::ports::Disk;
use crate::wire::{Piece, Want};

/// Fragments leave this much of the disk free, so that the log can still be written.
const RESERVE: u64 = 32 << 20;

/// Only a draft is ever deleted without a replacement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Draft,
    Sealed,
}

#[derive(Clone, Copy)]
struct Pack {
    fragments: FragmentSet,
    /// In the file but not claimed: those about to be dropped, and those that could not be read.
    withheld: FragmentSet,
    damaged: FragmentSet,
    stage: Stage,
    len: u64,
    file: FileState,
    /// Whether `len` is known to be what the file's own description calls for.
    is_measured: bool,
    /// Tells a reader that the file was replaced under it.
    written: u64,
}

/// What the last listing of the folder showed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FileState {
    Whole,
    Short,
    Missing,
}

impl Pack {
    fn held(&self) -> FragmentSet {
        if self.file != FileState::Whole {
            return FragmentSet::new();
        }
        self.fragments.difference(self.withheld).difference(self.damaged)
    }

    /// The manifest's digest, and the fragments as a bitmap in which fragment 0 is the first byte's lowest bit.
    fn name(&self, folder: &str, manifest: Digest) -> String {
        let mut bitmap = vec![0; self.fragments.iter().last().map_or(0, |last| usize::from(last.0) / 8 + 1)];
        self.fragments.iter().for_each(|FragmentNo(no)| bitmap[usize::from(no) / 8] |= 1 << (no % 8));
        let extension = if self.stage == Stage::Draft { "draft" } else { "pack" };
        format!("{folder}/{manifest}-{}.{extension}", HEXLOWER.encode(&bitmap))
    }

    fn from_name(name: &str, len: u64) -> Option<(Digest, Self)> {
        let (manifest, rest) = name.split_once('-')?;
        let (bitmap, extension) = rest.split_once('.')?;
        let manifest = Digest(HEXLOWER.decode(manifest.as_bytes()).ok()?.try_into().ok()?);
        let bitmap = HEXLOWER.decode(bitmap.as_bytes()).ok()?;
        let is_set = |no: &u16| bitmap.get(usize::from(no / 8)).is_some_and(|byte| byte >> (no % 8) & 1 == 1);
        let fragments = (0..=u8::MAX.into()).filter(is_set).map(FragmentNo).collect();
        let stage = if extension == "draft" { Stage::Draft } else { Stage::Sealed };
        let (withheld, damaged) = Default::default();
        let pack =
            Self { fragments, withheld, damaged, stage, len, file: FileState::Whole, is_measured: false, written: 0 };
        (pack.name("", manifest) == format!("/{name}")).then_some((manifest, pack))
    }
}

/// The manifest and the fragments that a pack's name stands for.
pub(super) fn described_by(name: &str) -> Option<(Digest, FragmentSet)> {
    Pack::from_name(name, 0).map(|(manifest, pack)| (manifest, pack.fragments))
}

pub(crate) struct Packs {
    folder: &'static str,
    disk: Arc<dyn Disk>,
    max_bytes: Option<u64>,
    index: Mutex<BTreeMap<Digest, Pack>>,
    /// Held by whoever changes a file.
    writing: Mutex<()>,
    changes: AtomicU64,
    /// The disk has dropped out. The index stays, since the files may come back.
    is_out_of_reach: AtomicBool,
}

impl Packs {
    pub(super) fn open(disk: Arc<dyn Disk>, max_bytes: Option<u64>) -> io::Result<Self> {
        Self::open_in(FRAGMENTS, disk, max_bytes)
    }

    pub(super) fn open_in(folder: &'static str, disk: Arc<dyn Disk>, max_bytes: Option<u64>) -> io::Result<Self> {
        let files = disk.list_files(folder)?;
        let mut found: Vec<_> = files.iter().filter_map(|(name, len)| Pack::from_name(name, *len)).collect();
        found.sort_by_key(|(manifest, pack)| (*manifest, pack.fragments.len(), pack.stage, pack.fragments));
        let mut index = BTreeMap::new();
        let seconds: Vec<_> = found.into_iter().filter_map(|(it, pack)| Some((it, index.insert(it, pack)?))).collect();
        let (index, writing, is_out_of_reach) = (Mutex::new(index), Mutex::new(()), false.into());
        let packs = Self { folder, disk, max_bytes, index, writing, changes: 1.into(), is_out_of_reach };
        for (manifest, second) in seconds {
            if let Err(error) = packs.absorb(manifest, second) {
                tracing::warn!(
                    "{} stays until the next start, since it cannot be merged: {error}",
                    second.name(folder, manifest)
                );
            }
        }
        Ok(packs)
    }

    /// A crash between writing a pack and removing the one that it replaces leaves two. Their names do not tell which
    /// is newer, so the sound fragments of both are kept.
    fn absorb(&self, digest: Digest, second: Pack) -> io::Result<()> {
        let described = |pack: Pack| pack::description(&*self.disk, &pack.name(self.folder, digest), digest).ok()?;
        let description = self.get(digest).and_then(described).or_else(|| described(second));
        let (manifest, code) = description.ok_or_else(|| io::Error::other("neither file describes itself"))?;
        let (name, len, fragments) = (second.name(self.folder, digest), second.len, second.fragments);
        let file = PackFile { disk: &*self.disk, name, len, fragments, manifest: &manifest };
        self.verify(&manifest, &code);
        let mut sound = BTreeMap::new();
        for no in fragments.difference(self.held(digest)).iter() {
            sound.extend(file.fragment(no).ok().flatten().map(|fragment| (no, fragment)));
        }
        self.add(&manifest, &code, second.stage, sound.keys().copied().collect(), |no| sound.remove(&no))?;
        let is_replaced = self.get(digest).is_some_and(|merged| merged.name(self.folder, digest) == file.name);
        if is_replaced { Ok(()) } else { self.disk.remove_file(&file.name) }
    }

    pub(crate) fn held(&self, manifest: Digest) -> FragmentSet {
        self.get(manifest).map(|pack| pack.held()).unwrap_or_default()
    }

    /// Whether there is a file, whatever of it is claimed.
    pub(crate) fn has_file(&self, manifest: Digest) -> bool {
        self.get(manifest).is_some()
    }

    pub(crate) fn file_len(&self, manifest: Digest) -> Option<u64> {
        self.get(manifest).map(|pack| pack.len)
    }

    /// What the file has beyond `kept`, whether it is claimed or not.
    pub(crate) fn beyond(&self, manifest: Digest, kept: FragmentSet) -> FragmentSet {
        self.get(manifest).map(|pack| pack.fragments.difference(kept)).unwrap_or_default()
    }

    /// It differs after every change to what is held.
    pub(crate) fn version(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.index.lock().values().filter(|pack| pack.file != FileState::Missing).map(|pack| pack.len).sum()
    }

    pub(crate) fn free_bytes(&self) -> io::Result<u64> {
        self.disk.free_bytes()
    }

    /// How many more bytes may be stored.
    pub(crate) fn room(&self) -> io::Result<u64> {
        let allowed = self.max_bytes.map_or(u64::MAX, |max| max.saturating_sub(self.stored_bytes()));
        Ok(self.disk.free_bytes()?.saturating_sub(RESERVE).min(allowed))
    }

    pub(crate) fn demand_room(&self, bytes: u64) -> io::Result<()> {
        let why = "there is no room for more; free some disk, or raise --max-disk";
        if self.room()? < bytes { Err(io::Error::new(io::ErrorKind::StorageFull, why)) } else { Ok(()) }
    }

    pub(crate) fn drafts(&self) -> Vec<Digest> {
        self.index.lock().iter().filter(|(_, pack)| pack.stage == Stage::Draft).map(|(&digest, _)| digest).collect()
    }

    /// The manifest that the file itself carries, as no log has a draft's or a stripe's.
    pub(crate) fn manifest(&self, digest: Digest) -> Option<Manifest> {
        let description = pack::description(&*self.disk, &self.file_name(digest)?, digest);
        Some(description.ok()??.0)
    }

    /// Stores `new` beside the good fragments that are held already.
    pub(crate) fn add(
        &self,
        manifest: &Manifest,
        code: &Code,
        stage: Stage,
        new: FragmentSet,
        mut supply: impl FnMut(FragmentNo) -> Option<Fragment>,
    ) -> io::Result<()> {
        let _writing = self.writing.lock();
        let digest = manifest.digest();
        let held = self.held(digest);
        if new.is_subset(held) {
            return Ok(());
        }
        let replaced = self.get(digest).filter(|old| old.file != FileState::Missing).map_or(0, |old| old.len);
        self.demand_room((held.union(new).len() as u64 * pack::stride(manifest)).saturating_sub(replaced))?;
        self.rewrite(manifest, code, stage, held.union(new), |no| if new.contains(no) { supply(no) } else { None })
    }

    /// Stops claiming these fragments, at once.
    pub(crate) fn withhold(&self, manifest: Digest, fragments: FragmentSet) {
        if let Some(pack) = self.index.lock().get_mut(&manifest) {
            pack.withheld = pack.withheld.union(fragments);
        }
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// Deletes the fragments that are withheld, and no others: one that could not be read may yet be sound.
    pub(crate) fn drop_withheld(&self, manifest: &Manifest, code: &Code) -> io::Result<()> {
        let _writing = self.writing.lock();
        let digest = manifest.digest();
        let Some(pack) = self.get(digest).filter(|pack| !pack.withheld.is_empty()) else { return Ok(()) };
        match pack.fragments.difference(pack.withheld) {
            kept if kept.is_empty() => self.replace(digest, None),
            kept => self.rewrite(manifest, code, pack.stage, kept, |_| None),
        }
    }

    pub(crate) fn mark_sealed(&self, manifest: Digest) -> io::Result<()> {
        let _writing = self.writing.lock();
        // Held throughout, or a reader could miss the file and still find its entry unchanged.
        let mut index = self.index.lock();
        let Some(pack) = index.get_mut(&manifest).filter(|pack| pack.stage == Stage::Draft) else { return Ok(()) };
        let sealed = Pack { stage: Stage::Sealed, written: self.changes.fetch_add(1, Ordering::SeqCst), ..*pack };
        match self.disk.rename_file(&pack.name(self.folder, manifest), &sealed.name(self.folder, manifest)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && pack.file == FileState::Missing => {}
            outcome => outcome?,
        }
        *pack = sealed;
        Ok(())
    }

    pub(crate) fn remove_draft(&self, manifest: Digest) -> io::Result<()> {
        let _writing = self.writing.lock();
        match self.get(manifest) {
            Some(pack) if pack.stage == Stage::Draft => self.replace(manifest, None),
            _ => Ok(()),
        }
    }

    /// Slices that have been proven here. The good rows of a damaged fragment still serve.
    pub(crate) fn piece(&self, manifest: &Manifest, digest: Digest, want: &Want) -> Option<(Piece, SliceClaim)> {
        self.read(manifest, digest, want.fragment, |file| {
            let (leaves, slices) = file.read(want.fragment, want.rows.clone())?;
            Ok(proven_piece(manifest, want, &leaves, slices))
        })
    }

    /// Reads a whole pack back. Returns the fragments that are damaged, and claims all others again.
    pub(crate) fn verify(&self, manifest: &Manifest, code: &Code) -> FragmentSet {
        let digest = manifest.digest();
        let Some(before) = self.get(digest) else { return FragmentSet::new() };
        let is_damaged = |(index, no): &(usize, FragmentNo)| {
            // A wrong head counts against the first fragment: repairing that writes the whole file again.
            let read = |file: &PackFile| {
                Ok((file.is_sound(*no)? && (*index > 0 || file.has_its_head(code).is_ok_and(|ok| ok))).then_some(()))
            };
            self.read(manifest, digest, *no, read).is_none()
        };
        let unread: FragmentSet = before.fragments.iter().enumerate().filter(is_damaged).map(|(_, no)| no).collect();
        let healed = before.damaged.difference(unread);
        if let Some(same) = self.index.lock().get_mut(&digest).filter(|now| now.written == before.written)
            && !healed.is_empty()
        {
            same.damaged = same.damaged.difference(healed);
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
        unread.intersection(self.get(digest).map(|pack| pack.fragments).unwrap_or_default())
    }

    pub(super) fn all(&self) -> BTreeSet<Digest> {
        self.index.lock().keys().copied().collect()
    }

    pub(super) fn file_name(&self, manifest: Digest) -> Option<String> {
        self.get(manifest).map(|pack| pack.name(self.folder, manifest))
    }

    /// Only for files' packs.
    pub(super) fn remove(&self, manifest: Digest) -> io::Result<()> {
        let _writing = self.writing.lock();
        self.replace(manifest, None)
    }

    fn get(&self, manifest: Digest) -> Option<Pack> {
        self.index.lock().get(&manifest).copied()
    }

    fn read<T>(
        &self,
        manifest: &Manifest,
        digest: Digest,
        fragment: FragmentNo,
        read: impl Fn(&PackFile) -> io::Result<Option<T>>,
    ) -> Option<T> {
        loop {
            let pack = self.get(digest).filter(|pack| pack.fragments.contains(fragment))?;
            let (name, len, fragments) = (pack.name(self.folder, digest), pack.len, pack.fragments);
            if let Ok(Some(value)) = read(&PackFile { disk: &*self.disk, name, len, fragments, manifest }) {
                return Some(value);
            }
            let mut index = self.index.lock();
            if let Some(same) = index.get_mut(&digest).filter(|now| now.written == pack.written) {
                if same.damaged.insert(fragment) {
                    self.changes.fetch_add(1, Ordering::SeqCst);
                }
                return None;
            }
        }
    }

    /// Writes a pack of `fragments`. Those that `supply` does not give come from the pack that is there.
    fn rewrite(
        &self,
        manifest: &Manifest,
        code: &Code,
        stage: Stage,
        fragments: FragmentSet,
        mut supply: impl FnMut(FragmentNo) -> Option<Fragment>,
    ) -> io::Result<()> {
        let digest = manifest.digest();
        let head = pack::head(manifest, code, fragments);
        let pack = Pack {
            fragments,
            withheld: FragmentSet::new(),
            damaged: FragmentSet::new(),
            stage: self.get(digest).map_or(stage, |old| old.stage.max(stage)),
            len: pack::file_len(manifest, code, fragments),
            file: FileState::Whole,
            is_measured: true,
            written: self.changes.fetch_add(1, Ordering::SeqCst),
        };
        let bodies = fragments.iter().flat_map(|no| {
            match supply(no).or_else(|| self.read(manifest, digest, no, |file| file.fragment(no))) {
                Some(fragment) => fragment.into_parts().map(Ok).into(),
                None => vec![Err(io::Error::new(io::ErrorKind::InvalidData, format!("fragment {no} is damaged")))],
            }
        });
        self.disk.write_file(&pack.name(self.folder, digest), &mut [Ok(head)].into_iter().chain(bodies))?;
        self.replace(digest, Some(pack))
    }

    fn replace(&self, manifest: Digest, new: Option<Pack>) -> io::Result<()> {
        let old = match new {
            Some(new) => self.index.lock().insert(manifest, new),
            None => self.index.lock().remove(&manifest),
        };
        self.changes.fetch_add(1, Ordering::SeqCst);
        let obsolete = old
            .map(|old| old.name(self.folder, manifest))
            .filter(|old| Some(old) != new.map(|it| it.name(self.folder, manifest)).as_ref());
        match obsolete.map(|name| self.disk.remove_file(&name)) {
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
