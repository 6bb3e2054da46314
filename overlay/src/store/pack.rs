//! The format of a pack: one member's fragments of one coding, in a file that describes itself.
//!
//! A pack is `gcbpack`, a version byte, the description's length (u32, little-endian) and the description: the
//! manifest, the code and the fragment numbers, in postcard form. Each fragment follows, as its leaves and its slices.

use std::fs::File;
use std::io::{self, Read as _};
use std::ops::Range;
use std::path::Path;

use grouping::SliceClaim;
use tfr::{Code, Digest, Encoded, FragmentNo, FragmentSet, Manifest, merkle};

use crate::ports::Disk;
use crate::wire::{Piece, Want};

const MAGIC: &[u8] = b"gcbpack\x01";

const MAX_DESCRIPTION_LEN: u32 = 1 << 20;

pub(super) const LEAF_LEN: u64 = size_of::<Digest>() as u64;

const CHECKED_AT_ONCE: u32 = 16 << 20;

/// A whole fragment, and the hash of each slice.
#[derive(Clone)]
pub(crate) struct Fragment {
    leaves: Vec<Digest>,
    slices: Vec<u8>,
}

impl Fragment {
    pub(crate) fn of(encoded: &Encoded, fragment: FragmentNo) -> Self {
        Self { leaves: encoded.leaves(fragment).to_vec(), slices: encoded.slices(fragment, 0..encoded.manifest().rows) }
    }

    /// `None` unless the slices hash to the manifest's root.
    pub(crate) fn proven(manifest: &Manifest, fragment: FragmentNo, slices: Vec<u8>) -> Option<Self> {
        let leaves = leaves_of(manifest, &slices);
        (manifest.roots.get(usize::from(fragment.0)) == Some(&merkle::root(&leaves))).then_some(Self { leaves, slices })
    }

    pub(crate) fn leaves(&self) -> &[Digest] {
        &self.leaves
    }

    pub(crate) fn into_slices(self) -> Vec<u8> {
        self.slices
    }

    /// The rows must exist.
    pub(crate) fn rows(&self, rows: Range<u32>) -> Vec<u8> {
        let slice_size = self.slices.len() / self.leaves.len().max(1);
        self.slices[rows.start as usize * slice_size..rows.end as usize * slice_size].to_vec()
    }

    pub(super) fn into_parts(self) -> [Vec<u8>; 2] {
        [self.leaves.iter().flat_map(|leaf| leaf.0).collect(), self.slices]
    }
}

fn leaves_of(manifest: &Manifest, slices: &[u8]) -> Vec<Digest> {
    slices.chunks(manifest.slice_size as usize).map(merkle::leaf).collect()
}

impl Piece {
    /// What its sender claims by it. `None` if it has not the size that was wanted.
    pub fn claim(&self, manifest: &Manifest, want: &Want) -> Option<SliceClaim> {
        (self.slices.len() == want.rows.len() * manifest.slice_size as usize).then_some(())?;
        Some(SliceClaim {
            root: *manifest.roots.get(usize::from(want.fragment.0))?,
            rows: manifest.rows,
            first_row: want.rows.start,
            leaves: leaves_of(manifest, &self.slices),
            proof: self.proof.clone(),
        })
    }
}

/// A piece and its claim, only if the claim holds: that is what keeps a rotten disk from looking like a lie.
pub(crate) fn proven_piece(
    manifest: &Manifest,
    want: &Want,
    all_leaves: &[Digest],
    slices: Vec<u8>,
) -> Option<(Piece, SliceClaim)> {
    let piece = Piece { slices: slices.into(), proof: merkle::prove(all_leaves, want.rows.clone()) };
    let claim = piece.claim(manifest, want).filter(SliceClaim::holds)?;
    Some((piece, claim))
}

pub(super) fn head(manifest: &Manifest, code: &Code, fragments: FragmentSet) -> Vec<u8> {
    let description = postcard::to_stdvec(&(manifest, code, fragments)).expect("these types have known lengths");
    [MAGIC, &(description.len() as u32).to_le_bytes(), &description].concat()
}

pub(super) struct Description {
    pub(super) manifest: Manifest,
    pub(super) code: Code,
    pub(super) fragments: FragmentSet,
}

