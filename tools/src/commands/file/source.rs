//! Where `file put` takes its bytes from: a file, or standard input.

use std::fs::{self, File, Metadata};
use std::io::{self, IsTerminal as _, Read, Seek as _};
use std::os::unix::fs::MetadataExt as _;
use std::path::Path;

use anyhow::{Context as _, ensure};
use bytes::Bytes;
use tempfile::SpooledTempFile;

use crate::output::size;

const CHUNK_LEN: u64 = 512 << 10;
/// Secrets are small, and so never touch the disk in the clear.
const KEPT_IN_MEMORY: usize = 64 << 20;

pub(super) enum Source {
    File(File, Metadata),
    /// The log wants a file's length first, so a stream is read to its end beforehand.
    Stream(SpooledTempFile, u64),
}

impl Source {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        // Looked at first, since opening a pipe would wait for a writer.
        ensure!(
            fs::metadata(path)?.is_file(),
            "it is not a regular file; pipe a folder's archive or a stream to `put -`"
        );
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        Ok(Self::File(file, metadata))
    }

    /// It blocks.
    pub(super) fn stdin(room: u64) -> anyhow::Result<Self> {
        if io::stdin().is_terminal() {
            eprintln!("Reading from the terminal; end with Ctrl-D.");
        }
        let mut spool = SpooledTempFile::new(KEPT_IN_MEMORY);
        let len = io::copy(&mut io::stdin().take(room.saturating_add(1)), &mut spool);
        let len = len.context("cannot take in standard input; a long one needs room in TMPDIR")?;
        ensure!(len <= room, "standard input is longer than the {} that this member has room for", size(room));
        // A failed backup must not look like one that worked.
        ensure!(len > 0, "standard input is empty, so nothing was stored; did the command before it fail?");
        spool.rewind()?;
        Ok(Self::Stream(spool, len))
    }

    pub(super) fn len(&self) -> u64 {
        match self {
            Self::File(_, metadata) => metadata.len(),
            Self::Stream(_, len) => *len,
        }
    }

    /// Empty at the end. It fails as soon as a file is not as it was.
    pub(super) fn next_chunk(&mut self) -> anyhow::Result<Bytes> {
        let version = |it: &Metadata| (it.len(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
        let mut chunk = Vec::with_capacity(CHUNK_LEN as usize);
        match self {
            Self::Stream(spool, _) => _ = spool.take(CHUNK_LEN).read_to_end(&mut chunk)?,
            Self::File(file, before) => {
                file.take(CHUNK_LEN).read_to_end(&mut chunk)?;
                let is_same = version(&file.metadata()?) == version(before);
                ensure!(is_same, "it changed while it was read; put a copy, or try again once nothing writes to it");
            }
        }
        Ok(chunk.into())
    }
}
