//! What the fuzz targets in `fuzz/` do with their input, and the examples that they start from.

use bridge_bitcoin::stand_in::StandInChain;
use grouping::matrix::{Matrix, ReadOptions};
use overlay::Ticket;
use tfr::index::{self, BadRun, Footer, Form, IndexKind, Key, Posting, RunHead, RunWriter};
use tfr::{Body, Codec, Digest, Height, Layout, Manifest, PlanRequest, Record, Scheme, Variant};

use crate::sim::Patient;

thread_local! {
    // Never dropped: a runtime cannot shut down while its thread's own storage is being torn down.
    static PATIENT: &'static Patient = Box::leak(Box::default());
}

/// Input, and valid examples of it.
pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub examples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 9] = [
    Target { name: "request", run: request, examples: || PATIENT.with(|it| distinct(&it.traffic.requests)) },
    Target { name: "reply", run: reply, examples: || PATIENT.with(|it| distinct(&it.traffic.replies)) },
    Target { name: "entry", run: entry, examples: || PATIENT.with(|it| it.entries().collect()) },
    Target { name: "stored", run: stored, examples: || PATIENT.with(|it| it.stored_items().collect()) },
    Target { name: "record", run: record, examples: records },
    Target { name: "spent", run: spent, examples: spent_records },
    Target { name: "layout", run: layout, examples: layouts },
    Target { name: "run", run: index_run, examples: index_runs },
    Target { name: "text", run: text, examples: || vec![b"a;b\n0;1,5\n1,5;0\n".into(), b"gcblock1aaaaaaaa".into()] },
];

/// One message of each length.
fn distinct(messages: &[bytes::Bytes]) -> Vec<Vec<u8>> {
    let by_len: std::collections::BTreeMap<_, _> = messages.iter().map(|it| (it.len(), it.to_vec())).collect();
    by_len.into_values().collect()
}

pub fn request(bytes: &[u8]) {
    PATIENT.with(|patient| patient.request(bytes));
}

pub fn reply(bytes: &[u8]) {
    PATIENT.with(|patient| patient.reply(bytes));
}

pub fn entry(bytes: &[u8]) {
    PATIENT.with(|patient| patient.entry(bytes));
}

pub fn stored(bytes: &[u8]) {
    PATIENT.with(|patient| patient.stored(bytes));
}

/// As a packed record, and as a record to pack, which must come back the same.
pub fn record(bytes: &[u8]) {
    for codec in [Codec::NONE, Codec::ZSTD, Codec::FIELDS, Codec::FRAMES, Codec::COMPACT, Codec::AGAINST_BLOCK] {
        let whole = Record::unpack(bytes, codec).ok();
        let pieces: Result<Vec<_>, _> = Record::unpack_pieces(bytes, codec).collect();
        assert!(pieces.ok().map(|pieces| pieces.concat()) == whole);
        assert!(whole.is_none_or(|whole| Record::unpacked_len(bytes, codec) == Ok(whole.len())));
    }
    for codec in [Codec::FIELDS, Codec::COMPACT] {
        assert_eq!(Record::unpack(Record::pack(bytes, codec).packed(), codec).as_deref(), Ok(bytes));
    }
}

fn records() -> Vec<Vec<u8>> {
    let chain = StandInChain::generate_sized(6, 1, 800);
    let forms = |block: bytes::Bytes| {
        [Codec::NONE, Codec::FIELDS, Codec::COMPACT].map(|codec| Record::pack(&block, codec).packed().to_vec())
    };
    let frame = |raw: &[u8]| Record::pack(raw, Codec::ZSTD).packed().to_vec();
    let run_of_frames = [frame(&vec![7; 1 << 20]).repeat(2), frame(b"the last piece")].concat();
    (0..6).flat_map(|height| forms(chain.block(Height(height)))).chain([run_of_frames]).collect()
}

/// A block's length in two bytes, the block, and what it spends: as a packed record, and as a record to pack.
pub fn spent(bytes: &[u8]) {
    let Some((&len, rest)) = bytes.split_first_chunk() else { return };
    let Some((block, record)) = rest.split_at_checked(u16::from_le_bytes(len).into()) else { return };
    let codec = Codec::AGAINST_BLOCK;
    if let Ok(raw) = Record::unpack_with_block(record, codec, block) {
        assert_eq!(Record::unpacked_len(record, codec), Ok(raw.len()));
    }
    let packed = Record::pack_spent(record, codec, block);
    assert_eq!(Record::unpack_with_block(packed.packed(), codec, block).as_deref(), Ok(record));
}

fn spent_records() -> Vec<Vec<u8>> {
    let chain = StandInChain::generate_sized(4, 1, 4000);
    let forms = |height| {
        let (block, spent) = (chain.block(height), chain.spent(height)?);
        let example = |codec| {
            [&(block.len() as u16).to_le_bytes()[..], &block, Record::pack_spent(&spent, codec, &block).packed()]
                .concat()
        };
        Some([Codec::NONE, Codec::AGAINST_BLOCK].map(example))
    };
    (1..4).map(Height).filter_map(forms).flatten().collect()
}

