//! One height of Tendermint: feeds checked events to the Malachite core, and carries out its effects.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use malachite_consensus::{
    Effect, Error, Input, LivenessMsg, LocallyProposedValue, Params, ProposedValue, Resumable as _, Resume,
    SignedConsensusMsg, State, ValuePayload, process,
};
use malachite_types::{
    NilOrVal, PolkaCertificate, Round, RoundCertificate, RoundCertificateType, SignedMessage, Timeout, TimeoutKind,
    Validity, ValueOrigin, VoteExtensionPolicy, VoteType,
};
use tfr::Digest;

use super::context::{Ballot, EntryDigest, Height, Log, Proposal, Voter, Voters};
use super::message::{Event, Note, Slot, Wait};
use crate::{Certificate, Certified, Entry, Group, MemberId, Message, SecretKey, SignedVote, Step, Vote};

/// What one event led to. The notes must be on disk before the messages go out.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) notes: Vec<Note>,
    pub(super) messages: Vec<Message>,
    pub(super) decided: Option<Certified>,
}

pub(super) struct Engine {
    core: State<Log>,
    host: Host,
    /// An uptime.
    pub(super) started: Duration,
}

/// The core's surroundings.
struct Host {
    group: Arc<Group>,
    vote_key: SecretKey,
    entries: BTreeMap<Digest, Arc<Entry>>,
    signed: BTreeMap<Slot, Vote>,
    /// The core asked for a vote that contradicts an earlier one, as a replay under another version might.
    muted: bool,
    timers: BTreeMap<(u32, Wait), Duration>,
    uptime: Duration,
    /// The round in which it is our turn to propose, until we have.
    turn: Option<u32>,
    /// The core says that the event in hand changed its state.
    noteworthy: bool,
    effects: Effects,
}

