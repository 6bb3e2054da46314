//! `control.json`: where the running sidecar listens, and its token. Only the owner can read it.
//!
//! A full disk has no room for its bytes, but still takes an empty file. That file's name then gives the address and a
//! nonce, and the token follows from the nonce and the identity key, which only the owner can read too.

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use grouping::SecretKey;
use serde::{Deserialize, Serialize};
use tfr::Digest;

const FILE: &str = "control.json";
const DRAFT: &str = "control.new";
/// The empty file is `control@ADDRESS@NONCE`.
const EMPTY_PREFIX: &str = "control@";

#[derive(Serialize, Deserialize)]
pub(crate) struct ControlCard {
    pub(crate) address: SocketAddr,
    pub(crate) token: String,
}

/// The file, locked for as long as the sidecar lives.
pub(crate) struct Posted {
    path: PathBuf,
    _lock: File,
}

impl Drop for Posted {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

impl ControlCard {
    fn new(address: SocketAddr, identity: &SecretKey, nonce: &str) -> Self {
        let token = Digest::tagged("gcblock control token 1", &[&identity.seed(), nonce.as_bytes()].concat());
        Self { address, token: token.to_string() }
    }

    /// Makes a card with a new token, and posts it. If not even an empty file fits, the sidecar runs without.
    pub(crate) fn post(
        datadir: &Path,
        address: SocketAddr,
        identity: &SecretKey,
    ) -> anyhow::Result<(Self, Option<Posted>)> {
        let nonce = hex::encode(rand::random::<[u8; 16]>());
        let card = Self::new(address, identity, &nonce);
        let stale = empty_cards(datadir).into_iter().chain([FILE, DRAFT].map(str::to_owned));
        stale.for_each(|name| drop(fs::remove_file(datadir.join(name))));
        let posted = match publish(datadir, FILE, &serde_json::to_vec(&card)?) {
            Err(error) if is_full(&error) => publish(datadir, &format!("{EMPTY_PREFIX}{address}@{nonce}"), &[]),
            posted => posted,
        };
        let posted = match posted {
            Err(error) if is_full(&error) => {
                tracing::warn!("The disk is too full for {FILE}, so commands need some room and a restart: {error}");
                None
            }
            posted => Some(posted.with_context(|| format!("cannot write {}", datadir.join(FILE).display()))?),
        };
        Ok((card, posted))
    }

    /// `None` if no sidecar is running. A dead one's port may be anyone's by now, and must not be sent anything.
    pub(crate) fn read(datadir: &Path) -> anyhow::Result<Option<Self>> {
        let path = datadir.join(FILE);
        if let Some(file) = open_if_posted(&path)? {
            let card = serde_json::from_reader(io::BufReader::new(file));
            return card.with_context(|| format!("{} is damaged", path.display()));
        }
        for name in empty_cards(datadir) {
            if let Some((address, nonce)) = name[EMPTY_PREFIX.len()..].split_once('@')
                && let Ok(address) = address.parse()
                && open_if_posted(&datadir.join(&name))?.is_some()
            {
                return Ok(Some(Self::new(address, &overlay::read_identity(datadir)?, nonce)));
            }
        }
        Ok(None)
    }
}

fn publish(datadir: &Path, name: &str, bytes: &[u8]) -> io::Result<Posted> {
    let (path, draft) = (datadir.join(name), datadir.join(DRAFT));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.lock()?;
        file.write_all(bytes)?;
        fs::rename(&draft, &path).map(|()| file)
    };
    let _lock = write().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    Ok(Posted { path, _lock })
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn empty_cards(datadir: &Path) -> Vec<String> {
    let names =
        fs::read_dir(datadir).into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| name.starts_with(EMPTY_PREFIX)).collect()
}

/// The file, if a sidecar holds its lock.
fn open_if_posted(path: &Path) -> anyhow::Result<Option<File>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file.with_context(|| format!("cannot read {}; run this as the sidecar's user", path.display()))?,
    };
    Ok(file.try_lock_shared().is_err().then_some(file))
}
