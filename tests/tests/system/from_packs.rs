//! `restore --from-packs`, on whatever is left of a group.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use bridge_bitcoin::blk;
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::gcblock;
use gcblock_tests::site::Site;
use serde_json::Value;
use tempfile::TempDir;
use tfr::{
    BodyBuilder, Code, Codec, Digest, Encoded, Extent, FragmentNo, FragmentSet, Height, Heights, LayoutId, Record,
    RecordKind,
};

use crate::operator::files_under;
use crate::reshaping::wait_until_settled;
use crate::schemes::wait_for_sealed_packs;

/// The blocks and the report, or else the error. A failure must leave nothing behind.
fn restore(blocks: &str, folders: &[&Path], flags: &[&str]) -> Result<(Vec<u8>, Value), String> {
    let out = TempDir::new().unwrap();
    let mut command = gcblock();
    command.args(["--json", "restore", blocks, "--from-packs"]).args(folders).args(flags);
    let output = command.arg("--out").arg(out.path().join("blocks")).output().unwrap();
    if output.status.success() {
        return Ok((fs::read(out.path().join("blocks")).unwrap(), serde_json::from_slice(&output.stdout).unwrap()));
    }
    assert_eq!((output.status.code(), files_under(out.path()).len()), (Some(1), 0));
    Err(String::from_utf8(output.stderr).unwrap())
}

fn blk_file(chain: &StandInChain, heights: RangeInclusive<u32>) -> Vec<u8> {
    let framed =
        |block: bytes::Bytes| [&blk::frame_header(blk::magic("regtest").unwrap(), block.len())[..], &block].concat();
    heights.flat_map(|height| framed(chain.block(Height(height)))).collect()
}

#[track_caller]
fn assert_restores(chain: &StandInChain, heights: RangeInclusive<u32>, folders: &[&Path], flags: &[&str]) -> Value {
    let (blocks, report) = restore(&format!("{}..{}", heights.start(), heights.end()), folders, flags).unwrap();
    assert_eq!(report["last_hash"], chain.hash(Height(*heights.end())).to_string());
    assert!(blocks == blk_file(chain, heights), "the blocks differ");
    report
}

#[track_caller]
fn assert_refuses(blocks: &str, folders: &[&Path], flags: &[&str], words: &str) {
    let said = restore(blocks, folders, flags).map(|(_, report)| report).unwrap_err();
    assert!(said.contains(words), "{said}");
}

/// A segment under a code of two and two, written as docs/formats.md describes a pack.
struct Segment {
    encoded: Encoded,
    code: Code,
}

impl Segment {
    fn of(chain: &StandInChain, heights: RangeInclusive<u32>) -> Self {
        let blocks: Vec<_> = heights.clone().map(|height| chain.block(Height(height)).to_vec()).collect();
        Self::claiming(chain, heights, &blocks)
    }

    /// It says that it has `heights` of `chain`, whatever `blocks` are.
    fn claiming(chain: &StandInChain, heights: RangeInclusive<u32>, blocks: &[Vec<u8>]) -> Self {
        let heights = Heights::new(Height(*heights.start()), Height(*heights.end())).unwrap();
        let parent_hash = heights.first().previous().map(|parent| chain.hash(parent)).unwrap_or_default();
        let extent = Extent { kind: RecordKind::Block, heights, parent_hash, last_hash: chain.hash(heights.last()) };
        let (mut body, code) = (BodyBuilder::new(Codec::FIELDS), Code::reed_solomon(2, 2).unwrap());
        blocks.iter().for_each(|block| body.push(Record::pack(block, Codec::FIELDS)).unwrap());
        Self { encoded: Encoded::with_slice_size(body.finish(extent).unwrap(), LayoutId(0), &code, 256, 0), code }
    }

    fn write(&self, folder: &Path, fragment: u16) -> PathBuf {
        let (manifest, no) = (self.encoded.manifest(), FragmentNo(fragment));
        let description = postcard::to_stdvec(&(manifest, &self.code, FragmentSet::from_iter([no]))).unwrap();
        let leaves: Vec<u8> = self.encoded.leaves(no).iter().flat_map(|leaf| leaf.0).collect();
        let (len, slices) = ((description.len() as u32).to_le_bytes(), self.encoded.slices(no, 0..manifest.rows));
        let path = folder.join(format!("{}-{:02x}.pack", manifest.digest(), 1 << fragment));
        fs::write(&path, [&b"gcbpack\x01"[..], &len, &description, &leaves, &slices].concat()).unwrap();
        path
    }

