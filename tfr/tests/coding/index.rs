//! Runs of an index: what they find, what they cost, and what damage does to them.

use gcblock_tfr::index::*;
use gcblock_tfr::{BlockHash, Digest, Height, Heights};
use rand::RngExt as _;

use crate::{mutated, seeded};

fn heights(first: u32, last: u32) -> Heights {
    Heights::new(Height(first), Height(last)).unwrap()
}

fn head(form: Form, heights: Heights, postings: &[Posting]) -> RunHead {
    let [parent_hash, last_hash] = ["parent", "last"].map(|name| BlockHash(Digest::tagged(name, &[])));
    RunHead { kind: IndexKind::Transactions, form, heights, parent_hash, last_hash, postings: postings.len() as u32 }
}

fn random_postings(count: usize, heights: Heights) -> Vec<Posting> {
    let mut rng = seeded(count as u64);
    let one = |_| {
        let height = Height(rng.random_range(heights.first().0..=heights.last().0));
        Posting { key: Key(rng.random()), height, is_coinbase: rng.random_ratio(1, 50) }
    };
    (0..count).map(one).collect()
}

fn write(head: RunHead, passes: u32, postings: &[Posting]) -> Result<Vec<u8>, BadRun> {
    let scan = |visit: &mut dyn FnMut(Posting)| {
        postings.iter().copied().for_each(visit);
        Ok(())
    };
    Ok(RunWriter::file_in_passes(head, passes, scan).collect::<Result<Vec<_>, BadRun>>()?.concat())
}

fn footer_of(file: &[u8]) -> Result<Footer, BadRun> {
    let start = file.len().checked_sub(Footer::len_by_trailer(file)?).ok_or(BadRun::Footer)?;
    Footer::parse(file[start..].to_vec())
}

fn bucket<'a>(file: &'a [u8], footer: &Footer, bucket: u32) -> &'a [u8] {
    let span = footer.bucket_span(bucket);
    file.get(span.start as usize..span.end as usize).unwrap_or_default()
}

fn find(file: &[u8], footer: &Footer, key: Key) -> Result<Vec<Posting>, BadRun> {
    footer.find(key, bucket(file, footer, footer.bucket_of(key)))
}

#[test]
fn every_posting_is_found_and_a_long_run_gives_them_all_back() {
    let range = heights(8192, 16383);
    let at_the_ends = [0, 0, 1, u64::MAX, u64::MAX].into_iter().zip([8192, 16383, 8192, 9000, 9000]);
    let at_the_ends =
        at_the_ends.map(|(key, at)| Posting { key: Key(key), height: Height(at), is_coinbase: at == 8192 });
    let sets = [0, 1, 2, 511, 512, 513, 3000].map(|count| random_postings(count, range));
    for mut postings in sets.into_iter().chain([at_the_ends.collect()]) {
        postings.sort();
        for form in [Form::Long, Form::Short] {
            let file = write(head(form, range, &postings), 1, &postings).unwrap();
            let footer = footer_of(&file).unwrap();
            assert_eq!((footer.head(), footer.file_len()), (&head(form, range, &postings), file.len() as u64));
            for same_key in postings.chunk_by(|a, b| a.key == b.key) {
                assert_eq!(find(&file, &footer, same_key[0].key).unwrap(), same_key);
            }
            let mut back = Vec::new();
            let visited = (0..footer.buckets())
                .try_for_each(|no| footer.visit(no, bucket(&file, &footer, no), &mut |posting| back.push(posting)));
            assert_eq!(visited.map(|()| back).ok(), (form == Form::Long).then(|| postings.clone()));
        }
    }
}

#[test]
fn many_keys_are_found_in_one_pass_that_reads_no_bucket_twice() {
    let range = heights(0, 8191);
    let mut postings = random_postings(40_000, range);
    // Keys that several blocks have, and a crowd whose end is a gap too long for one word.
    postings.extend_from_within(..50);
    postings[..50].iter_mut().for_each(|it| it.height = Height((it.height.0 + 1) % 8192));
    postings.retain(|it| it.key.0 >> 57 != 0);
    postings.extend((0..300).chain([1 << 56]).map(|key| Posting { key: Key(key), ..postings[0] }).collect::<Vec<_>>());
    postings.sort();
    let strangers = random_postings(500, range);
    let asked = postings.iter().step_by(3).chain(&postings[..400]).chain(&strangers);
    let keys: Vec<_> = asked.map(|it| it.key).collect();
    let of_key =
        |key| &postings[postings.partition_point(|it| it.key < key)..postings.partition_point(|it| it.key <= key)];
    let expected = keys.iter().enumerate().flat_map(|(number, &key)| of_key(key).iter().map(move |it| (number, *it)));
    let expected: Vec<_> = expected.collect();
    for form in [Form::Long, Form::Short] {
        let mut file = write(head(form, range, &postings), 1, &postings).unwrap();
        let (footer, mut starts) = (footer_of(&file).unwrap(), Vec::new());
        let mut find_all = |file: &[u8]| {
            footer.find_all(&keys, |spans| {
                starts.extend(spans.iter().map(|span| span.start));
                Ok(spans.iter().map(|span| file[span.start as usize..span.end as usize].to_vec()).collect())
            })
        };
        let mut found = find_all(&file).unwrap();
        found.sort();
        assert!(found == expected, "{form:?}");
        file[footer.body_len() as usize - 1] ^= 1;
        assert_eq!(find_all(&file), Err(BadRun::Bucket));
        let (first, second) = starts.split_at(footer.buckets() as usize);
        assert!(first.is_sorted_by(|a, b| a < b) && first == second);
    }
}

