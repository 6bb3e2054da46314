//! A real data directory: its version, its lock, the identity key, the files and the redb table.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::Write as _;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt as _, FileExt as _, OpenOptionsExt as _};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

use grouping::SecretKey;

use super::identity::IdentityError;
use super::table_file::TableFile;
use super::{FILES, FRAGMENTS, HEADERS, identity, table_file};
use crate::ports::{Change, Disk, Visitor};

const VERSION: u32 = 1;

const VERSION_FILE: &str = "version";

const LOCK_FILE: &str = "lock";

/// Files are written here and then renamed, so a crash leaves nothing half written elsewhere.
const SCRATCH: &str = "scratch";

/// Why a data directory cannot be used. Nothing in it has been changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DataDirError {
    #[error("another sidecar is running on {0}; stop it, or give this one its own --datadir")]
    Locked(PathBuf),
    #[error("{dir} was written by a newer gcblock (format {found}, and this one knows {VERSION}); upgrade gcblock")]
    Newer { dir: PathBuf, found: u32 },
    #[error("{0} does not hold a version number; is this a gcblock data directory?")]
    NoVersion(PathBuf),
    #[error("cannot open {path}: {source}; check its owner and mode, and the disk")]
    Table { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("cannot use {dir}: {source}")]
    Io { dir: PathBuf, source: io::Error },
}

/// A data directory, which this process has to itself.
pub struct DataDir {
    root: PathBuf,
    table: TableFile,
    scratch_files: AtomicU64,
    _lock: File,
}

impl DataDir {
    /// Opens `root`, or sets it up. Returns the identity too, which is made if there is none.
    /// One that is set up needs no free room. A damaged table opens too, for the sidecar to set it aside.
    pub fn open(root: &Path) -> Result<(Self, SecretKey), DataDirError> {
        let failed = |source| DataDirError::Io { dir: root.to_owned(), source };
        let has_version = Self::check_version(root)?;
        let lock = Self::lock(root)?;
        for folder in [SCRATCH, FRAGMENTS, FILES, HEADERS] {
            fs::create_dir_all(root.join(folder)).map_err(failed)?;
        }
        empty_folder(&root.join(SCRATCH)).map_err(failed)?;
        let table = TableFile::open(root, &root.join(SCRATCH))
            .map_err(|source| DataDirError::Table { path: root.join(table_file::FILE), source })?;
        let dir = Self { root: root.to_owned(), table, scratch_files: 0.into(), _lock: lock };
        if !has_version {
            dir.write_file(VERSION_FILE, &mut [Ok(format!("{VERSION}\n").into_bytes())].into_iter()).map_err(failed)?;
        }
        let identity = identity::read_or_create(root)?;
        Ok((dir, identity))
    }

    /// Whether `root` is a data directory already. It is an error if this version cannot use it.
    pub fn check_version(root: &Path) -> Result<bool, DataDirError> {
        let path = root.join(VERSION_FILE);
        match fs::read(&path) {
            Ok(text) => match String::from_utf8_lossy(&text).trim().parse() {
                Ok(found) if found > VERSION => Err(DataDirError::Newer { dir: root.to_owned(), found }),
                Ok(_) => Ok(true),
                Err(_) => Err(DataDirError::NoVersion(path)),
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(source) => Err(DataDirError::Io { dir: root.to_owned(), source }),
        }
    }

    /// Creates `root` if need be, and keeps every sidecar out of it until the file is dropped.
    pub(super) fn lock(root: &Path) -> Result<File, DataDirError> {
        let failed = |source| DataDirError::Io { dir: root.to_owned(), source };
        DirBuilder::new().recursive(true).mode(0o700).create(root).map_err(failed)?;
        let lock = private_file().create(true).open(root.join(LOCK_FILE)).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::WouldBlock) => Err(DataDirError::Locked(root.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    fn scratch_path(&self) -> PathBuf {
        self.root.join(SCRATCH).join(self.scratch_files.fetch_add(1, Ordering::Relaxed).to_string())
    }
}

impl Disk for DataDir {
    fn write_file(&self, name: &str, parts: &mut dyn Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
        let scratch = self.scratch_path();
        let mut write = || {
            let mut file = private_file().create_new(true).open(&scratch)?;
            for part in &mut *parts {
                file.write_all(&part?)?;
            }
            file.sync_all()?;
            publish(&scratch, &self.root.join(name))
        };
        write().inspect_err(|_| drop(fs::remove_file(&scratch)))
    }

    fn read_file(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        File::open(self.root.join(name))?.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn read_spans(&self, name: &str, spans: &[Range<u64>]) -> io::Result<Vec<Vec<u8>>> {
        let file = File::open(self.root.join(name))?;
        let read = |span: &Range<u64>| {
            let mut bytes = vec![0; (span.end - span.start) as usize];
            file.read_exact_at(&mut bytes, span.start).map(|()| bytes)
        };
        spans.iter().map(read).collect()
    }

    fn rename_file(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name))
    }

    fn list_files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        let path = self.root.join(folder);
        // A folder that was deleted is made again. A disk that has dropped out takes the version file along, or leaves
        // a link to nowhere.
        if path.symlink_metadata().is_err() && self.root.join(VERSION_FILE).exists() {
            fs::create_dir(&path)?;
        }
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            match entry.metadata() {
                Ok(metadata) => files.push((entry.file_name().to_string_lossy().into(), metadata.len())),
                // It was renamed or removed during the listing.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(files)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        free_bytes(&self.root)
    }

    fn scan(&self, from: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        self.table.scan(from, visit)
    }

    fn commit(&self, changes: Vec<Change>) -> io::Result<()> {
        self.table.commit(changes)
    }

    fn check_table(&self) -> io::Result<()> {
        self.table.check()
    }

    fn set_table_aside(&self) -> io::Result<Option<String>> {
        self.table.set_aside()
    }
}

/// The bytes that an ordinary user may still write on the disk that holds `path`.
pub fn free_bytes(path: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

pub(super) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

/// Gives a synced file its name, and syncs that too.
pub(super) fn publish(synced: &Path, path: &Path) -> io::Result<()> {
    fs::rename(synced, path)?;
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()
}

/// The folder itself stays: on a full disk it could not be made again.
fn empty_folder(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() { fs::remove_dir_all(entry.path()) } else { fs::remove_file(entry.path()) }?;
    }
    Ok(())
}
