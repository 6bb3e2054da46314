//! The file that marks a data directory as following its node's use of Tor, and holds the routes that it used last.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write as _};
use std::os::unix::fs::DirBuilderExt as _;
use std::path::Path;

use overlay::net::Routes;
use serde::{Deserialize, Serialize};

pub(super) const FILE: &str = "routes.json";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Saved {
    /// `None` until the node has first answered.
    #[serde(deserialize_with = "Option::deserialize")]
    pub(super) routes: Option<Routes>,
}

impl Saved {
    pub(super) fn read(datadir: &Path) -> io::Result<Option<Self>> {
        let bytes = match fs::read(datadir.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        // A damaged one may have said to hide, and a shown address cannot be taken back.
        Ok(Some(serde_json::from_slice(&bytes).unwrap_or_else(|_| {
            tracing::warn!("{FILE} is damaged, so this sidecar hides its address to be safe.");
            Self { routes: Some(Routes::nowhere()) }
        })))
    }

    pub(super) fn write(&self, datadir: &Path) -> io::Result<()> {
        let (path, text) = (datadir.join(FILE), serde_json::to_string_pretty(self)? + "\n");
        if fs::read(&path).is_ok_and(|old| old == text.as_bytes()) {
            return Ok(());
        }
        DirBuilder::new().recursive(true).mode(0o700).create(datadir)?;
        let mut draft = tempfile::NamedTempFile::new_in(datadir)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        File::open(datadir)?.sync_all()
    }

    pub(super) fn remove(datadir: &Path) -> io::Result<()> {
        fs::remove_file(datadir.join(FILE))
            .or_else(|it| if it.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(it) })
    }
}
