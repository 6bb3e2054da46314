//! The store on a real disk: its stored bytes, and what it makes of a crash's leftovers.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tfr::{
    BlockHash, BodyBuilder, Code, Codec, Digest, Encoded, Extent, FragmentNo, FragmentSet, Height, Heights, LayoutId,
    Record, RecordKind, merkle,
};

use super::*;
use crate::ports::Change;
use crate::wire::Want;

fn open(root: &Path) -> Store {
    Store::open(Arc::new(DataDir::open(root).unwrap().0), None).unwrap()
}

fn code() -> Code {
    Code::reed_solomon(2, 1).unwrap()
}

fn segment() -> Encoded {
    let mut body = BodyBuilder::new(Codec::NONE);
    body.push(Record::pack(b"abcdefgh", Codec::NONE)).unwrap();
    let (parent_hash, last_hash) = (BlockHash(Digest([1; 32])), BlockHash(Digest([2; 32])));
    let extent = Extent { kind: RecordKind::Block, heights: Heights::single(Height(7)), parent_hash, last_hash };
    Encoded::with_slice_size(body.finish(extent).unwrap(), LayoutId(0), &code(), 2, 0)
}

fn set(numbers: &[u16]) -> FragmentSet {
    numbers.iter().copied().map(FragmentNo).collect()
}

fn add(store: &Store, numbers: &[u16]) -> std::io::Result<()> {
    let segment = segment();
    store.packs.add(segment.manifest(), &code(), Stage::Sealed, set(numbers), |no| Some(Fragment::of(&segment, no)))
}

fn files(folder: PathBuf) -> Vec<PathBuf> {
    folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect()
}

#[test]
fn packs_headers_and_keys_keep_their_bytes() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path());
    add(&store, &[0, 2]).unwrap();
    let pack = &files(root.path().join(FRAGMENTS))[0];
    assert_eq!(pack.file_name().unwrap(), "28ebeabad01097c6b849f9d6853ccd4dad49b0c45065801bb7950dc50a0c3b58-05.pack");
    let bytes = fs::read(pack).unwrap();
    let description = postcard::to_stdvec(&(segment().manifest(), code(), vec![0b101u8])).unwrap();
    let fragment =
        |slices: [&[u8]; 2]| [&merkle::leaf(slices[0]).0[..], &merkle::leaf(slices[1]).0, &slices.concat()].concat();
    let parity = segment().slices(FragmentNo(2), 0..2);
    let head = [&b"gcbpack\x01"[..], &(description.len() as u32).to_le_bytes(), &description].concat();
    assert_eq!(bytes, [head, fragment([b"ab", b"ef"]), fragment([&parity[..2], &parity[2..]])].concat());

    store.headers.write(&segment().manifest().extent, &[[9; 80]]).unwrap();
    let headers = root.path().join(format!("headers/0000000007-{}.headers", "02".repeat(32)));
    assert_eq!(fs::read(headers).unwrap(), [&[1][..], &[9; 80]].concat());
    assert_eq!(fs::read(root.path().join("version")).unwrap(), b"1\n");
    assert_eq!(
        identity_text(&grouping::SecretKey::from_seed([3; 32])),
        "gcblock-identity-1:030303030303030303030303030303030303030303030303030303030303030394000e61\n"
    );
}

#[test]
fn any_changed_or_missing_byte_of_a_pack_is_found_and_never_served() {
    let (root, segment) = (tempfile::tempdir().unwrap(), segment());
    let (manifest, disk) = (segment.manifest(), Arc::new(DataDir::open(root.path()).unwrap().0));
    add(&Store::open(disk.clone(), None).unwrap(), &[0, 2]).unwrap();
    let pack = &files(root.path().join(FRAGMENTS))[0];
    let sound = fs::read(pack).unwrap();
    let flipped = |at: usize| [&sound[..at], &[sound[at] ^ 1], &sound[at + 1..]].concat();
    for damaged in (0..sound.len()).flat_map(|at| [flipped(at), sound[..at].to_vec()]) {
        fs::write(pack, damaged).unwrap();
        let packs = Store::open(disk.clone(), None).unwrap().packs;
        assert!(!packs.verify(manifest, &code()).is_empty());
        assert_ne!(packs.held(manifest.digest()), set(&[0, 2]));
        for fragment in set(&[0, 2]).iter() {
            let served = packs.piece(manifest, manifest.digest(), &Want { fragment, rows: 0..2 });
            assert!(served.is_none_or(|(piece, _)| piece.slices == segment.slices(fragment, 0..2)));
        }
    }
}

#[test]
fn a_crash_in_the_middle_of_growing_a_pack_loses_nothing() {
    let root = tempfile::tempdir().unwrap();
    add(&open(root.path()), &[0]).unwrap();
    let smaller = files(root.path().join(FRAGMENTS)).remove(0);
    let bytes = fs::read(&smaller).unwrap();
    add(&open(root.path()), &[2]).unwrap();
    fs::write(&smaller, bytes).unwrap();
    fs::write(root.path().join("scratch/0"), b"half a pack").unwrap();

    assert_eq!(open(root.path()).packs.held(segment().manifest().digest()), set(&[0, 2]));
    assert_eq!((files(root.path().join(FRAGMENTS)).len(), files(root.path().join("scratch")).len()), (1, 0));
}