/// What the file says of itself. `Ok(None)` unless that is the manifest `digest`.
pub(super) fn description(disk: &dyn Disk, name: &str, digest: Digest) -> io::Result<Option<(Manifest, Code)>> {
    let described = describe(|offset, len| disk.read_file(name, offset, len))?;
    Ok(described.map(|it| (it.manifest, it.code)).filter(|(manifest, _)| manifest.digest() == digest))
}

/// What any file says of itself. `Ok(None)` unless it begins as a pack does.
pub(super) fn describe_file(path: &Path) -> io::Result<Option<Description>> {
    let file = File::open(path)?;
    describe(|_, len| {
        let mut bytes = Vec::with_capacity(len);
        (&file).take(len as u64).read_to_end(&mut bytes).map(|_| bytes)
    })
}

/// `read` is asked for one stretch after the other, by offset and length.
fn describe(read: impl Fn(u64, usize) -> io::Result<Vec<u8>>) -> io::Result<Option<Description>> {
    let start = read(0, MAGIC.len() + size_of::<u32>())?;
    let len = start.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk).map(|len| u32::from_le_bytes(*len));
    let Some(len) = len.filter(|&len| len <= MAX_DESCRIPTION_LEN) else { return Ok(None) };
    let described = postcard::from_bytes(&read(start.len() as u64, len as usize)?).ok();
    Ok(described.map(|(manifest, code, fragments)| Description { manifest, code, fragments }))
}

/// What one fragment takes in a pack.
pub(super) fn stride(manifest: &Manifest) -> u64 {
    u64::from(manifest.rows) * LEAF_LEN + manifest.fragment_len()
}

pub(super) fn file_len(manifest: &Manifest, code: &Code, fragments: FragmentSet) -> u64 {
    head(manifest, code, fragments).len() as u64 + fragments.len() as u64 * stride(manifest)
}

/// A pack on disk.
pub(super) struct PackFile<'a> {
    pub(super) disk: &'a dyn Disk,
    pub(super) name: String,
    pub(super) len: u64,
    pub(super) fragments: FragmentSet,
    pub(super) manifest: &'a Manifest,
}

impl PackFile<'_> {
    /// Counted back from the end of the file, so a read costs no look at the description.
    fn offset(&self, fragment: FragmentNo) -> io::Result<u64> {
        let from_here = self.fragments.iter().filter(|&other| other >= fragment).count() as u64;
        self.len.checked_sub(from_here * stride(self.manifest)).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    /// All of a fragment's leaves, and its slices in `rows`. Neither is checked.
    pub(super) fn read(&self, fragment: FragmentNo, rows: Range<u32>) -> io::Result<(Vec<Digest>, Vec<u8>)> {
        let (offset, leaves_len) = (self.offset(fragment)?, u64::from(self.manifest.rows) * LEAF_LEN);
        let leaves = self.disk.read_file(&self.name, offset, leaves_len as usize)?;
        let slice_size = u64::from(self.manifest.slice_size);
        let first = offset + leaves_len + u64::from(rows.start) * slice_size;
        let slices = self.disk.read_file(&self.name, first, rows.len() * slice_size as usize)?;
        Ok((leaves.as_chunks().0.iter().copied().map(Digest).collect(), slices))
    }

    /// `Ok(None)` if any byte of it is wrong.
    pub(super) fn fragment(&self, fragment: FragmentNo) -> io::Result<Option<Fragment>> {
        let (leaves, slices) = self.read(fragment, 0..self.manifest.rows)?;
        Ok(Fragment::proven(self.manifest, fragment, slices).filter(|proven| proven.leaves == leaves))
    }

    /// Whether [`fragment`](Self::fragment) would give it. Little of it is in memory at a time.
    pub(super) fn is_sound(&self, fragment: FragmentNo) -> io::Result<bool> {
        let (rows, window) = (self.manifest.rows, (CHECKED_AT_ONCE / self.manifest.slice_size).max(1));
        for first in (0..rows).step_by(window as usize) {
            let end = rows.min(first + window);
            let (leaves, slices) = self.read(fragment, first..end)?;
            if self.manifest.roots.get(usize::from(fragment.0)) != Some(&merkle::root(&leaves))
                || leaves[first as usize..end as usize] != leaves_of(self.manifest, &slices)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn has_its_head(&self, code: &Code) -> io::Result<bool> {
        let head = head(self.manifest, code, self.fragments);
        Ok(self.disk.read_file(&self.name, 0, head.len())? == head)
    }
}
