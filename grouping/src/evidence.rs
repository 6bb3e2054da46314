//! Proof of cheating, which anyone can check without a node.

use serde::{Deserialize, Serialize};
use tfr::{Code, Digest, FragmentNo, FragmentSet, Manifest, merkle};

use crate::{Attestation, Diligence, Group, MemberId, Offence, Signable, Signed, SignedVote};

/// That some slices lie in a row under a fragment's root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SliceClaim {
    pub root: Digest,
    pub rows: u32,
    pub first_row: u32,
    pub leaves: Vec<Digest>,
    pub proof: Vec<Digest>,
}

impl SliceClaim {
    pub fn holds(&self) -> bool {
        merkle::verify(self.root, self.rows, self.first_row, &self.leaves, &self.proof)
    }
}

/// All that a holder claims in one reply. It signs them only after checking them itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SliceClaims(pub Vec<SliceClaim>);

impl Signable for SliceClaims {
    const PURPOSE: &'static str = "gcblock slices 1";
}

/// A row whose parity is not what its data gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadRow {
    pub row: u32,
    /// The row's k data slices, each with its proof.
    #[serde(deserialize_with = "crate::at_most::<_, _, 256>")]
    pub data: Vec<(Vec<u8>, Vec<Digest>)>,
    pub parity: FragmentNo,
    /// The leaf that the manifest commits to there, and its proof.
    pub leaf: Digest,
    pub proof: Vec<Digest>,
}

impl BadRow {
    fn disproves(&self, manifest: &Manifest, code: &Code) -> bool {
        let in_manifest = |fragment: usize, leaf: Digest, proof: &[Digest]| {
            manifest
                .roots
                .get(fragment)
                .is_some_and(|&root| merkle::verify(root, manifest.rows, self.row, &[leaf], proof))
        };
        let data_is_proven = self.data.len() == usize::from(code.data_fragments())
            && self.data.iter().enumerate().all(|(fragment, (slice, proof))| {
                slice.len() == manifest.slice_size as usize && in_manifest(fragment, merkle::leaf(slice), proof)
            });
        if !data_is_proven || !in_manifest(self.parity.0.into(), self.leaf, &self.proof) {
            return false;
        }
        code.recipe(FragmentSet::from_iter([self.parity]), code.data()).is_some_and(|recipe| {
            let inputs: Vec<&[u8]> = recipe.sources().iter().map(|f| &self.data[usize::from(f.0)].0[..]).collect();
            recipe.apply(&inputs).first().is_some_and(|slice| merkle::leaf(slice) != self.leaf)
        })
    }
}

/// Something that a member signed, and no honest member would.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Evidence {
    BadSlice(Signed<SliceClaims>),
    BadEncoding { manifest: Manifest, attestation: Attestation, row: BadRow },
    DoubleVote(SignedVote, SignedVote),
}

impl Evidence {
    pub fn culprit(&self) -> MemberId {
        match self {
            Self::BadSlice(claims) => claims.signer,
            Self::BadEncoding { attestation, .. } => attestation.member,
            Self::DoubleVote(vote, _) => vote.vote.voter,
        }
    }

    pub fn offence(&self) -> Offence {
        match self {
            Self::BadSlice(_) => Offence::BadSlice,
            Self::BadEncoding { .. } => Offence::BadEncoding,
            Self::DoubleVote(..) => Offence::DoubleVote,
        }
    }

    pub fn convicts(&self, group: &Group) -> bool {
        match self {
            Self::BadSlice(claims) => claims.is_genuine() && !claims.body.0.iter().all(SliceClaim::holds),
            Self::BadEncoding { manifest, attestation, row } => group.shape(manifest.layout).is_some_and(|shape| {
                let code = shape.layout().code();
                attestation.diligence >= Diligence::Checked
                    && manifest.check(code).is_ok()
                    && group.rules().allows(manifest)
                    && attestation.attests(group.id(), manifest.digest())
                    && row.disproves(manifest, code)
            }),
            // One key must have signed both: a member that lost its disk may vote otherwise under its next key.
            Self::DoubleVote(one, other) => group.member(self.culprit()).is_some_and(|member| {
                let mut keys = member.former_vote_keys.iter().chain([&member.vote_key]);
                one.vote.contradicts(&other.vote) && keys.any(|&key| one.is_signed_by(key) && other.is_signed_by(key))
            }),
        }
    }
}