    /// Where a row's leaf and its slice are in a pack of `len` bytes.
    fn offsets(&self, len: usize, row: usize) -> (usize, usize) {
        let rows = self.encoded.manifest().rows as usize;
        (len - rows * (32 + 256) + row * 32, len - (rows - row) * 256)
    }
}

/// The parity of these stretches of `chain`, so that every row must be decoded.
fn folder_of(chain: &StandInChain, segments: &[RangeInclusive<u32>]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for segment in segments.iter().map(|heights| Segment::of(chain, heights.clone())) {
        _ = [2, 3].map(|fragment| segment.write(folder.path(), fragment));
    }
    folder
}

fn change(path: &Path, how: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    how(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn the_released_fixture_restores_and_is_left_as_it_is() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/upgrades/format-1");
    let expected: Value = serde_json::from_slice(&fs::read(fixture.join("expected.json")).unwrap()).unwrap();
    let before = files_under(&fixture);
    for folder in ["datadir", "datadir/fragments"] {
        let (blocks, report) = restore("0..19", &[&fixture.join(folder)], &[]).unwrap();
        assert_eq!(expected["blocks"], Digest::tagged("fixture", &blocks).to_string());
        let (last, _) = restore(report["last_hash"].as_str().unwrap(), &[&fixture.join(folder)], &[]).unwrap();
        assert!(blocks.ends_with(&last) && blk::Reader::new(&last[..]).count() == 1);
    }
    // Without the first block, only the log says which chain it is.
    let upper =
        fixture.join("datadir/fragments/009ac34e74aa171f2d56a82caa7d06c7326897d647dc5b00e4954c1e0462f081-01.pack");
    assert_eq!(restore("10..19", &[&upper, &fixture.join("datadir/state.redb")], &[]).unwrap().1["chain"], "regtest");
    assert!(files_under(&fixture) == before);
}

#[test]
fn a_real_group_restores_without_its_tolerated_members_and_names_what_fewer_lack() {
    let mut site = Site::new(StandInChain::generate(70, 1));
    (0..4).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4", "--segment-blocks", "20"]);
    site.wait_for_pruning(59);
    // Too little is left of the former coding, which must not get in the way.
    let former = site.folder().join("former");
    fs::create_dir(&former).unwrap();
    wait_for_sealed_packs(&site.members[0], 6);
    for (path, bytes) in files_under(&site.members[0].datadir().join("fragments")) {
        fs::write(former.join(path.file_name().unwrap()), bytes).unwrap();
    }
    site.members[0].run(&["group", "reshape", "--scheme", "rs"]);
    wait_until_settled(&site, 1);
    site.members.iter_mut().for_each(|member| member.kill());
    let folders: Vec<_> = site.members.iter().map(|member| member.datadir()).collect();
    assert_restores(&site.chain, 0..=59, &[&[&*former], &folders[1..]].concat(), &[]);
    assert_refuses("10..70", &[&former], &[], "2 of the 4 fragments needed were found");
    assert_refuses("10..70", &folders, &[], "restored:\n  60..70: no pack has them\n");

    // A stream gets nothing unless it gets all.
    let piped =
        |blocks| gcblock().args(["restore", blocks, "--out", "-", "--from-packs"]).args(&folders).output().unwrap();
    assert!(piped("5..25").stdout == site.blk_file(5..=25));
    assert!(String::from_utf8(piped("5..25").stderr).unwrap().contains(&site.chain.hash(Height(25)).to_string()));
    assert_eq!((piped("5..60").status.code(), piped("5..60").stdout.len()), (Some(1), 0));

    for folder in &folders {
        change(&folder.join("state.redb"), |bytes| bytes[4096..].fill(0x5a));
        files_under(&folder.join("headers")).keys().for_each(|path| change(path, |bytes| bytes[200] ^= 1));
    }
    assert_restores(&site.chain, 0..=59, &folders[..3], &[]);
}

#[test]
fn packs_that_are_all_damaged_give_what_their_sound_rows_hold() {
    let (chain, folder) = (StandInChain::generate(20, 1), TempDir::new().unwrap());
    let segment = Segment::of(&chain, 0..=19);
    let packs = [0, 1, 2].map(|fragment| segment.write(folder.path(), fragment));
    // A stretch across the last leaves and the first slices; a leaf, a slice and a cut; and neither head nor name.
    change(&packs[0], |bytes| {
        let (_, first_slice) = segment.offsets(bytes.len(), 0);
        bytes[first_slice - 20 * 32..first_slice + 3 * 256].fill(0);
    });
    change(&packs[1], |bytes| {
        let ((leaf, _), (_, slice)) = (segment.offsets(bytes.len(), 1), segment.offsets(bytes.len(), 10));
        [leaf, slice].into_iter().for_each(|at| bytes[at] ^= 1);
        bytes.truncate(bytes.len() - 1000);
    });
    change(&packs[2], |bytes| bytes[..60].fill(0));
    fs::rename(&packs[1], packs[1].with_extension("draft")).unwrap();
    let nameless = folder.path().join("#1234");
    fs::rename(&packs[2], &nameless).unwrap();
    assert_restores(&chain, 0..=19, &[folder.path()], &[]);

    change(&nameless, |bytes| *bytes.iter_mut().nth_back(300).unwrap() ^= 1);
    assert_refuses("0..19", &[folder.path()], &[], "  19..19: too few of their slices are sound");
    assert_restores(&chain, 0..=18, &[folder.path()], &[]);
}

#[test]
fn between_branches_work_or_the_operator_decides() {
    let stale = StandInChain::generate(40, 1);
    let best = stale.forked(Height(25), 35, 2);
    let (old, new) = (folder_of(&stale, &[0..=19, 20..=39]), folder_of(&best, &[20..=29, 30..=39]));
    assert_refuses("20..30", &[old.path(), new.path()], &[], "two branches have the same work");
    assert_restores(&stale, 10..=22, &[old.path(), new.path()], &[]);

    let later = folder_of(&best, &[40..=59]);
    let all = [old.path(), new.path(), later.path()];
    let report = assert_restores(&best, 0..=30, &all, &[]);
    assert_eq!(report["rival_branches"][0]["hash"], stale.hash(Height(39)).to_string());
    assert_restores(&stale, 0..=30, &all, &["--tip", &stale.hash(Height(35)).to_string()]);
    assert_refuses("0..30", &all, &["--tip", &best.hash(Height(29)).to_string()], "below the end of the range");
    let (stale_block, best_tip) = (stale.hash(Height(30)).to_string(), best.hash(Height(59)).to_string());
    assert_refuses(&stale_block, &all, &["--tip", &best_tip], "does not build on the block");
    assert_refuses("0..30", &all, &["--tip", &"1".repeat(64)], "no pack or header that can be read has the block");

    // The stale branch is no stand-in for blocks that the best one builds on.
    let above = folder_of(&best.extended(40), &[40..=99]);
    assert_refuses("0..39", &[old.path(), above.path()], &[], "--tip HASH chooses another branch");
}

#[test]
fn forged_packs_give_nothing_and_hide_nothing() {
    let chain = StandInChain::generate(40, 1);
    let block = |height| chain.block(Height(height)).to_vec();
    let (honest, forged) = (folder_of(&chain, &[0..=9, 10..=19, 20..=29]), TempDir::new().unwrap());
    let mut altered: Vec<_> = (10..=19).map(block).collect();
    *altered[3].iter_mut().nth_back(10).unwrap() ^= 1;
    _ = [0, 1].map(|fragment| Segment::claiming(&chain, 10..=19, &altered).write(forged.path(), fragment));
    assert_refuses("10..19", &[forged.path()], &[], "name it with --chain");
    assert_refuses("10..19", &[forged.path()], &["--chain", "regtest"], "  13..13: too few of their slices");
    assert_refuses("10..12", &[forged.path()], &["--chain", "main"], "  10..12: ");

    // Real blocks at other heights, and more of them than the group has.
    let shifted: Vec<_> = (6..=39).map(block).collect();
    _ = [0, 1].map(|fragment| Segment::claiming(&chain, 5..=38, &shifted).write(forged.path(), fragment));
    assert_restores(&chain, 8..=25, &[forged.path(), honest.path()], &[]);
}

#[test]
fn heights_are_proven_from_genesis_or_said_to_be_unproven() {
    let chain = StandInChain::generate(60, 1);
    let misplace = |real: RangeInclusive<u32>, at: u32| {
        let blocks: Vec<_> = real.map(|height| chain.block(Height(height)).to_vec()).collect();
        let (segment, folder) =
            (Segment::claiming(&chain, at..=at + blocks.len() as u32 - 1, &blocks), TempDir::new().unwrap());
        _ = [0, 1].map(|fragment| segment.write(folder.path(), fragment));
        folder
    };
    let (low, high) = (folder_of(&chain, &[0..=9, 10..=19]), folder_of(&chain, &[20..=29, 30..=39]));
    let (low, high, regtest) = (low.path(), high.path(), ["--chain", "regtest"]);
    assert_eq!(assert_restores(&chain, 32..=35, &[low, high], &[])["heights_proven"], true);
    assert_eq!(assert_restores(&chain, 32..=35, &[high], &regtest)["heights_proven"], false);
    let mut piped = gcblock();
    piped.args(["restore", "32..35", "--out", "-", "--from-packs"]).arg(high).args(regtest);
    assert!(String::from_utf8(piped.output().unwrap().stderr).unwrap().contains("The heights are unproven"));

    // Above the archive, where they have no rival: blocks that it has lower down, and blocks that build on its top.
    for real in [10..=19, 40..=49] {
        assert_refuses("50..55", &[low, high, misplace(real, 50).path()], &[], "  50..55: ");
    }
    // Within it, where they go on for longer than the true ones have been read.
    assert_restores(&chain, 12..=15, &[low, high, misplace(35..=59, 10).path()], &[]);
}

#[test]
fn packs_of_two_chains_need_a_choice() {
    let chain = StandInChain::generate(10, 1);
    let (regtest, main) = (folder_of(&chain, &[0..=4, 5..=9]), TempDir::new().unwrap());
    let genesis = bitcoin::consensus::serialize(&bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin));
    _ = [0, 1].map(|no| Segment::claiming(&chain, 0..=0, std::slice::from_ref(&genesis)).write(main.path(), no));
    let both = [main.path(), regtest.path()];
    assert_refuses("0..9", &both, &[], "several chains (main, regtest)");
    assert_restores(&chain, 0..=9, &both, &["--chain", "regtest"]);
    let (blocks, _) = restore("0", &both, &["--chain", "main"]).unwrap();
    assert_eq!(blocks, [&blk::frame_header(blk::magic("main").unwrap(), genesis.len())[..], &genesis].concat());
    assert_refuses("0", &[&main.path().join("absent")], &[], "cannot read");
}