#[test]
fn a_write_without_room_leaves_the_old_pack() {
    let root = tempfile::tempdir().unwrap();
    add(&open(root.path()), &[0]).unwrap();
    let store = Store::open(Arc::new(DataDir::open(root.path()).unwrap().0), Some(1)).unwrap();
    assert_eq!(add(&store, &[0, 1, 2, 3, 4, 5]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    assert!(store.packs.verify(segment().manifest(), &code()).is_empty());
    assert_eq!(store.packs.held(segment().manifest().digest()), set(&[0]));
}

#[test]
fn a_forgotten_log_takes_its_voting_key_along() {
    let root = tempfile::tempdir().unwrap();
    let table = open(root.path()).table;
    table.forget_log([1; 32]).unwrap();
    table.put(Name::PendingOperations, &7u8).unwrap();
    table.forget_log([2; 32]).unwrap();
    assert_eq!(
        (table.get(Name::VoteKey).unwrap(), table.get::<u8>(Name::PendingOperations).unwrap()),
        (Some([2u8; 32]), None)
    );
}

const PAGE: usize = 4096;

fn is_damage(error: &std::io::Error) -> bool {
    TableFault::damage(error).is_some()
}

fn values(disk: &DataDir) -> std::io::Result<Vec<Vec<u8>>> {
    let mut values = Vec::new();
    disk.scan(&[], &mut |_, value| {
        values.push(value.to_vec());
        std::ops::ControlFlow::Continue(())
    })?;
    Ok(values)
}

/// Going back to an earlier commit would be the worst: the member would forget a vote, and cast another.
#[test]
fn a_table_with_any_page_zeroed_is_whole_or_known_to_be_damaged() {
    let (root, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (disk, path) = (DataDir::open(root.path()).unwrap().0, copy.path().join("state.redb"));
    (0..8).for_each(|no| disk.commit(vec![Change::Put(vec![no], vec![no + 1; 1500])]).unwrap());
    let written = values(&disk).unwrap();
    let killed = fs::read(root.path().join("state.redb")).unwrap();
    drop(disk);
    for sound in [killed, fs::read(root.path().join("state.redb")).unwrap()] {
        let used = (0..sound.len()).step_by(PAGE).filter(|&at| sound[at..at + PAGE] != [0; PAGE]);
        let zeroed = used.map(|at| [&sound[..at], &[0; PAGE], &sound[at + PAGE..]].concat());
        let mut found = 0;
        for bytes in zeroed.chain([0, 5, 100, PAGE, 3 * PAGE].map(|len| sound[..len].to_vec())) {
            fs::write(&path, &bytes).unwrap();
            match values(&DataDir::open(copy.path()).unwrap().0) {
                Ok(values) => assert!(values == written, "{} of 8 records are left", values.len()),
                Err(error) if is_damage(&error) => found += 1,
                Err(error) => panic!("{error}"),
            }
            assert!(fs::read(&path).unwrap() == bytes, "reading changed the file");
        }
        assert!(found > 5);
    }
}

#[test]
fn damage_under_an_open_table_is_an_error_and_each_damaged_file_is_kept() {
    let root = tempfile::tempdir().unwrap();
    let (table, path) = (open(root.path()).table, root.path().join("state.redb"));
    let zeroed = |sound: Vec<u8>| [&sound[..PAGE], &vec![0; sound.len() - PAGE]].concat();
    for (damage, name) in [(zeroed as fn(_) -> _, "state.redb.damaged-1"), (|_| Vec::new(), "state.redb.damaged-2")] {
        // More than the cache holds, so that reading goes to the file.
        table.put(Name::Cards, &"x".repeat(5 << 20)).unwrap();
        table.put(Name::PendingOperations, &"y".repeat(5 << 20)).unwrap();
        assert!(!table.is_damaged().unwrap());
        let bytes = damage(fs::read(&path).unwrap());
        fs::write(&path, &bytes).unwrap();
        assert!(is_damage(&table.refuse_newer().unwrap_err()) && table.damage().is_some());
        assert!(is_damage(&table.put(Name::FailureTracker, &1).unwrap_err()));
        assert_eq!(table.set_aside().unwrap().unwrap(), name);
        assert!(fs::read(root.path().join(name)).unwrap() == bytes);
        assert_eq!((table.get::<String>(Name::Cards).unwrap(), table.damage()), (None, None));
    }
    table.put(Name::PendingOperations, &1).unwrap();
    fs::remove_file(&path).unwrap();
    assert!(table.is_damaged().unwrap());
    assert_eq!(table.set_aside().unwrap(), None);
}

#[test]
fn a_table_that_the_system_will_not_open_is_not_damaged() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("state.redb")).unwrap();
    let error = DataDir::open(root.path()).err().unwrap();
    assert!(matches!(&error, DataDirError::Table { source, .. } if !is_damage(source)), "{error}");
    assert!(!error.to_string().contains("move"), "{error}");
}

#[test]
fn a_table_on_a_disk_that_drops_out_is_whole_when_that_is_back() {
    let folder = tempfile::tempdir().unwrap();
    let (root, away) = (folder.path().join("disk"), folder.path().join("away"));
    open(&root).table.put(Name::PendingOperations, &1u8).unwrap();
    let table = open(&root).table;
    fs::rename(&root, &away).unwrap();
    assert!(table.is_damaged().is_err() && table.put(Name::PendingOperations, &2u8).is_err());
    fs::rename(&away, &root).unwrap();
    assert_eq!((table.get(Name::PendingOperations).unwrap(), table.damage()), (Some(1u8), None));
}
