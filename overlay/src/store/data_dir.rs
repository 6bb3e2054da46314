//! A real data directory: its version, its lock, the identity key, the files and the redb table.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write as _};
use std::os::unix::fs::{DirBuilderExt as _, FileExt as _, OpenOptionsExt as _};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use grouping::SecretKey;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase as _, ReadableTable as _, TableDefinition};

use super::disk::{Change, Disk, Visitor};
use super::identity::{self, IdentityError};
use super::{FILES, FRAGMENTS, HEADERS};

const VERSION: u32 = 1;
const VERSION_FILE: &str = "version";
const LOCK_FILE: &str = "lock";
const TABLE_FILE: &str = "state.redb";
/// Files are written here and then renamed, so a crash leaves nothing half written elsewhere.
const SCRATCH: &str = "scratch";
const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("state");
const CACHE_BYTES: usize = 4 << 20;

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
    #[error(
        "cannot open {path}: {source}. If it is damaged, move it away and start again: the fragments stay, and the \
         group sends its log anew"
    )]
    Table { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("cannot use {dir}: {source}")]
    Io { dir: PathBuf, source: io::Error },
}

/// A data directory, which this process has to itself.
pub struct DataDir {
    root: PathBuf,
    /// `None` after an I/O error, which redb recovers from only by being opened again.
    table: RwLock<Option<Database>>,
    scratch_files: AtomicU64,
    _lock: File,
}

impl DataDir {
    /// Opens `root`, or sets it up. Returns the identity too, which is made if there is none.
    pub fn open(root: &Path) -> Result<(Self, SecretKey), DataDirError> {
        let failed = |source| DataDirError::Io { dir: root.to_owned(), source };
        let has_version = Self::check_version(root)?;
        let lock = Self::lock(root)?;
        match fs::remove_dir_all(root.join(SCRATCH)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(failed(error)),
            _ => {}
        }
        for folder in [SCRATCH, FRAGMENTS, FILES, HEADERS] {
            fs::create_dir_all(root.join(folder)).map_err(failed)?;
        }
        let dir = Self { root: root.to_owned(), table: RwLock::new(None), scratch_files: 0.into(), _lock: lock };
        if !has_version {
            dir.write_file(VERSION_FILE, &mut [Ok(format!("{VERSION}\n").into_bytes())].into_iter()).map_err(failed)?;
        }
        let identity = identity::read_or_create(root)?;
        dir.with_table(|_| Ok(())).map_err(|source| DataDirError::Table { path: root.join(TABLE_FILE), source })?;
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

    fn open_table(&self) -> Result<Database, redb::Error> {
        let path = self.root.join(TABLE_FILE);
        let open = |path: &Path| -> Result<Database, redb::Error> {
            private_file().create(true).open(path)?;
            Ok(Database::builder().set_cache_size(CACHE_BYTES).create(path)?)
        };
        if !path.try_exists()? {
            // A crash while redb sets a file up would leave one that it refuses.
            let scratch = self.scratch_path();
            let fresh = open(&scratch)?;
            let setup = fresh.begin_write()?;
            setup.open_table(TABLE)?;
            setup.commit()?;
            drop(fresh);
            publish(&scratch, &path)?;
        }
        open(&path)
    }

    fn with_table<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> io::Result<T> {
        let outcome = loop {
            if let Some(table) = &*self.table.read() {
                break work(table);
            }
            let mut table = self.table.write();
            if table.is_none() {
                *table = Some(self.open_table().map_err(to_io)?);
            }
        };
        outcome.map_err(|error| {
            self.table.write().take();
            to_io(error)
        })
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

    fn rename_file(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name))
    }

    fn list_files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(self.root.join(folder))? {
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
        self.with_table(|database| {
            for row in database.begin_read()?.open_table(TABLE)?.range(from..)? {
                let (key, value) = row?;
                if visit(key.value(), value.value()).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    fn commit(&self, changes: Vec<Change>) -> io::Result<()> {
        self.with_table(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            for change in changes {
                match change {
                    Change::Put(key, value) => drop(table.insert(&key[..], &value[..])?),
                    Change::Clear(prefix) => {
                        // No key of ours is 256 bytes longer than its prefix.
                        let end = [&prefix[..], &[u8::MAX; 256]].concat();
                        table.retain_in(&prefix[..]..&end[..], |_, _| false)?;
                    }
                }
            }
            drop(table);
            Ok(transaction.commit()?)
        })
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

fn to_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}