/// Members refuse to sign such a segment, but those of the first release did not.
#[test]
fn a_block_that_was_sealed_with_megabytes_of_padding_restores() {
    let (chain, folder) = (StandInChain::generate_sized(3, 1, 1000), TempDir::new().unwrap());
    // What these two save pays for the padding.
    let blocks = [chain.block(Height(0)).to_vec(), vec![0; 3 << 20], vec![0; 3 << 20]];
    let Segment { encoded, code } = Segment::claiming(&chain, 0..=2, &blocks);
    let len = blocks[0].len() as u32;
    let frame_head = [&[0x28, 0xb5, 0x2f, 0xfd, 0xa0][..], &len.to_le_bytes()].concat();
    let (empty_blocks, last_block_head) = (vec![0; 3 * 1_500_000], &(len << 3 | 1).to_le_bytes()[..3]);
    let padded = [&[0][..], &frame_head, &empty_blocks, last_block_head, &blocks[0]].concat();
    let mut manifest = encoded.manifest().clone();
    manifest.record_lens[0] = padded.len() as u32;
    let data = [padded, Record::pack(&blocks[1], Codec::FIELDS).packed().repeat(2)].concat();
    let body = tfr::Body::from_data(&manifest, data).unwrap();
    let segment = Segment { encoded: Encoded::with_slice_size(body, LayoutId(0), &code, 4096, 0), code };
    _ = [0, 1].map(|fragment| segment.write(folder.path(), fragment));
    assert_restores(&chain, 0..=0, &[folder.path()], &[]);
}
