//! The archived block headers: one file for each segment of blocks, a version byte and then the headers.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tfr::Extent;

use super::{Disk, HEADERS};
use crate::{HEADER_LEN, Header};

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
        self.names.lock().contains(&name(extent))
    }

    /// The stored headers, if `are_right` says so. Wrong ones count as missing from then on.
    pub(crate) fn read(&self, extent: &Extent, are_right: impl FnOnce(&[Header]) -> bool) -> Option<Vec<Header>> {
        if !self.has(extent) {
            return None;
        }
        let len = 1 + HEADER_LEN * extent.heights.count() as usize;
        let bytes = self.disk.read_file(&path(&name(extent)), 0, len).unwrap_or_default();
        let headers = bytes.strip_prefix(&[VERSION]).map(|rest| rest.as_chunks().0).filter(|it| are_right(it));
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

    /// Removes the headers of drafts that were never sealed.
    pub(crate) fn keep_only<'a>(&self, wanted: impl Iterator<Item = &'a Extent>) -> io::Result<()> {
        let wanted: BTreeSet<_> = wanted.map(name).collect();
        let unwanted: Vec<_> = self.names.lock().extract_if(.., |name| !wanted.contains(name)).collect();
        unwanted.iter().try_for_each(|name| self.disk.remove_file(&path(name)))
    }
}

fn name(extent: &Extent) -> String {
    format!("{:010}-{}.headers", extent.heights.first(), extent.last_hash)
}

fn path(name: &str) -> String {
    format!("{HEADERS}/{name}")
}
