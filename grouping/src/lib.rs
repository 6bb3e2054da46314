//! Who is in a group and what it has agreed. No network, disk or clock: time and randomness are passed in.

pub mod cluster;
pub mod files;
pub mod matrix;
pub mod text;

mod allowance;
mod bounded;
mod catalog;
mod census;
mod entry;
mod evidence;
mod group;
mod ids;
mod keys;
mod log;
mod member;
mod motion;
mod policy;
mod policy_flags;
mod quorum;
mod receipt;
mod rules;
mod seal;
mod shape;
mod stability;

pub use bounded::at_most;
pub use catalog::{Catalog, Coding, Segment, join_runs};
pub use census::Census;
pub use entry::{Certificate, Certified, Entry, Genesis, MAX_ENTRY_LEN};
pub use evidence::{BadRow, Evidence, SliceClaim, SliceClaims};
pub use group::{Group, Holdups, Line, Objection, Trust};
pub use ids::{Epoch, GroupId, LogHeight, Now, SegmentNo, Timestamp};
pub use keys::{MemberId, NotAnId, PublicKey, SecretKey, Signable, Signature, Signed};
pub use log::{Impasse, Message, Note, Outputs, Replica, SignedVote, Step, Vote};
pub use member::{
    Admission, Application, Bearer, Expulsion, Intent, Invitation, Member, Offence, Pass, Profile, Standing, Statement,
};
pub use motion::{Backing, Motion, Resolution};
pub use policy::{Authority, Invites, MAX_MEMBERS, OpenPolicy, Policy, PolicyError, subnet};
pub use quorum::Quorum;
pub use receipt::Receipt;
pub use rules::{FORMAT_LEVEL, Feature, Rules};
pub use seal::{Attestation, Diligence, MAX_ROW_LEN, Occasion, Seal};
pub use shape::Shape;
pub use stability::Stability;
