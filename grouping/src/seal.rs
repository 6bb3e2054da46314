//! Members' word that a segment is rightly coded and kept.

use serde::{Deserialize, Serialize};
use tfr::{Digest, Manifest};

use crate::{Epoch, Group, GroupId, MemberId, SecretKey, Signable, Signature};

/// The most data in one row of a sealed segment, so that a row fits in a reply, and in evidence.
pub const MAX_ROW_LEN: u64 = 2 << 20;

/// How much a signer did. Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Diligence {
    /// Its own fragments are on its disk.
    Held,
    /// It recomputed every root and the ID.
    Checked,
    /// Its own node has the same records.
    Confirmed,
}

/// A member's signature on a manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    pub member: MemberId,
    pub diligence: Diligence,
    signature: Signature,
}

#[derive(Serialize)]
struct Attested {
    group: GroupId,
    manifest: Digest,
    diligence: Diligence,
}

impl Signable for Attested {
    const PURPOSE: &'static str = "gcblock attestation 1";
}

/// The stretch of the log in which an attestation counts. It ends with the duty node's term, or at a retraction.
///
/// So a signer knows from its log when it may delete a draft, and an old signature cannot undo a retraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Occasion {
    pub epoch: Epoch,
    pub term: u64,
    /// How many times the group has retracted segments.
    pub retractions: u32,
}

#[derive(Serialize)]
struct AttestedOn {
    occasion: Occasion,
    manifest: Digest,
    diligence: Diligence,
}

impl Signable for AttestedOn {
    const PURPOSE: &'static str = "gcblock attestation 2";
}

impl Attestation {
    /// The signature that a seal in `group` needs now.
    pub fn for_seal(group: &Group, manifest: Digest, diligence: Diligence, identity: &SecretKey) -> Self {
        let Some(occasion) = group.occasion() else { return Self::new(group.id(), manifest, diligence, identity) };
        Self {
            member: identity.id(),
            diligence,
            signature: identity.sign(&AttestedOn { occasion, manifest, diligence }),
        }
    }

    /// Whether it is genuine, and counts towards a seal in `group` now.
    pub fn counts_in(&self, group: &Group, manifest: Digest) -> bool {
        let Some(occasion) = group.occasion() else { return self.attests(group.id(), manifest) };
        self.member.0.signed(&AttestedOn { occasion, manifest, diligence: self.diligence }, &self.signature)
    }

    /// A signature that never lapses: an author's word for its encoding, and at level 1 also what a seal needs.
    pub fn new(group: GroupId, manifest: Digest, diligence: Diligence, identity: &SecretKey) -> Self {
        Self { member: identity.id(), diligence, signature: identity.sign(&Attested { group, manifest, diligence }) }
    }

    pub fn attests(&self, group: GroupId, manifest: Digest) -> bool {
        self.member.0.signed(&Attested { group, manifest, diligence: self.diligence }, &self.signature)
    }
}

/// A new segment, or a known one under a new layout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub manifest: Manifest,
    pub attestations: Vec<Attestation>,
}
