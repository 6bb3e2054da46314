//! Reading blocks out of copies of data directories, with no sidecar and no log. Nothing is written or locked.
//!
//! Without the log, nothing vouches for a manifest. What comes out is what some pack's manifest commits to, and the
//! caller must check it against the chain.

mod decoder;
mod fragments;
mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use grouping::MAX_ROW_LEN;
use tfr::{BlockHash, Code, Digest, Extent, FragmentSet, Heights, MAX_RECORDS, Manifest, ManifestError, RecordKind};

pub use self::decoder::Decoder;
use self::fragments::Fragments;
pub use self::walk::ScanError;
use super::pack::{self, Description};
use super::{headers, packs, table, table_file};
use crate::ports::Header;

/// A file that may be a pack.
#[derive(Clone)]
struct Found {
    path: PathBuf,
    len: u64,
    /// Its name and its head say the same.
    is_intact: bool,
}

/// One manifest and one code that some pack gives for a segment of blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    pub extent: Extent,
    manifest: Digest,
    code: Code,
    /// A file that has the manifest.
    file: usize,
}

/// A file of headers, by what its name and its length say.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HeaderFile {
    pub heights: Heights,
    pub last_hash: BlockHash,
    path: PathBuf,
}

impl HeaderFile {
    /// Unchecked. `None` if it cannot be read.
    pub fn read(&self) -> Option<Vec<Header>> {
        headers::parse(&fs::read(&self.path).ok()?).map(<[Header]>::to_vec)
    }
}

/// What was found in some folders. It keeps a few hundred bytes for each file.
#[derive(Default)]
pub struct Remains {
    files: Arc<Vec<Found>>,
    /// For each manifest, the files that say that they have its fragments, by their description or their name.
    holders: BTreeMap<Digest, Vec<(usize, FragmentSet)>>,
    /// By first height.
    claims: Vec<Claim>,
    header_files: Vec<HeaderFile>,
    chains: BTreeSet<String>,
    unreadable: Vec<ScanError>,
    from_newer_version: usize,
}

impl Remains {
    /// Looks at every file in and below `paths`, whatever its name, and reads only the head of each pack.
    pub fn scan(paths: &[PathBuf]) -> Result<Self, ScanError> {
        let mut remains = Self::default();
        let (files, unreadable) = walk::files(paths)?;
        remains.unreadable = unreadable;
        let mut claimed = BTreeSet::new();
        for file in files {
            let name = file.path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            if name == table_file::FILE {
                remains.chains.extend(chain_in(&file.path));
            } else if let Some((heights, last_hash)) = headers::described_by(name, file.len) {
                let is_possible = heights.count() <= MAX_RECORDS.into();
                remains.header_files.extend(is_possible.then_some(HeaderFile { heights, last_hash, path: file.path }));
            } else {
                let named = packs::described_by(name);
                remains.add_pack(file, named, &mut claimed);
            }
        }
        remains.claims.sort_by_key(|claim| claim.extent);
        Ok(remains)
    }

    fn add_pack(
        &mut self,
        mut file: Found,
        named: Option<(Digest, FragmentSet)>,
        claimed: &mut BTreeSet<(Digest, Digest)>,
    ) {
        let described = pack::describe_file(&file.path).unwrap_or_else(|cause| {
            self.unreadable.push(ScanError { path: file.path.clone(), cause });
            None
        });
        let (index, mut holds) = (self.files.len(), Vec::from_iter(named));
        if let Some(Description { manifest, code, fragments }) = described {
            let digest = manifest.digest();
            holds.push((digest, fragments));
            let checked = manifest.check(&code);
            file.is_intact = named == Some((digest, fragments));
            self.from_newer_version +=
                usize::from(file.is_intact && matches!(checked, Err(ManifestError::UnknownCodec(_))));
            let row_len = u64::from(manifest.slice_size) * u64::from(code.data_fragments());
            if manifest.extent.kind == RecordKind::Block
                && checked.is_ok()
                && row_len <= MAX_ROW_LEN
                // The digest does not cover the code, so each code that is given for a manifest is tried.
                && claimed.insert((digest, Digest::of("gcblock salvaged code", &code)))
            {
                self.claims.push(Claim { extent: manifest.extent, manifest: digest, code, file: index });
            }
        }
        Arc::make_mut(&mut self.files).push(file);
        holds.dedup();
        holds
            .into_iter()
            .for_each(|(digest, fragments)| self.holders.entry(digest).or_default().push((index, fragments)));
    }

    /// By first height.
    pub fn claims(&self) -> &[Claim] {
        &self.claims
    }

    pub fn header_files(&self) -> &[HeaderFile] {
        &self.header_files
    }

    /// The chains that the logs which could be read say that they archive.
    pub fn chains(&self) -> impl Iterator<Item = &str> {
        self.chains.iter().map(String::as_str)
    }

    /// The files and folders that the system refused to read.
    pub fn unreadable(&self) -> &[ScanError] {
        &self.unreadable
    }

    /// How many packs need a newer gcblock.
    pub fn from_newer_version(&self) -> usize {
        self.from_newer_version
    }

    /// `None` if the manifest cannot be read again.
    pub fn open(&self, claim: &Claim) -> Option<Decoder> {
        let described = pack::describe_file(&self.files.get(claim.file)?.path).ok()??;
        let manifest: Manifest = Some(described.manifest).filter(|it| it.digest() == claim.manifest)?;
        let fragments = Fragments::locate(&self.files, self.holders.get(&claim.manifest)?, &manifest, &claim.code);
        Some(Decoder::new(manifest, claim.code.clone(), fragments))
    }
}

/// A log that is missing or damaged is no obstacle.
fn chain_in(path: &Path) -> Option<String> {
    table::chain_of(&table_file::peek(path, &table::genesis_key())?)
}
