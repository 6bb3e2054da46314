//! Our types, dressed in the traits that the Malachite core asks for.

use std::convert::Infallible;
use std::fmt;

use malachite_types::{self as core, LinearTimeouts, NilOrVal, Round, SignedExtension, VoteType, VotingPower};
use tfr::Digest;

use crate::{LogHeight, MemberId, Signature};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Log;

/// The core orders digests, and never sees an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EntryDigest(pub(super) Digest);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Voter(pub(super) MemberId);

/// In the order that they propose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Voters(pub(super) Vec<Voter>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Height(pub(super) LogHeight);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Proposal {
    pub(super) height: Height,
    pub(super) round: Round,
    pub(super) value: EntryDigest,
    pub(super) valid_round: Round,
    pub(super) voter: Voter,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ballot {
    pub(super) kind: VoteType,
    pub(super) height: Height,
    pub(super) round: Round,
    pub(super) value: NilOrVal<Digest>,
    pub(super) voter: Voter,
}

impl core::Context for Log {
    type Address = Voter;
    type Height = Height;
    type ProposalPart = EntryDigest;
    type Proposal = Proposal;
    type Validator = Voter;
    type ValidatorSet = Voters;
    type Timeouts = LinearTimeouts;
    type Value = EntryDigest;
    type Vote = Ballot;
    type Extension = ();
    type SigningScheme = Self;

    fn select_proposer<'a>(&self, voters: &'a Voters, _: Height, round: Round) -> &'a Voter {
        &voters.0[round.as_u32().unwrap_or(0) as usize % voters.0.len()]
    }

    fn new_proposal(
        &self,
        height: Height,
        round: Round,
        value: EntryDigest,
        valid_round: Round,
        voter: Voter,
    ) -> Proposal {
        Proposal { height, round, value, valid_round, voter }
    }

    fn new_prevote(&self, height: Height, round: Round, value: NilOrVal<Digest>, voter: Voter) -> Ballot {
        Ballot { kind: VoteType::Prevote, height, round, value, voter }
    }

    fn new_precommit(&self, height: Height, round: Round, value: NilOrVal<Digest>, voter: Voter) -> Ballot {
        Ballot { kind: VoteType::Precommit, height, round, value, voter }
    }
}

/// Signatures are checked before the core sees them, and its encodings are never used.
impl core::SigningScheme for Log {
    type DecodingError = &'static str;
    type Signature = Signature;
    type PublicKey = ();
    type PrivateKey = Infallible;

    fn decode_signature(bytes: &[u8]) -> Result<Signature, Self::DecodingError> {
        postcard::from_bytes(bytes).map_err(|_| "not a signature")
    }

    fn encode_signature(signature: &Signature) -> Vec<u8> {
        postcard::to_stdvec(signature).unwrap_or_default()
    }

    fn decode_public_key(_: &[u8]) -> Result<(), Self::DecodingError> {
        Ok(())
    }

    fn encode_public_key((): &()) -> Vec<u8> {
        Vec::new()
    }
}

impl core::Address for Voter {}

impl fmt::Display for Voter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl core::Validator<Log> for Voter {
    fn address(&self) -> &Self {
        self
    }

    fn public_key(&self) -> &() {
        &()
    }

    fn voting_power(&self) -> VotingPower {
        1
    }
}

impl core::ValidatorSet<Log> for Voters {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn total_voting_power(&self) -> VotingPower {
        self.0.len() as VotingPower
    }

    fn get_by_address(&self, address: &Voter) -> Option<&Voter> {
        self.0.iter().find(|voter| *voter == address)
    }

    fn get_by_index(&self, index: usize) -> Option<&Voter> {
        self.0.get(index)
    }
}

impl core::Height for Height {
    const ZERO: Self = Self(LogHeight(0));
    const INITIAL: Self = Self(LogHeight(1));

    fn increment_by(&self, n: u64) -> Self {
        Self(LogHeight(self.0.0.saturating_add(n)))
    }

    fn decrement_by(&self, n: u64) -> Option<Self> {
        self.0.0.checked_sub(n).map(LogHeight).map(Self)
    }

    fn as_u64(&self) -> u64 {
        self.0.0
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl core::Value for EntryDigest {
    type Id = Digest;

    fn id(&self) -> Digest {
        self.0
    }
}

impl core::ProposalPart<Log> for EntryDigest {
    fn is_first(&self) -> bool {
        true
    }

    fn is_last(&self) -> bool {
        true
    }
}

impl core::Proposal<Log> for Proposal {
    fn height(&self) -> Height {
        self.height
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &EntryDigest {
        &self.value
    }

    fn take_value(self) -> EntryDigest {
        self.value
    }

    fn pol_round(&self) -> Round {
        self.valid_round
    }

    fn validator_address(&self) -> &Voter {
        &self.voter
    }
}

impl core::Vote<Log> for Ballot {
    fn height(&self) -> Height {
        self.height
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &NilOrVal<Digest> {
        &self.value
    }

    fn take_value(self) -> NilOrVal<Digest> {
        self.value
    }

    fn vote_type(&self) -> VoteType {
        self.kind
    }

    fn validator_address(&self) -> &Voter {
        &self.voter
    }

    fn extension(&self) -> Option<&SignedExtension<Log>> {
        None
    }

    fn take_extension(&mut self) -> Option<SignedExtension<Log>> {
        None
    }

    fn extend(self, _: SignedExtension<Log>) -> Self {
        self
    }
}
