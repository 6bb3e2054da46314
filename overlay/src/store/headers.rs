//! The archived block headers: one file for each segment of blocks, a version byte and then the headers.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use parking_lot::Mutex;
use tfr::{BlockHash, Digest, Extent, Height, Heights};

use super::HEADERS;
use crate::ports::{Disk, HEADER_LEN, Header, KindRules};

const VERSION: u8 = 1;

pub(crate) struct HeaderFiles {
    disk: Arc<dyn Disk>,
    names: Mutex<BTreeSet<String>>,
}

impl HeaderFiles {
    pub(super) fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let names =
            disk.list_files(HEADERS)?.into_iter().map(|(name, _)| name).filter(|name| name.ends_with(".headers"));
        Ok(Self { names: Mutex::new(names.collect()), disk })
    }

    pub(crate) fn has(&self, extent: &Extent) -> bool {
        KindRules::of(extent.kind).keeps_headers && self.names.lock().contains(&name(extent))
    }

    /// Whether a segment is of a kind that has headers, and they are not here.
    pub(crate) fn lacks(&self, extent: &Extent) -> bool {
        KindRules::of(extent.kind).keeps_headers && !self.has(extent)
    }

    /// The stored headers, if `are_right` says so. Wrong ones count as missing from then on.
    pub(crate) fn read(&self, extent: &Extent, are_right: impl FnOnce(&[Header]) -> bool) -> Option<Vec<Header>> {
        if !self.has(extent) {
            return None;
        }
        let len = file_len(extent);
        let bytes = self.disk.read_file(&path(&name(extent)), 0, len).unwrap_or_else(|error| {
            tracing::warn!("The headers of {} cannot be read, and will be fetched again: {error}.", extent.heights);
            Vec::new()
        });
        let headers = parse(&bytes).filter(|it| are_right(it));
        if headers.is_none() {
            self.names.lock().remove(&name(extent));
        }
        headers.map(<[Header]>::to_vec)
    }

    pub(crate) fn write(&self, extent: &Extent, headers: &[Header]) -> io::Result<()> {
        if !self.has(extent) {
            let bytes = [&[VERSION], headers.as_flattened()].concat();
            self.disk.write_file(&path(&name(extent)), &mut [Ok(bytes)].into_iter())?;
            self.names.lock().insert(name(extent));
        }
        Ok(())
    }

    /// Counts as missing those of `extents` whose files are gone or cut short. Returns how many that is news of.
    pub(crate) fn take_stock<'a>(&self, extents: impl Iterator<Item = &'a Extent>) -> io::Result<usize> {
        // Those that are written during the listing are not judged by it.
        let known: Vec<_> = extents.filter(|extent| self.has(extent)).collect();
        let on_disk: BTreeMap<_, _> = self.disk.list_files(HEADERS)?.into_iter().collect();
        let is_lost = |extent: &&Extent| on_disk.get(&name(extent)).is_none_or(|&len| len < file_len(extent) as u64);
        Ok(known.into_iter().filter(is_lost).filter(|extent| self.names.lock().remove(&name(extent))).count())
    }

    /// Removes the headers of drafts that were never sealed.
    pub(crate) fn keep_only<'a>(&self, wanted: impl Iterator<Item = &'a Extent>) -> io::Result<()> {
        let wanted: BTreeSet<_> = wanted.map(name).collect();
        let unwanted: Vec<_> = self.names.lock().extract_if(.., |name| !wanted.contains(name)).collect();
        unwanted.iter().try_for_each(|name| self.disk.remove_file(&path(name)))
    }
}

pub(super) fn parse(file: &[u8]) -> Option<&[Header]> {
    file.strip_prefix(&[VERSION]).map(|rest| rest.as_chunks().0)
}

/// The heights and the last hash that a file of this name and length stands for.
pub(super) fn described_by(name: &str, len: u64) -> Option<(Heights, BlockHash)> {
    let (first, hash) = name.strip_suffix(".headers")?.split_once('-')?;
    let (first, count) = (first.parse::<u32>().ok()?, u32::try_from(len / HEADER_LEN as u64).ok()?);
    let heights = Heights::new(Height(first), Height(first.checked_add(count.checked_sub(1)?)?))?;
    Some((heights, BlockHash(Digest(HEXLOWER.decode(hash.as_bytes()).ok()?.try_into().ok()?))))
}

fn file_len(extent: &Extent) -> usize {
    1 + HEADER_LEN * extent.heights.count() as usize
}

fn name(extent: &Extent) -> String {
    format!("{:010}-{}.headers", extent.heights.first(), extent.last_hash)
}

fn path(name: &str) -> String {
    format!("{HEADERS}/{name}")
}