/// A layout, then a manifest under it, then that segment's data.
pub fn layout(bytes: &[u8]) {
    let Ok((layout, rest)) = postcard::take_from_bytes::<Layout>(bytes) else { return };
    if layout.check().is_err() {
        return;
    }
    let seats = (0..layout.seats()).map(|seat| tfr::Position { level: 0, seat: tfr::Seat(seat) });
    let holders: Vec<_> = seats.map(|position| layout.fragments(position, Variant(0))).collect();
    assert!(layout.margin(Variant(0), &holders) >= Some(layout.tolerance()));
    if let Ok((manifest, data)) = postcard::take_from_bytes::<Manifest>(rest)
        && manifest.check(layout.code()).is_ok()
    {
        Body::from_data(&manifest, data.to_vec()).ok();
        Body::from_data_without_blocks(&manifest, data.to_vec()).ok();
    }
}

fn layouts() -> Vec<Vec<u8>> {
    let example = |&scheme: &Scheme| {
        let layout = tfr::plan(&PlanRequest::new(scheme, 6, None)).ok()?;
        let mut body = tfr::BodyBuilder::new(Codec::NONE);
        body.push(Record::pack(b"a record", Codec::NONE)).ok()?;
        let (heights, hash) = (tfr::Heights::single(Height(1)), tfr::BlockHash(tfr::Digest::default()));
        let extent = tfr::Extent { kind: tfr::RecordKind::Block, heights, parent_hash: hash, last_hash: hash };
        let encoded = tfr::Encoded::new(body.finish(extent).ok()?, tfr::LayoutId(0), layout.code(), 0);
        postcard::to_stdvec(&(&layout, encoded.manifest(), b"a record")).ok()
    };
    Scheme::ALL.iter().filter_map(example).collect()
}

/// As a run of an index. Its checksums are first made to fit, or nothing behind them would ever be reached.
pub fn index_run(bytes: &[u8]) {
    let Some(start) = Footer::len_by_trailer(bytes).ok().and_then(|len| bytes.len().checked_sub(len)) else { return };
    let (body, mut footer) = (&bytes[..start], bytes[start..].to_vec());
    let rows = footer.len()
        - index::TRAILER_LEN
        - 32 * body.len().div_ceil(index::PIECE_LEN).min((footer.len() - index::TRAILER_LEN) / 32);
    let mut from = 0;
    for row in footer[..rows].as_chunks_mut::<8>().0 {
        let to = u32::from_le_bytes(row.as_chunks().0[0]) as usize;
        row[4..].copy_from_slice(&crc32fast::hash(body.get(from..to).unwrap_or_default()).to_le_bytes());
        from = to;
    }
    footer.truncate(footer.len() - 32);
    footer.extend(Digest::tagged("gcblock index run 1", &footer).0);
    let Ok(footer) = Footer::parse(footer) else { return };

    let bucket =
        |no| body.get(footer.bucket_span(no).start as usize..footer.bucket_span(no).end as usize).unwrap_or_default();
    let find = |key| footer.find(key, bucket(footer.bucket_of(key)));
    for key in [0, 1, u64::MAX].map(Key) {
        assert!(find(key).into_iter().flatten().all(|posting| footer.head().heights.contains(posting.height)));
    }
    for no in 0..footer.buckets() {
        let mut postings = Vec::new();
        if footer.visit(no, bucket(no), &mut |posting| postings.push(posting)).is_ok() {
            assert!(
                postings.iter().take(20).all(|posting| find(posting.key).is_ok_and(|found| found.contains(posting)))
            );
        }
    }
    footer.check_piece(0, body).ok();
}

fn index_runs() -> Vec<Vec<u8>> {
    let example = |(kind, form, postings): (IndexKind, Form, u32)| {
        let (heights, hash) = (tfr::Heights::new(Height(32), Height(63))?, tfr::BlockHash::default());
        let head = RunHead { kind, form, heights, parent_hash: hash, last_hash: hash, postings };
        let key = |no: u32| Key(u64::from(no).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let scan = |visit: &mut dyn FnMut(Posting)| {
            (0..postings)
                .for_each(|no| visit(Posting { key: key(no), height: Height(32 + no % 32), is_coinbase: no == 0 }));
            Ok(())
        };
        RunWriter::file(head, scan).collect::<Result<Vec<_>, BadRun>>().ok().map(|parts| parts.concat())
    };
    let forms = IndexKind::KEYED.into_iter().flat_map(|kind| [(kind, Form::Long), (kind, Form::Short)]);
    forms.flat_map(|(kind, form)| [5, 600].map(|postings| (kind, form, postings))).filter_map(example).collect()
}

/// As a ticket, a matrix and a `blk` file.
pub fn text(bytes: &[u8]) {
    if let Ok(ticket) = String::from_utf8_lossy(bytes).parse::<Ticket>() {
        assert_eq!(ticket.to_string().parse(), Ok(ticket));
    }
    Matrix::parse(bytes, ReadOptions::default()).ok();
    bridge_bitcoin::blk::Reader::new(bytes).map_while(Result::ok).for_each(drop);
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt as _, SeedableRng as _};

    use super::*;

    #[test]
    fn every_target_survives_its_examples_with_a_byte_changed() {
        let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
        for target in TARGETS {
            let examples = (target.examples)();
            assert!(!examples.is_empty(), "{}", target.name);
            for mut example in examples.into_iter().cycle().take(100) {
                let at = dice.random_range(0..example.len());
                example[at] = dice.random();
                (target.run)(&example);
            }
        }
    }
}
