//! Codec 3: a long record as a run of zstd frames, packed and unpacked in the buffer that it is in.

use std::ops::Range;

use super::{MAX_LONG_RECORD_LEN, MAX_RECORD_LEN, UnpackError, compress, decompress, first_frame, within};

/// What each frame of a run holds, but for the last.
const PIECE_LEN: usize = 1 << 20;
/// More than zstd makes of any piece. It bounds the room that unpacking in place needs.
const MAX_FRAME_LEN: usize = PIECE_LEN + PIECE_LEN / 128;

/// Where a frame lies in the packed bytes, and its content in the record.
pub(super) struct Frame {
    pub(super) packed: Range<usize>,
    pub(super) raw: Range<usize>,
}

/// The frames of a packed record, by their headers alone. There is at least one.
pub(super) fn list(packed: &[u8]) -> Result<Vec<Frame>, UnpackError> {
    let (frame_len, stated) = first_frame(packed)?;
    if frame_len == packed.len() {
        return Ok(vec![Frame { packed: 0..frame_len, raw: 0..within(stated, MAX_RECORD_LEN)? }]);
    }
    let (mut frames, mut packed_at, mut raw_at) = (Vec::new(), 0, 0);
    while packed_at < packed.len() {
        let (frame_len, stated) = first_frame(&packed[packed_at..])?;
        let least = if packed_at + frame_len == packed.len() { 1 } else { PIECE_LEN as u64 };
        if frame_len > MAX_FRAME_LEN || !(least..=PIECE_LEN as u64).contains(&stated) {
            return Err(UnpackError::Damaged);
        }
        let raw_end = within(raw_at as u64 + stated, MAX_LONG_RECORD_LEN)?;
        frames.push(Frame { packed: packed_at..packed_at + frame_len, raw: raw_at..raw_end });
        (packed_at, raw_at) = (packed_at + frame_len, raw_end);
    }
    Ok(frames)
}

pub(super) fn raw_len(frames: &[Frame]) -> usize {
    frames.last().map_or(0, |last| last.raw.end)
}

pub(super) fn pack(raw: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    raw.chunks(PIECE_LEN).for_each(|piece| packed.extend_from_slice(&compress(piece)));
    packed
}

/// The same bytes as [`pack`] gives.
pub(super) fn pack_in_place(mut bytes: Vec<u8>) -> Vec<u8> {
    // Noise grows a little, and what would overwrite a piece that is still unread waits here.
    let (mut waiting, mut written) = (Vec::new(), 0);
    for start in (0..bytes.len()).step_by(PIECE_LEN) {
        let read = bytes.len().min(start + PIECE_LEN);
        waiting.extend_from_slice(&compress(&bytes[start..read]));
        let fits = waiting.len().min(read - written);
        bytes[written..written + fits].copy_from_slice(&waiting[..fits]);
        waiting.drain(..fits);
        written += fits;
    }
    bytes.truncate(written);
    bytes.reserve_exact(waiting.len());
    bytes.extend_from_slice(&waiting);
    bytes.shrink_to_fit();
    bytes
}

/// Goes from the last frame down, and writes each one's content above the frames that are still to be read.
pub(super) fn unpack_in_place(mut bytes: Vec<u8>, frames: &[Frame]) -> Result<Vec<u8>, UnpackError> {
    let shift = frames.iter().map(|frame| frame.packed.start.saturating_sub(frame.raw.start)).max().unwrap_or(0);
    let end = shift + raw_len(frames);
    bytes.reserve_exact(end.saturating_sub(bytes.len()));
    bytes.resize(end.max(bytes.len()), 0);
    for Frame { packed, raw } in frames.iter().rev() {
        let piece = decompress(&bytes[packed.clone()], raw.len())?;
        bytes[shift + raw.start..shift + raw.end].copy_from_slice(&piece);
    }
    bytes.truncate(end);
    bytes.drain(..shift);
    Ok(bytes)
}
