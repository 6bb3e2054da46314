//! Members' word that a segment is rightly coded and kept.

use serde::{Deserialize, Serialize};
use tfr::{Digest, Manifest};

use crate::{GroupId, MemberId, SecretKey, Signable, Signature};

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

impl Attestation {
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
