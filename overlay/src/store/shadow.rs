//! A file as redb would leave it, with the changes kept in memory.
//!
//! Opening a database writes to it, and redb's own read-only mode refuses a file that a crash has left. Through this,
//! any sound file can be read on a full disk, and stays exactly as it is.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt as _;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct Shadow {
    file: File,
    changes: RwLock<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the file still shows. Beyond it are zeros.
    file_len: u64,
    /// Offsets and bytes, oldest first. Opening and closing make only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Shadow {
    pub(super) fn of(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self { file, changes: RwLock::new(Changes { len, file_len: len, writes: Vec::new() }) })
    }
}

/// How many of the `len` bytes at `offset` lie below `end`.
fn len_below(end: u64, offset: u64, len: usize) -> usize {
    end.saturating_sub(offset).min(len as u64) as usize
}

impl StorageBackend for Shadow {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.read().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes.read();
        if len_below(changes.len, offset, out.len()) < out.len() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (in_file, beyond) = out.split_at_mut(len_below(changes.file_len, offset, out.len()));
        self.file.read_exact_at(in_file, offset)?;
        beyond.fill(0);
        for (at, bytes) in &changes.writes {
            let (start, end) = (offset.max(*at), (offset + out.len() as u64).min(at + bytes.len() as u64));
            if start < end {
                let written = &bytes[(start - at) as usize..(end - at) as usize];
                out[(start - offset) as usize..(end - offset) as usize].copy_from_slice(written);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.write();
        (changes.len, changes.file_len) = (len, changes.file_len.min(len));
        for (at, bytes) in &mut changes.writes {
            bytes.truncate(len_below(len, *at, bytes.len()));
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut changes = self.changes.write();
        changes.len = changes.len.max(offset + data.len() as u64);
        changes.writes.push((offset, data.to_vec()));
        Ok(())
    }
}
