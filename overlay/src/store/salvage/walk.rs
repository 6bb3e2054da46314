//! Listing the files in and below some folders.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::Found;

/// Deep enough for a folder of copies of home directories.
const MAX_DEPTH: usize = 8;

/// A file or a folder that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.display())]
#[non_exhaustive]
pub struct ScanError {
    pub path: PathBuf,
    pub cause: io::Error,
}

#[derive(Default)]
struct Walk {
    files: Vec<Found>,
    unreadable: Vec<ScanError>,
    /// Links may lead to one folder by many ways.
    seen: BTreeSet<(u64, u64)>,
}

/// Also gives what could not be read below `paths`. One of `paths` itself that cannot be read is an error.
pub(super) fn files(paths: &[PathBuf]) -> Result<(Vec<Found>, Vec<ScanError>), ScanError> {
    let mut walk = Walk::default();
    for path in paths {
        walk.visit(path, 0).map_err(|cause| ScanError { path: path.clone(), cause })?;
    }
    Ok((walk.files, walk.unreadable))
}

impl Walk {
    fn visit(&mut self, path: &Path, depth: usize) -> io::Result<()> {
        let metadata = fs::metadata(path)?;
        if metadata.is_file() {
            self.files.push(Found { path: path.to_owned(), len: metadata.len(), is_intact: false });
        } else if metadata.is_dir() && depth < MAX_DEPTH && self.seen.insert((metadata.dev(), metadata.ino())) {
            let mut entries = Vec::new();
            for entry in fs::read_dir(path)? {
                match entry {
                    Ok(entry) => entries.push(entry.path()),
                    Err(cause) => self.unreadable.push(ScanError { path: path.to_owned(), cause }),
                }
            }
            entries.sort();
            for path in entries {
                if let Err(cause) = self.visit(&path, depth + 1) {
                    self.unreadable.push(ScanError { path, cause });
                }
            }
        }
        Ok(())
    }
}
