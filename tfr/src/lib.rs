//! Erasure codes, layouts, segments and their proofs. No network, disk or clock.

mod digest;
mod numbers;

pub use digest::{BlockHash, Digest, SegmentId};
pub use numbers::{FragmentNo, Height, Heights, LayoutId, Position, RecordKind, Seat, Variant};
