//! Everything that a sidecar keeps. Each call blocks, and what it has written survives a crash once it returns.

mod data_dir;
mod disk;
mod file_packs;
mod headers;
mod identity;
mod pack;
mod packs;
mod table;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

pub use data_dir::{DataDir, DataDirError, free_bytes};
pub use disk::{Change, Disk, Visitor};
pub use identity::{IdentityError, identity_text, import_identity, read_identity, read_identity_file};
pub(crate) use pack::{Fragment, proven_piece};
pub(crate) use packs::Stage;
pub(crate) use table::Name;

const FRAGMENTS: &str = "fragments";
const FILES: &str = "files";
const HEADERS: &str = "headers";

pub(crate) struct Store {
    pub(crate) table: table::Table,
    pub(crate) packs: packs::Packs,
    pub(crate) files: file_packs::FilePacks,
    pub(crate) headers: headers::HeaderFiles,
}

impl Store {
    pub(crate) fn open(disk: Arc<dyn Disk>, max_disk: Option<u64>) -> io::Result<Self> {
        Ok(Self {
            packs: packs::Packs::open(disk.clone(), max_disk)?,
            files: file_packs::FilePacks::open(disk.clone())?,
            headers: headers::HeaderFiles::open(disk.clone())?,
            table: table::Table::new(disk),
        })
    }
}
