//! The files of the indexes: their names, and writing them. Every call blocks.

use std::io;
use std::sync::Arc;

use tfr::Digest;
use tfr::index::{Footer, IndexKind, RunHead};

use super::error::IndexError;
use super::run::{Provenance, Run};
use crate::ports::Disk;

const FOLDER: &str = "index";
const PIECE_ENDING: &str = ".piece";
/// Fragments and the log cannot be made again, so an index leaves them this much.
const FREE_BYTES_KEPT: u64 = 256 << 20;
/// No posting takes more.
const BYTES_A_POSTING: u64 = 9;

#[derive(Clone)]
pub(crate) struct Folder {
    disk: Arc<dyn Disk>,
}

/// A node that is started on another network by mistake must not cost this one's index.
fn prefix(chain: &str, kind: IndexKind) -> String {
    format!("{}-{:.8}-", kind.name().replace(' ', "-"), Digest::tagged("gcblock chain 1", chain.as_bytes()))
}

fn run_name(chain: &str, head: &RunHead, provenance: Provenance) -> String {
    let (prefix, first, last) = (prefix(chain, head.kind), head.heights.first(), head.heights.last());
    let ending = if provenance == Provenance::Proven { "run" } else { "trusted" };
    format!(
        "{FOLDER}/{prefix}{first:07}-{last:07}-{}.{ending}",
        data_encoding::HEXLOWER.encode(&head.last_hash.0.0[24..])
    )
}

fn piece_name(run: Digest, piece: u32) -> String {
    format!("{FOLDER}/{run:.16}-{piece}{PIECE_ENDING}")
}

impl Folder {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk }
    }

    /// With the folder's name before theirs. It makes the folder if that is missing.
    fn files(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.disk.list_files(FOLDER)?.into_iter().map(|(name, len)| (format!("{FOLDER}/{name}"), len)).collect())
    }

    /// The runs of one index, and what was wrong with each file that had to go.
    pub(crate) fn load(&self, chain: &str, kind: IndexKind) -> Result<(Vec<Arc<Run>>, Vec<String>), IndexError> {
        let (mut runs, mut faults, prefix) = (Vec::new(), Vec::new(), format!("{FOLDER}/{}", prefix(chain, kind)));
        for (name, len) in self.files()?.into_iter().filter(|(name, _)| name.starts_with(&prefix)) {
            let provenance = if name.ends_with(".run") { Provenance::Proven } else { Provenance::Trusted };
            let fault = match Run::open(self.disk.clone(), name.clone(), len, provenance) {
                Ok(run) if name == run_name(chain, run.head(), provenance) => {
                    runs.push(Arc::new(run));
                    continue;
                }
                Ok(_) => "it holds another run than its name says".to_owned(),
                Err(IndexError::Damaged(fault)) => fault,
                Err(error) => return Err(error),
            };
            self.remove(&name);
            faults.push(fault);
        }
        Ok((runs, faults))
    }

    /// Those of `runs` whose files are gone, or have another length.
    pub(crate) fn missing(&self, mut runs: Vec<Arc<Run>>) -> io::Result<Vec<Arc<Run>>> {
        let files = self.files()?;
        runs.retain(|run| !files.iter().any(|(name, len)| name == run.name() && *len == run.footer.file_len()));
        Ok(runs)
    }

    pub(crate) fn demand_room(&self, bytes: u64) -> Result<(), IndexError> {
        if self.disk.free_bytes()? < FREE_BYTES_KEPT + bytes { Err(IndexError::NoRoom) } else { Ok(()) }
    }

    /// Nothing is left of a run whose `parts` fail.
    pub(crate) fn write(
        &self,
        chain: &str,
        head: &RunHead,
        provenance: Provenance,
        parts: impl Iterator<Item = Result<Vec<u8>, IndexError>>,
    ) -> Result<Arc<Run>, IndexError> {
        self.demand_room(u64::from(head.postings) * BYTES_A_POSTING)?;
        let (name, mut len) = (run_name(chain, head, provenance), 0);
        let mut parts = parts.map(|part| part.inspect(|bytes| len += bytes.len() as u64).map_err(io::Error::other));
        self.disk.write_file(&name, &mut parts).map_err(|error| error.downcast().unwrap_or_else(IndexError::Disk))?;
        drop(parts);
        Run::open(self.disk.clone(), name, len, provenance).map(Arc::new)
    }

    pub(crate) fn remove_run(&self, run: &Run) {
        self.remove(run.name());
    }

    /// A file that stays is found again at the next start, and goes then.
    fn remove(&self, name: &str) {
        if let Err(error) = self.disk.remove_file(name) {
            tracing::debug!(%error, name, "a file of an index was not removed");
        }
    }

    /// Keeps a piece of a run that is being copied, so that the copy resumes after a crash.
    pub(crate) fn store_piece(&self, run: Digest, piece: u32, bytes: Vec<u8>) -> io::Result<()> {
        self.disk.write_file(&piece_name(run, piece), &mut [Ok(bytes)].into_iter())
    }

    /// `None` unless it is there, and sound.
    pub(crate) fn stored_piece(&self, footer: &Footer, piece: u32) -> Option<Vec<u8>> {
        let span = footer.piece_span(piece)?;
        let bytes =
            self.disk.read_file(&piece_name(footer.digest(), piece), 0, (span.end - span.start) as usize).ok()?;
        footer.check_piece(piece, &bytes).ok().map(|()| bytes)
    }

    /// Removes the pieces of every run but `kept`.
    pub(crate) fn remove_pieces(&self, kept: Option<Digest>) -> io::Result<()> {
        let is_kept = |name: &str| kept.is_some_and(|run| name.starts_with(&format!("{FOLDER}/{run:.16}-")));
        let files = self.files()?;
        files
            .iter()
            .filter(|(name, _)| name.ends_with(PIECE_ENDING) && !is_kept(name))
            .for_each(|(name, _)| self.remove(name));
        Ok(())
    }
}
