//! Where `restore --out` writes, in Core's `blk` framing.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal as _, Write};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use bridge_bitcoin::blk;
use indicatif::ProgressBar;
use serde::Serialize;
use tfr::{Height, Heights};

use crate::{output, signals};

pub(super) struct Destination(PathBuf);

#[derive(Serialize)]
pub(super) struct Written {
    first_height: Height,
    last_height: Height,
    blocks: u64,
    bytes: u64,
    pub(super) not_from_group: u64,
}

pub(super) struct BlkFile<'a> {
    destination: &'a Destination,
    out: BufWriter<Box<dyn Write>>,
    magic: [u8; 4],
    bytes: u64,
    bar: ProgressBar,
}

impl BlkFile<'_> {
    pub(super) fn push(&mut self, block: &[u8]) -> anyhow::Result<()> {
        let head = blk::frame_header(self.magic, block.len());
        self.bytes += (head.len() + block.len()) as u64;
        self.bar.inc(1);
        let written = self.out.write_all(&head).and_then(|()| self.out.write_all(block));
        written.with_context(|| self.destination.cannot_write())
    }
}

impl Destination {
    pub(super) fn new(path: PathBuf, json: bool) -> anyhow::Result<Self> {
        let destination = Self(path);
        if destination.is_standard_output() {
            ensure!(!json, "--json and --out - both want standard output; drop one");
            ensure!(!io::stdout().is_terminal(), "blocks are not text; name a file with --out, or redirect the output");
        }
        Ok(destination)
    }

    pub(super) fn is_standard_output(&self) -> bool {
        self.0 == Path::new("-")
    }

    /// Whether what is written cannot be taken back: a pipe or a device must be written to, not replaced.
    pub(super) fn is_stream(&self) -> bool {
        self.is_standard_output() || fs::metadata(&self.0).is_ok_and(|existing| !existing.is_file())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.0.display())
    }

    /// Has `fill` push the blocks at `heights`. A file appears whole or not at all.
    pub(super) async fn write(
        &self,
        magic: [u8; 4],
        heights: Heights,
        fill: impl AsyncFnOnce(&mut BlkFile<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Written> {
        let write_to = async |out: Box<dyn Write>| {
            let (out, bar) =
                (BufWriter::with_capacity(1 << 18, out), output::progress_bar("Restoring", heights.count()));
            let mut file = BlkFile { destination: self, out, magic, bytes: 0, bar };
            fill(&mut file).await?;
            file.out.flush().with_context(|| self.cannot_write())?;
            Ok(file.bytes)
        };
        let bytes = if self.is_standard_output() {
            write_to(Box::new(io::stdout())).await?
        } else {
            signals::interruptible(self.write_file(write_to)).await?
        };
        Ok(Written {
            first_height: heights.first(),
            last_height: heights.last(),
            blocks: heights.count(),
            bytes,
            not_from_group: 0,
        })
    }

    async fn write_file(
        &self,
        write_to: impl AsyncFnOnce(Box<dyn Write>) -> anyhow::Result<u64>,
    ) -> anyhow::Result<u64> {
        let (path, cannot_write) = (&self.0, || self.cannot_write());
        if self.is_stream() {
            return write_to(Box::new(File::options().write(true).open(path).with_context(cannot_write)?)).await;
        }
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(cannot_write)?;
        let mut draft = tempfile::Builder::new();
        let draft = draft.prefix(".gcblock-").permissions(fs::Permissions::from_mode(0o666));
        let draft =
            draft.tempfile_in(target.parent().unwrap_or(&target)).map_err(|error| io::Error::from(error.kind()));
        let draft = draft.with_context(cannot_write)?;
        let bytes = write_to(Box::new(draft.as_file().try_clone().with_context(cannot_write)?)).await?;
        draft.as_file().sync_all().with_context(cannot_write)?;
        draft.persist(&target).with_context(cannot_write)?;
        Ok(bytes)
    }

    pub(super) fn describe(&self, &Written { first_height, blocks, bytes, .. }: &Written) -> String {
        let what = if blocks == 1 { format!("block {first_height}") } else { format!("{blocks} blocks") };
        let place = if self.is_standard_output() { "standard output".into() } else { self.0.display().to_string() };
        format!("Wrote {what}, {}, to {place}.", output::size(bytes))
    }
}
