//! Erasure codes, layouts, segments, their proofs, and the runs of an index. No network, disk or clock.

mod body;
mod code;
mod dice;
mod digest;
mod encoded;
mod field;
mod fragment_set;
pub mod index;
mod kernel;
mod layout;
mod manifest;
pub mod merkle;
mod numbers;
mod plan;
mod record;

pub use body::{Body, BodyBuilder, DecodeError, FinishError, PushError};
pub use code::{Code, CodeError, Recipe};
pub use digest::{BlockHash, Digest, SegmentId};
pub use encoded::Encoded;
pub use fragment_set::{FragmentSet, MAX_FRAGMENTS};
pub use kernel::Kernel;
pub use layout::{
    Applicant, Layout, LayoutError, LossOdds, MAX_SEATS, ReadLatency, Repair, Scheme, SeatingError, UnknownScheme,
};
pub use manifest::{Extent, MAX_RECORDS, MAX_SEGMENT_LEN, Manifest, ManifestError};
pub use numbers::{FragmentNo, Height, Heights, LayoutId, Position, RecordKind, Seat, Variant};
pub use plan::{LeaCosts, PlanError, PlanRequest, lea_costs, plan};
pub use record::{Codec, MAX_LONG_RECORD_LEN, MAX_RECORD_LEN, Record, UnpackError};
