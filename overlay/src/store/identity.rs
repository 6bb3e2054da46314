//! The identity key's file, which is also the form that it is exported in.

use std::fs::File;
use std::io::{Read as _, Write as _};
use std::path::{Path, PathBuf};
use std::{fs, io};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use grouping::{MemberId, SecretKey};
use tfr::Digest;

use super::data_dir::{DataDir, DataDirError, private_file, publish};

const FILE: &str = "identity.key";

const PREFIX: &str = "gcblock-identity-1:";

const MAX_FILE_LEN: u64 = 4096;

/// Why there is no identity key to use.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IdentityError {
    #[error("cannot read or write {path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is not an identity key, or is damaged: it should be one line, as `gcblock identity export` writes it")]
    Malformed(PathBuf),
    #[error("this data directory already has the identity {0}; import into an empty --datadir")]
    Taken(MemberId),
}

/// The key as one line of text. A checksum catches a slip, which would otherwise give a stranger's key.
pub fn identity_text(key: &SecretKey) -> String {
    let checksum = Digest::tagged(PREFIX, &key.seed());
    format!("{PREFIX}{}{checksum:.8}\n", HEXLOWER.encode(&key.seed()))
}

/// Reads a key's file, however an editor has saved it.
pub fn read_identity_file(path: &Path) -> Result<SecretKey, IdentityError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_LEN).read_to_end(&mut bytes));
    read.map_err(|source| IdentityError::Io { path: path.to_owned(), source })?;
    parse(&bytes).ok_or_else(|| IdentityError::Malformed(path.to_owned()))
}

fn parse(bytes: &[u8]) -> Option<SecretKey> {
    let text = grouping::text::decode(bytes).ok()?.split_whitespace().collect::<String>().to_ascii_lowercase();
    let digits = HEXLOWER_PERMISSIVE.decode(text.strip_prefix(PREFIX)?.as_bytes()).ok()?;
    let key = SecretKey::from_seed(*digits.first_chunk()?);
    (identity_text(&key).trim_end() == text).then_some(key)
}

/// The identity of the data directory `root`.
pub fn read_identity(root: &Path) -> Result<SecretKey, IdentityError> {
    read_identity_file(&root.join(FILE))
}

/// Gives a data directory this identity, unless it has another.
pub fn import_identity(root: &Path, key: &SecretKey) -> Result<(), DataDirError> {
    DataDir::check_version(root)?;
    let _lock = DataDir::lock(root)?;
    match existing(root)? {
        Some(existing) if existing.id() != key.id() => Err(IdentityError::Taken(existing.id()).into()),
        Some(_) => Ok(()),
        None => Ok(write(root, key)?),
    }
}

/// The caller holds the directory's lock.
pub(super) fn read_or_create(root: &Path) -> Result<SecretKey, IdentityError> {
    if let Some(key) = existing(root)? {
        return Ok(key);
    }
    let key = SecretKey::from_seed(rand::random());
    write(root, &key)?;
    Ok(key)
}

fn existing(root: &Path) -> Result<Option<SecretKey>, IdentityError> {
    match read_identity(root) {
        Err(IdentityError::Io { source, .. }) if source.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn write(root: &Path, key: &SecretKey) -> Result<(), IdentityError> {
    let (path, scratch) = (root.join(FILE), root.join("identity.new"));
    let write = || {
        let mut file = private_file().create(true).truncate(true).open(&scratch)?;
        file.write_all(identity_text(key).as_bytes())?;
        file.sync_all()?;
        publish(&scratch, &path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&scratch))).map_err(|source| IdentityError::Io { path, source })
}