#[test]
fn the_bytes_depend_on_neither_the_order_nor_the_passes() {
    let range = heights(0, 511);
    let mut postings = random_postings(5000, range);
    for form in [Form::Long, Form::Short] {
        let head = head(form, range, &postings);
        let file = write(head, 1, &postings).unwrap();
        postings.reverse();
        assert!([2, 3, 100].into_iter().all(|passes| write(head, passes, &postings).unwrap() == file));
        assert_eq!(write(head, 1, &postings[1..]), Err(BadRun::Postings));
    }
}

#[test]
fn a_short_run_takes_under_four_and_a_half_bytes_a_key_and_seldom_finds_a_stranger() {
    let range = heights(0, 8191);
    let postings = random_postings(200_000, range);
    let file = write(head(Form::Short, range, &postings), 1, &postings).unwrap();
    assert!(file.len() < postings.len() * 436 / 100, "{} bytes", file.len());
    let (footer, strangers) = (footer_of(&file).unwrap(), random_postings(30_000, range));
    assert!(strangers.iter().all(|stranger| find(&file, &footer, stranger.key).unwrap().is_empty()));
    assert_eq!(footer.pieces(), 2);
    for (no, piece) in (0..).zip(file[..footer.body_len() as usize].chunks(PIECE_LEN)) {
        assert_eq!((footer.check_piece(no, piece), footer.check_piece(no + 1, piece)), (Ok(()), Err(BadRun::Piece)));
    }
}

#[test]
fn damage_is_an_error_and_never_another_answer() {
    let (range, mut rng) = (heights(32, 63), seeded(7));
    let postings = random_postings(40, range);
    for form in [Form::Long, Form::Short] {
        let file = write(head(form, range, &postings), 1, &postings).unwrap();
        for damaged in (0..2000).map(|_| mutated(&mut rng, &file)).filter(|damaged| *damaged != file) {
            let Ok(footer) = footer_of(&damaged) else { continue };
            let answers: Vec<_> = postings.iter().map(|it| (find(&damaged, &footer, it.key), vec![*it])).collect();
            assert!(answers.iter().all(|(found, right)| found.as_ref().is_ok_and(|it| it == right) || found.is_err()));
            assert!(answers.iter().any(|(found, _)| found.is_err()));
            assert!(footer.check_piece(0, &damaged[..footer.body_len() as usize]).is_err());
        }
    }
}

#[test]
fn tiles_nest_and_close_deeper_the_larger_they_are() {
    let tiling = Tiling::LONG_CHAIN;
    let tiles: Vec<_> = std::iter::successors(Some(tiling.leaf_at(Height(9000))), |it| tiling.parent(*it)).collect();
    assert_eq!(tiles, [heights(8992, 9023), heights(8704, 9215), heights(8192, 16383)]);
    let forms = [Form::Long, Form::Long, Form::Short];
    for ((tile, form), depth) in tiles.into_iter().zip(forms).zip([8, 128, 288]) {
        assert_eq!(tiling.form_of(IndexKind::Spenders, tile), Some(form));
        assert_eq!([depth - 1, depth].map(|it| tiling.is_closed(tile, Height(tile.last().0 + it))), [false, true]);
    }
    assert_eq!([heights(1, 32), heights(0, 63)].map(|it| tiling.form_of(IndexKind::Spenders, it)), [None, None]);
    assert_eq!([0, 38, 39, 70, 71].map(|tip| tiling.first_open(Height(tip)).0), [0, 0, 32, 32, 64]);
    assert_eq!([8, 9, 12, 13].map(|tip| Tiling::SHORT_CHAIN.first_open(Height(tip)).0), [0, 4, 4, 8]);
}

/// Members compare digests, so every version must make these bytes. If this fails, change the code, not the test.
#[test]
fn golden_runs() {
    let posting = |n: u32| Posting {
        key: Key(u64::from(n).wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        height: Height(128 + n % 128),
        is_coinbase: n.is_multiple_of(3),
    };
    let (few, many): (Vec<_>, Vec<_>) = ((1..6).map(posting).collect(), (0..150_000).map(posting).collect());
    let mut lines = String::new();
    for (kind, form) in IndexKind::KEYED.into_iter().flat_map(|kind| [(kind, Form::Long), (kind, Form::Short)]) {
        let file = |postings| write(RunHead { kind, ..head(form, heights(128, 255), postings) }, 1, postings).unwrap();
        lines += &format!("{}\n{}\n", hex::encode(file(&few)), footer_of(&file(&many)).unwrap().digest());
    }
    assert_eq!(lines, include_str!("golden/runs.hex"));
}

#[test]
fn a_golden_run_of_filters() {
    let head = RunHead { kind: IndexKind::Filters, ..head(Form::Filters, heights(4, 5), &[]) };
    let buckets = [vec![7; 64], vec![0], vec![1, 2, 3]];
    let file = Framer::new(head, buckets.iter().cloned().map(Ok)).collect::<Result<Vec<_>, BadRun>>().unwrap().concat();
    let footer = footer_of(&file).unwrap();
    assert!(
        (0..)
            .zip(&buckets)
            .all(|(no, bytes)| bucket(&file, &footer, no) == bytes && footer.check_bucket(no, bytes).is_ok())
    );
    assert_eq!(footer.digest().to_string(), "5742b614313e52bda24422792c249363971394ea72009a3674d3adadd6abf92e");
}
