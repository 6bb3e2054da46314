//! What sealing and reading would cost with `rs_merkle` in place of our Merkle trees, on real blocks.

mod common;
#[path = "../tests/coding/merkle_peer.rs"]
mod merkle_peer;

use std::error::Error;
use std::hint::black_box;
use std::ops::Range;

use gcblock_tfr::*;

/// A block this large is read.
const BLOCK_BYTES: Range<usize> = 1_200_000..2_000_000;

#[derive(Clone, Copy)]
struct Trees {
    root: fn(&[Digest]) -> Digest,
    prove: fn(&[Digest], Range<u32>) -> Vec<Digest>,
    verify: fn(Digest, u32, u32, &[Digest], &[Digest]) -> bool,
}

const OURS: Trees = Trees { root: merkle::root, prove: merkle::prove, verify: merkle::verify };
const PEER: Trees = Trees { root: merkle_peer::root, prove: merkle_peer::prove, verify: merkle_peer::verify };

fn main() -> Result<(), Box<dyn Error>> {
    let Some(blocks) = common::mainnet_blocks()? else { return Ok(()) };
    let (body, packing) = common::timed(|| common::segment(blocks.iter().cycle()));
    let body = body?;
    let place = blocks.iter().position(|block| BLOCK_BYTES.contains(&block.len())).ok_or("no block is that large")?;
    let packed = body.packed_records().nth(place).ok_or("the segment is full before that block")?;

    let title = format!("With rs_merkle: a segment of 64 MiB, and a block of {} bytes from it", blocks[place].len());
    common::table(&title, "Seats | Roots | Sealing | Proofs | Reading, ms: ours, with rs_merkle | Reading");
    for seats in [7, 22, 64] {
        let layout = plan(&PlanRequest::new(Scheme::Tfr, seats, None))?;
        let (encoded, encoding) = common::timed(|| Encoded::new(body.clone(), LayoutId(0), layout.code(), 1));
        let [our_roots, peer_roots] = common::race([&mut || roots(OURS, &encoded), &mut || roots(PEER, &encoded)]);
        let sealing = 1.0 + (peer_roots - our_roots) / (packing + encoding);

        let span = encoded.manifest().record_span(Height(place as u32 + 1)).ok_or("the block is in the segment")?;
        let pieces = pieces(&encoded, layout.code().data_fragments(), span);
        let read = |trees| {
            pieces.iter().for_each(|piece| piece.serve_and_check(trees, &encoded));
            black_box(Record::unpack(packed, body.codec())).ok();
        };
        let prove = |trees: Trees| {
            for piece in &pieces {
                black_box((trees.prove)(encoded.leaves(piece.fragment), piece.rows.clone()));
            }
        };
        let [our_proofs, peer_proofs, ours, peer] =
            common::race([&mut || prove(OURS), &mut || prove(PEER), &mut || read(OURS), &mut || read(PEER)]);

        let (roots, proofs, reading) = (peer_roots / our_roots, peer_proofs / our_proofs, peer / ours);
        let (ours, peer) = (ours * 1e3, peer * 1e3);
        println!("| {seats} | {roots:.2}× | {sealing:.3}× | {proofs:.2}× | {ours:.1}, {peer:.1} | {reading:.2}× |");
    }
    Ok(())
}

fn roots(trees: Trees, encoded: &Encoded) {
    for fragment in 0..encoded.manifest().roots.len() {
        black_box((trees.root)(encoded.leaves(FragmentNo(fragment as u16))));
    }
}

/// A run of one fragment's slices.
struct Piece {
    fragment: FragmentNo,
    rows: Range<u32>,
    slices: Vec<u8>,
}

/// What a healthy read fetches for these bytes of the packed data.
fn pieces(encoded: &Encoded, k: u16, span: Range<u64>) -> Vec<Piece> {
    let slice_size = u64::from(encoded.manifest().slice_size);
    let slices = [span.start / slice_size, span.end.div_ceil(slice_size)];
    let piece = |number: u16| {
        let [first, end] = slices.map(|index| index.saturating_sub(number.into()).div_ceil(k.into()) as u32);
        let fragment = FragmentNo(number);
        Piece { fragment, rows: first..end, slices: encoded.slices(fragment, first..end) }
    };
    (0..k).map(piece).filter(|piece| !piece.rows.is_empty()).collect()
}

impl Piece {
    /// The holder proves the piece and checks its own disk by the proof. Then the reader checks.
    fn serve_and_check(&self, trees: Trees, encoded: &Encoded) {
        let manifest = encoded.manifest();
        let root = manifest.roots[usize::from(self.fragment.0)];
        let proof = (trees.prove)(encoded.leaves(self.fragment), self.rows.clone());
        for _ in ["holder", "reader"] {
            let leaves: Vec<Digest> = self.slices.chunks(manifest.slice_size as usize).map(merkle::leaf).collect();
            assert!((trees.verify)(root, manifest.rows, self.rows.start, &leaves, &proof));
        }
    }
}
