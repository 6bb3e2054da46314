//! What the store needs from a disk: write-once files, and a small table that changes atomically.

use std::io;
use std::ops::{ControlFlow, Range};

/// A change to the table.
#[derive(Clone, Debug)]
pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    /// Removes every key with this prefix.
    Clear(Vec<u8>),
}

/// Is shown keys and values, until it says to stop.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

/// A data directory, or a simulated one. Every call blocks. File names are a folder, a slash and a name.
pub trait Disk: Send + Sync + 'static {
    /// Creates or replaces a file. Once this returns it survives a crash, and before that no part of it is seen.
    fn write_file(&self, name: &str, parts: &mut dyn Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()>;

    /// Exactly `len` bytes, or an error.
    fn read_file(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// As [`read_file`](Self::read_file), for several parts of one file.
    fn read_spans(&self, name: &str, spans: &[Range<u64>]) -> io::Result<Vec<Vec<u8>>> {
        spans.iter().map(|span| self.read_file(name, span.start, (span.end - span.start) as usize)).collect()
    }

    /// A crash may undo this, and `remove_file` too.
    fn rename_file(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove_file(&self, name: &str) -> io::Result<()>;

    /// The names in a folder, without the folder's, and each file's length.
    fn list_files(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;

    fn free_bytes(&self) -> io::Result<u64>;

    /// Visits the table in order, from the first key that is not below `from`.
    fn scan(&self, from: &[u8], visit: Visitor<'_>) -> io::Result<()>;

    /// Makes all the changes or none. Once this returns they survive a crash.
    fn commit(&self, changes: Vec<Change>) -> io::Result<()>;

    /// Reads the whole table back, and fails if it is not as it was written.
    fn check_table(&self) -> io::Result<()> {
        Ok(())
    }

    /// Leaves the table empty, and keeps what it held under the name that is returned, if anything was left of it.
    fn set_table_aside(&self) -> io::Result<Option<String>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
