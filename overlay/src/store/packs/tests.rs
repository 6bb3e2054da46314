//! Packs on a real disk lose no sound fragment, whatever crashes or fails to read.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;
use tfr::{BlockHash, BodyBuilder, Codec, Encoded, Extent, Height, Heights, LayoutId, Record, RecordKind};

use super::*;
use crate::store::data_dir::DataDir;

struct Shelf {
    folder: TempDir,
    disk: Arc<dyn Disk>,
    code: Code,
    encoded: Encoded,
}

fn set(numbers: &[u16]) -> FragmentSet {
    numbers.iter().copied().map(FragmentNo).collect()
}

impl Shelf {
    fn new() -> Self {
        let (folder, code) = (TempDir::new().unwrap(), Code::reed_solomon(4, 2).unwrap());
        let mut builder = BodyBuilder::new(Codec::NONE);
        builder.push(Record::pack(&(0..4000).map(|it| (it % 251) as u8).collect::<Vec<_>>(), Codec::NONE)).unwrap();
        let (hash, heights) = (BlockHash(Digest::default()), Heights::single(Height(1)));
        let body = builder.finish(Extent { kind: RecordKind::Block, heights, parent_hash: hash, last_hash: hash });
        let encoded = Encoded::new(body.unwrap(), LayoutId(0), &code, 1);
        Self { disk: Arc::new(DataDir::open(folder.path()).unwrap().0), folder, code, encoded }
    }

    fn open(&self) -> Packs {
        Packs::open(self.disk.clone(), None).unwrap()
    }

    fn digest(&self) -> Digest {
        self.encoded.manifest().digest()
    }

    fn add(&self, packs: &Packs, numbers: &[u16]) {
        let supply = |no| Some(Fragment::of(&self.encoded, no));
        packs.add(self.encoded.manifest(), &self.code, Stage::Sealed, set(numbers), supply).unwrap();
    }

    fn verify(&self, packs: &Packs) -> FragmentSet {
        packs.verify(self.encoded.manifest(), &self.code)
    }

    fn only_file(&self) -> (PathBuf, Vec<u8>) {
        let files: Vec<_> = fs::read_dir(self.folder.path().join(FRAGMENTS)).unwrap().flatten().collect();
        assert_eq!(files.len(), 1);
        (files[0].path(), fs::read(files[0].path()).unwrap())
    }

    /// Makes `fragment` fail one read, and leaves the file as it was.
    fn fail_once(&self, packs: &Packs, fragment: u16) {
        let (path, bytes) = self.only_file();
        fs::remove_file(&path).unwrap();
        let want = Want { fragment: FragmentNo(fragment), rows: 0..1 };
        assert!(packs.piece(self.encoded.manifest(), self.digest(), &want).is_none());
        fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_crash_that_leaves_the_replaced_pack_loses_nothing_of_the_new_one() {
    // The old pack is the larger, and its last fragment has rotted.
    for (new, expected) in [(&[2, 5][..], &[0, 1, 2, 5][..]), (&[1, 2], &[0, 1, 2])] {
        let shelf = Shelf::new();
        shelf.add(&shelf.open(), &[0, 1, 2]);
        let (path, mut old) = shelf.only_file();
        fs::remove_file(&path).unwrap();
        shelf.add(&shelf.open(), new);
        *old.last_mut().unwrap() ^= 1;
        fs::write(path, old).unwrap();

        let packs = shelf.open();
        assert_eq!((shelf.verify(&packs), packs.held(shelf.digest())), (set(&[]), set(expected)));
        assert_eq!(shelf.only_file().1.len() as u64, packs.stored_bytes());
    }
}

#[test]
fn dropping_a_surplus_spares_a_fragment_that_failed_one_read() {
    let shelf = Shelf::new();
    let packs = shelf.open();
    shelf.add(&packs, &[0, 1]);
    packs.withhold(shelf.digest(), set(&[1]));
    shelf.fail_once(&packs, 0);
    packs.drop_withheld(shelf.encoded.manifest(), &shelf.code).unwrap();
    assert_eq!(shelf.open().held(shelf.digest()), set(&[0]));
}

#[test]
fn a_fragment_that_reads_back_sound_is_claimed_again_unless_it_is_being_dropped() {
    let shelf = Shelf::new();
    let packs = shelf.open();
    shelf.add(&packs, &[0, 1, 2]);
    packs.withhold(shelf.digest(), set(&[2]));
    shelf.fail_once(&packs, 0);
    assert_eq!(packs.held(shelf.digest()), set(&[1]));
    assert_eq!((shelf.verify(&packs), packs.held(shelf.digest())), (set(&[]), set(&[0, 1])));
}

#[test]
fn a_surplus_that_is_no_longer_claimed_is_still_a_surplus() {
    let shelf = Shelf::new();
    let packs = shelf.open();
    shelf.add(&packs, &[0, 1, 2]);
    packs.withhold(shelf.digest(), set(&[1]));
    shelf.fail_once(&packs, 2);
    assert_eq!((packs.held(shelf.digest()), packs.beyond(shelf.digest(), set(&[0]))), (set(&[0]), set(&[1, 2])));
}
