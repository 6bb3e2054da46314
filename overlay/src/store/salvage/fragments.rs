//! The copies of one coding's fragments, and the slices of them that can be proven.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt as _;
use std::path::PathBuf;
use std::sync::Arc;

use lru::LruCache;
use tfr::{Code, Digest, FragmentNo, FragmentSet, MAX_FRAGMENTS, Manifest, merkle};

use super::Found;
use crate::store::pack::{self, LEAF_LEN};

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(MAX_FRAGMENTS as usize).unwrap();
/// Up to so many rows whose leaf and slice disagree, every choice between the two is tried.
const FEW_DOUBTS: usize = 8;
const MOST_DOUBTS: usize = 1024;

/// Where a copy of a fragment starts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    path: PathBuf,
    offset: u64,
}

pub(super) struct Fragments {
    places: BTreeMap<FragmentNo, BTreeSet<Place>>,
    /// Those that hash to the manifest's root, or `None` where no copy gives them.
    leaves: BTreeMap<FragmentNo, Option<Vec<Digest>>>,
    files: Files,
    unsearched: Option<Arc<Vec<Found>>>,
}

struct Files(LruCache<PathBuf, Option<File>>);

impl Files {
    /// `None` where the file is cut short, or the disk fails.
    fn read(&mut self, place: &Place, at: u64, len: usize) -> Option<Vec<u8>> {
        let file = self.0.get_or_insert_ref(&place.path, || File::open(&place.path).ok()).as_ref()?;
        let mut bytes = vec![0; len];
        file.read_exact_at(&mut bytes, place.offset + at).ok().map(|()| bytes)
    }

    fn leaves(&mut self, manifest: &Manifest, place: &Place) -> Option<Vec<Digest>> {
        let bytes = self.read(place, 0, manifest.rows as usize * LEAF_LEN as usize)?;
        Some(bytes.as_chunks().0.iter().copied().map(Digest).collect())
    }

    fn slice(&mut self, manifest: &Manifest, place: &Place, row: u32) -> Option<Vec<u8>> {
        let at = u64::from(manifest.rows) * LEAF_LEN + u64::from(row) * u64::from(manifest.slice_size);
        self.read(place, at, manifest.slice_size as usize)
    }
}

impl Fragments {
    /// `holders` index `all`.
    pub(super) fn locate(
        all: &Arc<Vec<Found>>,
        holders: &[(usize, FragmentSet)],
        manifest: &Manifest,
        code: &Code,
    ) -> Self {
        let mut places = BTreeMap::<_, BTreeSet<_>>::new();
        for &(index, held) in holders {
            let (start, stride) = (pack::head(manifest, code, held).len() as u64, pack::stride(manifest));
            for (no, offset) in held.iter().zip((0..).map(|nth| start + nth * stride)) {
                places.entry(no).or_default().insert(Place { path: all[index].path.clone(), offset });
            }
        }
        Self { places, leaves: BTreeMap::new(), files: Files(LruCache::new(OPEN_FILES)), unsearched: Some(all.clone()) }
    }

    /// Looks for files that have lost both their name and their head, by their length and their leaves. That takes a
    /// look at every file, so it is done only in need, and once. Gives whether it found any.
    pub(super) fn search(&mut self, manifest: &Manifest, code: &Code) -> bool {
        let Some(all) = self.unsearched.take() else { return false };
        let head_len = |held| pack::head(manifest, code, held).len() as u64;
        let (heads, stride) = (head_len(FragmentSet::new())..=head_len(code.all()), pack::stride(manifest));
        let mut has_found = false;
        for file in all.iter().filter(|file| !file.is_intact) {
            let count = file.len.saturating_sub(*heads.start()) / stride;
            if count > code.fragments().into() || !heads.contains(&(file.len - count * stride)) {
                continue;
            }
            for offset in (1..=count).map(|from_end| file.len - from_end * stride) {
                let place = Place { path: file.path.clone(), offset };
                let root = self.files.leaves(manifest, &place).map(|leaves| merkle::root(&leaves));
                for (no, _) in code.all().iter().zip(&manifest.roots).filter(|(_, its)| Some(**its) == root) {
                    has_found |= self.places.entry(no).or_default().insert(place.clone());
                }
            }
        }
        self.leaves.retain(|_, leaves| leaves.is_some() || !has_found);
        has_found
    }

    /// The fragments that there is a copy of, sound or not.
    pub(super) fn located(&self) -> FragmentSet {
        self.places.keys().copied().collect()
    }

    /// From whichever copy has it sound.
    pub(super) fn slice(&mut self, manifest: &Manifest, no: FragmentNo, row: u32) -> Option<Vec<u8>> {
        let (places, files) = (self.places.get(&no)?, &mut self.files);
        let root = *manifest.roots.get(usize::from(no.0))?;
        let leaves = self.leaves.entry(no).or_insert_with(|| proven_leaves(files, manifest, places, root)).as_ref()?;
        let mut copies = places.iter().filter_map(|place| files.slice(manifest, place, row));
        copies.find(|slice| Some(&merkle::leaf(slice)) == leaves.get(row as usize))
    }
}

fn proven_leaves(
    files: &mut Files,
    manifest: &Manifest,
    places: &BTreeSet<Place>,
    root: Digest,
) -> Option<Vec<Digest>> {
    let as_stored = places.iter().filter_map(|place| files.leaves(manifest, place)).find(|it| merkle::root(it) == root);
    as_stored.or_else(|| {
        places.iter().find_map(|place| {
            let stored =
                files.leaves(manifest, place).unwrap_or_else(|| vec![Digest::default(); manifest.rows as usize]);
            let mut computed = stored.clone();
            for (row, leaf) in (0..).zip(&mut computed) {
                files.slice(manifest, place, row).inspect(|slice| *leaf = merkle::leaf(slice));
            }
            mend_leaves(&stored, computed, root)
        })
    })
}

/// Where a stored leaf differs from the hash of its slice, either may be the damaged one.
fn mend_leaves(stored: &[Digest], computed: Vec<Digest>, root: Digest) -> Option<Vec<Digest>> {
    let doubts: Vec<usize> = (0..stored.len()).filter(|&row| stored[row] != computed[row]).collect();
    let with_stored = |is_stored: &dyn Fn(usize) -> bool| {
        let mut leaves = computed.clone();
        doubts.iter().enumerate().filter(|(nth, _)| is_stored(*nth)).for_each(|(_, &row)| leaves[row] = stored[row]);
        (merkle::root(&leaves) == root).then_some(leaves)
    };
    if doubts.len() <= FEW_DOUBTS {
        return (0..1_usize << doubts.len()).find_map(|choice| with_stored(&|nth| choice >> nth & 1 == 1));
    }
    // One stretch of damage takes the last leaves and the first slices.
    (0..doubts.len().min(MOST_DOUBTS)).find_map(|bad_slices| with_stored(&|nth| nth < bad_slices))
}
