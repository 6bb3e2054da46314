//! The packs of members' files. They have a folder and an index of their own, so no slip can reach the chain's.

use std::collections::BTreeSet;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use tfr::{Digest, Manifest};

use super::packs::Packs;
use super::{FILES, pack};
use crate::ports::Disk;

pub(crate) struct FilePacks {
    packs: Packs,
    disk: Arc<dyn Disk>,
}

impl Deref for FilePacks {
    type Target = Packs;

    fn deref(&self) -> &Packs {
        &self.packs
    }
}

impl FilePacks {
    pub(super) fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        Ok(Self { packs: Packs::open_in(FILES, disk.clone(), None)?, disk })
    }

    pub(crate) fn digests(&self) -> BTreeSet<Digest> {
        self.packs.all()
    }

    /// The log has only a manifest's digest, so it is read from the pack's head. `Ok(None)` if that is damaged or gone.
    pub(crate) fn read_manifest(&self, digest: Digest) -> io::Result<Option<Manifest>> {
        let name = self.packs.file_name(digest).ok_or(io::ErrorKind::NotFound)?;
        match pack::description(&*self.disk, &name, digest) {
            Err(error) if self.packs.file_name(digest) != Some(name) => Err(error),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => Ok(None),
            read => Ok(read?.map(|(manifest, _)| manifest)),
        }
    }

    pub(crate) fn discard(&self, digest: Digest) -> io::Result<()> {
        self.packs.remove(digest)
    }
}
