//! Everything that a sidecar keeps. Each call blocks, and what it has written survives a crash once it returns.

mod data_dir;
mod fault;
mod file_packs;
mod headers;
mod identity;
mod pack;
mod packs;
pub mod salvage;
mod shadow;
mod table;
mod table_file;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tfr::{Digest, FragmentSet};

use crate::ports::Disk;
pub use data_dir::{DataDir, DataDirError, free_bytes};
pub(crate) use fault::{TableFault, damaged};
pub use identity::{IdentityError, identity_text, import_identity, read_identity, read_identity_file};
pub(crate) use pack::{Fragment, proven_piece};
pub(crate) use packs::{Packs, Stage};
pub(crate) use table::Name;

const FRAGMENTS: &str = "fragments";

const FILES: &str = "files";

const HEADERS: &str = "headers";

pub(crate) struct Store {
    pub(crate) table: table::Table,
    pub(crate) packs: packs::Packs,
    pub(crate) files: file_packs::FilePacks,
    pub(crate) headers: headers::HeaderFiles,
    has_lost_table: AtomicBool,
    /// The damage that the table has, by pack. It is held while that is written.
    saved_damage: Mutex<BTreeMap<Digest, FragmentSet>>,
}

impl Store {
    /// It does not read the table, which may be damaged.
    pub(crate) fn open(disk: Arc<dyn Disk>, max_disk: Option<u64>) -> io::Result<Self> {
        Ok(Self {
            packs: packs::Packs::open(disk.clone(), max_disk)?,
            files: file_packs::FilePacks::open(disk.clone())?,
            headers: headers::HeaderFiles::open(disk.clone())?,
            table: table::Table::new(disk),
            saved_damage: Mutex::default(),
            has_lost_table: AtomicBool::new(false),
        })
    }

    pub(crate) fn recall_damage(&self) -> io::Result<()> {
        let damage = self.table.get(Name::Damage)?.unwrap_or_default();
        self.packs.recall_damage(&damage);
        self.files.recall_damage(&damage);
        *self.saved_damage.lock() = damage;
        Ok(())
    }

    /// See [`Disk::set_table_aside`]. What is known of the packs goes into the new table with the next save.
    pub(crate) fn set_table_aside(&self) -> io::Result<Option<String>> {
        self.note_lost_table();
        let mut saved = self.saved_damage.lock();
        self.table.set_aside().inspect(|_| saved.clear())
    }

    pub(crate) fn note_lost_table(&self) {
        self.has_lost_table.store(true, Ordering::Relaxed);
    }

    /// Whether it was found damaged, or missing beside fragments, since this process began.
    pub(crate) fn has_lost_its_table(&self) -> bool {
        self.has_lost_table.load(Ordering::Relaxed)
    }

    /// A rotten pack looks like a sound one, so what reads have found is kept for the next start.
    pub(crate) fn save_damage(&self) -> io::Result<()> {
        let mut saved = self.saved_damage.lock();
        let damage = self.packs.damage().chain(self.files.damage()).collect();
        if damage != *saved {
            self.table.put(Name::Damage, &damage)?;
            *saved = damage;
        }
        Ok(())
    }
}