impl Engine {
    /// Starts the height after `group`'s, and replays what was noted of it.
    pub(super) fn start(
        group: Arc<Group>,
        me: MemberId,
        vote_key: SecretKey,
        notes: Vec<Note>,
        uptime: Duration,
    ) -> Self {
        let height = Height(group.height().next());
        let voters = Voters(group.proposers().into_iter().map(Voter).collect());
        let params = Params {
            address: Voter(me),
            threshold_params: Default::default(),
            // In the other mode the core takes every proposal as valid.
            value_payload: ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let signed = notes.iter().filter_map(|note| match note.0 {
            Event::Signed(vote) => Some((vote.slot(), vote)),
            _ => None,
        });
        let host = Host {
            group,
            vote_key,
            entries: BTreeMap::new(),
            signed: signed.collect(),
            muted: false,
            timers: BTreeMap::new(),
            uptime,
            turn: None,
            noteworthy: false,
            effects: Effects::default(),
        };
        let mut engine = Self { core: State::new(Log, height, voters.clone(), params, 1, 1), host, started: uptime };
        engine.feed(Input::StartHeight(height, voters, false, None, VoteExtensionPolicy::Disabled));
        notes.iter().for_each(|note| engine.play(&note.0));
        engine
    }

    pub(super) fn round(&self) -> u32 {
        self.core.round().as_u32().unwrap_or(0)
    }

    pub(super) fn turn(&self) -> Option<u32> {
        self.host.turn.filter(|&round| round == self.round() && self.core.driver.step_is_propose())
    }

    pub(super) fn next_timer(&self) -> Option<(Duration, u32, Wait)> {
        self.host.timers.iter().map(|(&(round, wait), &due)| (due, round, wait)).min()
    }

    pub(super) fn handle(&mut self, event: Event, uptime: Duration) {
        self.host.uptime = uptime;
        self.host.noteworthy = false;
        self.play(&event);
        if self.host.noteworthy {
            self.host.effects.notes.push(Note(event));
        }
    }

    pub(super) fn take_effects(&mut self) -> Effects {
        let effects = std::mem::take(&mut self.host.effects);
        if self.host.muted { Effects::default() } else { effects }
    }

    fn play(&mut self, event: &Event) {
        match event {
            Event::Heard { message, valid } => self.hear(message, *valid),
            &Event::TimedOut { round, wait } => {
                self.host.timers.remove(&(round, wait));
                let kind = match wait {
                    Wait::Propose => TimeoutKind::Propose,
                    Wait::Prevote => TimeoutKind::Prevote,
                    Wait::Precommit => TimeoutKind::Precommit,
                    Wait::Resend => TimeoutKind::Rebroadcast,
                };
                self.feed(Input::TimeoutElapsed(Timeout::new(Round::new(round), kind)));
            }
            Event::Proposed { round, entry } => {
                let digest = entry.digest();
                self.host.entries.insert(digest, entry.clone());
                self.host.turn = None;
                let value = LocallyProposedValue::new(self.core.height(), Round::new(*round), EntryDigest(digest));
                self.feed(Input::Propose(value));
            }
            Event::Signed(_) => {}
        }
    }

    fn hear(&mut self, message: &Message, valid: bool) {
        let Some(&SignedVote { vote: first, signature }) = message.votes().first() else { return };
        let (height, round, voter) = (Height(first.height), Round::new(first.round), Voter(first.voter));
        let mut ballots: Vec<_> = message.votes().iter().filter_map(to_ballot).collect();
        let input = match (message, first.step, first.entry) {
            (Message::Proposal(_, entry), Step::Propose { valid_round }, Some(digest)) => {
                self.host.entries.insert(digest, entry.clone());
                let (value, valid_round) = (EntryDigest(digest), Round::from(valid_round));
                let proposal = Proposal { height, round, value, valid_round, voter };
                self.feed(Input::Proposal(SignedMessage::new(proposal, signature)));
                let validity = Validity::from_bool(valid);
                let value = ProposedValue { height, round, valid_round, proposer: voter, value, validity };
                Some(Input::ProposedValue(value, ValueOrigin::Consensus))
            }
            (Message::Vote(_), ..) => ballots.pop().map(Input::Vote),
            (Message::Polka(_), _, Some(digest)) => {
                Some(Input::PolkaCertificate(PolkaCertificate::new(height, round, digest, ballots)))
            }
            (Message::Reached(_) | Message::Ended(_), ..) => {
                let ended = matches!(message, Message::Ended(_));
                let kind = if ended { RoundCertificateType::Precommit } else { RoundCertificateType::Skip };
                Some(Input::RoundCertificate(RoundCertificate::new_from_votes(height, round, kind, ballots)))
            }
            _ => None,
        };
        input.into_iter().for_each(|input| self.feed(input));
    }

    fn feed(&mut self, input: Input<Log>) {
        let Self { core, host, .. } = self;
        // The macro would log a handler's error and go on, so the handler has none: writing happens outside.
        let outcome: Result<(), Error<Log>> = process!(
            input: input, state: core, metrics: &(), with: effect => Ok::<_, Infallible>(host.carry_out(effect))
        );
        if let Err(error) = outcome {
            tracing::debug!(%error, "the consensus core turned down an input");
        }
    }
}

impl Host {
    fn carry_out(&mut self, effect: Effect<Log>) -> Resume<Log> {
        match effect {
            Effect::SignVote(ballot, resume) => {
                let signature = self.sign(self.to_vote(&ballot)).signature;
                return resume.resume_with(SignedMessage::new(ballot, signature));
            }
            Effect::SignProposal(proposal, resume) => {
                let signature = self.sign(self.proposal_vote(&proposal)).signature;
                return resume.resume_with(SignedMessage::new(proposal, signature));
            }
            // The replica lets nothing through whose signatures and quorums it has not checked.
            Effect::VerifySignature(.., resume) => return resume.resume_with(true),
            Effect::VerifyCommitCertificate(.., resume)
            | Effect::VerifyPolkaCertificate(.., resume)
            | Effect::VerifyRoundCertificate(.., resume) => return resume.resume_with(Ok(())),

            Effect::CancelAllTimeouts(_) => self.timers.clear(),
            Effect::CancelTimeout(timeout, _) => drop(timer(timeout).map(|timer| self.timers.remove(&timer))),
            Effect::ScheduleTimeout(timeout, _) => self.schedule(timeout),
            Effect::GetValue(_, round, ..) => self.turn = round.as_u32(),
            Effect::WalAppend(..) => self.noteworthy = true,
            Effect::PublishConsensusMsg(SignedConsensusMsg::Proposal(signed), _) => {
                let vote = SignedVote { vote: self.proposal_vote(&signed), signature: signed.signature };
                let entry = self.entries.get(&signed.value.0).cloned();
                self.effects.messages.extend(entry.map(|entry| Message::Proposal(vote, entry)));
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Vote(ballot), _)
            | Effect::PublishLivenessMsg(LivenessMsg::Vote(ballot), _)
            | Effect::RepublishVote(ballot, _) => self.effects.messages.push(Message::Vote(self.to_signed(ballot))),
            Effect::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                let votes = polka.votes(&Log).map(|ballot| self.to_signed(ballot)).collect();
                self.effects.messages.push(Message::Polka(votes));
            }
            Effect::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(certificate), _)
            | Effect::RepublishRoundCertificate(certificate, _) => {
                let votes = certificate.votes(&Log).map(|ballot| self.to_signed(ballot)).collect();
                self.effects.messages.push(match certificate.cert_type {
                    RoundCertificateType::Skip => Message::Reached(votes),
                    RoundCertificateType::Precommit => Message::Ended(votes),
                });
            }
            Effect::Decide(commit, ..) => {
                let signatures = commit.commit_signatures.iter().map(|it| (it.address.0, it.signature)).collect();
                let certificate = Certificate::Commit { round: commit.round.as_u32().unwrap_or(0), signatures };
                let entry = self.entries.get(&commit.value_id).map(|entry| Entry::clone(entry));
                self.effects.decided = entry.map(|entry| Certified { entry, certificate });
            }
            // A proposal carries its whole entry, and we use neither vote extensions nor the core's own catch-up.
            _ => {}
        }
        Resume::Continue
    }

    fn sign(&mut self, vote: Vote) -> SignedVote {
        match self.signed.insert(vote.slot(), vote) {
            None => self.effects.notes.push(Note(Event::Signed(vote))),
            Some(earlier) => self.muted |= earlier != vote,
        }
        vote.sign(&self.vote_key)
    }

    /// Waits grow with the round, so that however slow the network is, some round is long enough.
    fn schedule(&mut self, timeout: Timeout) {
        let Some((round, wait)) = timer(timeout) else { return };
        let unit = self.group.policy().heartbeat.clamp(Duration::from_secs(1), Duration::from_secs(10));
        let halves = match wait {
            Wait::Propose => 4 + 2 * round.min(60),
            Wait::Prevote | Wait::Precommit => 1 + round.min(60),
            Wait::Resend => 5 + round.min(20),
        };
        self.timers.insert((round, wait), self.uptime + unit * halves / 2);
    }

    fn to_vote(&self, ballot: &Ballot) -> Vote {
        let step = match ballot.kind {
            VoteType::Prevote => Step::Prevote,
            VoteType::Precommit => Step::Precommit,
        };
        let entry = match ballot.value {
            NilOrVal::Val(digest) => Some(digest),
            NilOrVal::Nil => None,
        };
        self.group.vote(ballot.voter.0, ballot.round.as_u32().unwrap_or(0), step, entry)
    }

    fn to_signed(&self, ballot: SignedMessage<Log, Ballot>) -> SignedVote {
        SignedVote { vote: self.to_vote(&ballot), signature: ballot.signature }
    }

    fn proposal_vote(&self, proposal: &Proposal) -> Vote {
        let step = Step::Propose { valid_round: proposal.valid_round.as_u32() };
        self.group.vote(proposal.voter.0, proposal.round.as_u32().unwrap_or(0), step, Some(proposal.value.0))
    }
}

fn to_ballot(&SignedVote { vote, signature }: &SignedVote) -> Option<SignedMessage<Log, Ballot>> {
    let kind = match vote.step {
        Step::Prevote => VoteType::Prevote,
        Step::Precommit => VoteType::Precommit,
        Step::Propose { .. } => return None,
    };
    let value = vote.entry.map_or(NilOrVal::Nil, NilOrVal::Val);
    let (height, round, voter) = (Height(vote.height), Round::new(vote.round), Voter(vote.voter));
    Some(SignedMessage::new(Ballot { kind, height, round, value, voter }, signature))
}

fn timer(timeout: Timeout) -> Option<(u32, Wait)> {
    let wait = match timeout.kind {
        TimeoutKind::Propose => Wait::Propose,
        TimeoutKind::Prevote => Wait::Prevote,
        TimeoutKind::Precommit => Wait::Precommit,
        TimeoutKind::Rebroadcast => Wait::Resend,
        TimeoutKind::FinalizeHeight(_) => return None,
    };
    Some((timeout.round.as_u32()?, wait))
}
