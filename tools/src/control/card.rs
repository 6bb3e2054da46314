//! `control.json`: where the running sidecar listens, and its token. Only the owner can read it.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use serde::{Deserialize, Serialize};

const FILE: &str = "control.json";
const DRAFT: &str = "control.new";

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
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self { address, token: hex::encode(rand::random::<[u8; 32]>()) }
    }

    pub(crate) fn post(&self, datadir: &Path) -> anyhow::Result<Posted> {
        let (path, draft) = (datadir.join(FILE), datadir.join(DRAFT));
        let write = || -> io::Result<File> {
            // Freeing the old file first lets a sidecar start again on a disk that is full.
            [&path, &draft].into_iter().for_each(|old| drop(fs::remove_file(old)));
            let mut options = fs::OpenOptions::new();
            let file = std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600)
                .write(true)
                .create_new(true)
                .open(&draft)?;
            file.lock()?;
            serde_json::to_writer(&file, self)?;
            fs::rename(&draft, &path).map(|()| file)
        };
        let _lock = write().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Posted { path, _lock })
    }

    /// `None` if no sidecar is running. A dead one's port may be anyone's by now, and must not be sent anything.
    pub(crate) fn read(datadir: &Path) -> anyhow::Result<Option<Self>> {
        let path = datadir.join(FILE);
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.with_context(|| format!("cannot read {}; run this as the sidecar's user", path.display()))?,
        };
        if file.try_lock_shared().is_ok() {
            return Ok(None);
        }
        serde_json::from_reader(io::BufReader::new(file)).with_context(|| format!("{} is damaged", path.display()))
    }
}
