//! One member's part in the log. Inputs are `handle_*`, outputs come from `take_outputs`, and time is an argument.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::engine::Engine;
use super::message::{Event, Wait};
use super::pool::{Pool, is_tally, lapses_unnoticed};
use super::witness::{Sighting, Witness};
use crate::entry::stored_len;
use crate::group::Scrutiny;
use crate::{
    Certificate, Certified, Entry, Evidence, Group, MAX_ENTRY_LEN, MemberId, Message, Motion, Note, Now, Objection,
    SecretKey, SignedVote, Step, Trust,
};

/// How far an entry's time may lie ahead of our clock.
const CLOCK_SKEW: Duration = Duration::from_secs(2 * 3600);
/// Lone votes for later rounds are dropped, as the core drops them. A round's certificate takes us there.
const ROUND_LOOKAHEAD: u32 = 10;
/// Messages kept from each voter for the height after the one in hand, and large ones among them from everyone.
const EARLY_EACH: usize = 8;
const EARLY_LARGE: usize = 2;

/// What the replica has done. `decided` and `notes` must be on disk before `messages` go out.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outputs {
    /// New entries. Once there is one, all earlier notes are spent.
    pub decided: Vec<Certified>,
    pub notes: Vec<Note>,
    /// Each message, and the members to send it to.
    pub messages: Vec<(Arc<Message>, Vec<MemberId>)>,
    /// Proof of double votes. The replica proposes it too, but forgets it in a crash.
    pub evidence: Vec<Evidence>,
}

/// An entry that the voters have begun on, and not agreed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Impasse {
    /// An uptime.
    pub since: Duration,
    /// The other voters that the present round waits for.
    pub silent: Vec<MemberId>,
}

/// A member's copy of the log. It votes if the log says that its key does, and otherwise only follows.
pub struct Replica {
    group: Arc<Group>,
    me: MemberId,
    vote_key: SecretKey,
    pool: Pool,
    /// It starts only when there is something to agree on, so an idle group is silent.
    engine: Option<Engine>,
    witness: Witness,
    /// A contradiction often arrives after its height is decided.
    last_witness: Witness,
    early: BTreeMap<MemberId, Vec<Message>>,
    outputs: Outputs,
}

impl Replica {
    /// `notes` are those written since the latest entry.
    pub fn new(group: Arc<Group>, me: MemberId, vote_key: SecretKey, notes: Vec<Note>, now: Now) -> Self {
        let mut replica = Self {
            group,
            me,
            vote_key,
            pool: Pool::new(),
            engine: None,
            witness: Witness::default(),
            last_witness: Witness::default(),
            early: BTreeMap::new(),
            outputs: Outputs::default(),
        };
        if !notes.is_empty() && replica.votes() {
            let key = replica.vote_key.clone();
            replica.engine = Some(Engine::start(replica.group.clone(), me, key, notes, now.uptime));
            replica.advance(now);
        }
        replica
    }

    pub fn group(&self) -> &Arc<Group> {
        &self.group
    }

    /// The group as it will be once the waiting motions are logged.
    pub fn outlook(&self) -> Arc<Group> {
        self.pool.outcome().unwrap_or(&self.group).clone()
    }

    pub fn take_outputs(&mut self) -> Outputs {
        std::mem::take(&mut self.outputs)
    }

    pub fn impasse(&self) -> Option<Impasse> {
        let engine = self.engine.as_ref()?;
        let silent_at = |step| -> Vec<_> {
            let cast = self.witness.votes().filter(|vote| (vote.round, vote.step) == (engine.round(), step));
            let heard: BTreeSet<_> = cast.map(|vote| vote.voter).collect();
            self.group.voters().filter(|id| *id != self.me && !heard.contains(id)).collect()
        };
        let without_prevote = silent_at(Step::Prevote);
        let lacks_prevotes = without_prevote.len() > self.group.quorum().tolerance();
        let silent = if lacks_prevotes { without_prevote } else { silent_at(Step::Precommit) };
        Some(Impasse { since: engine.started, silent })
    }

    /// The uptime at which to call `handle_timer`.
    pub fn next_timer(&self) -> Option<Duration> {
        self.engine.as_ref()?.next_timer().map(|(due, ..)| due)
    }

    /// Takes a motion of our own. A member without a vote only passes it on, and must do so again if it is lost.
    pub fn handle_motion(&mut self, motion: Motion, now: Now) -> Result<(), Objection> {
        let motion = Arc::new(motion);
        if !self.votes() {
            self.group.preview(&motion, now.wall)?;
            self.broadcast(Message::Motion(motion));
            return Ok(());
        }
        // The duty node's proposal spreads it anyway. So it does a tally, which every voter makes for itself.
        let spreads = self.group.duty() == self.me || is_tally(&motion);
        if self.pool.add(&self.group, &motion, self.me, now.wall)? && !spreads {
            self.broadcast(Message::Motion(motion));
        }
        self.advance(now);
        Ok(())
    }

    pub fn handle_message(&mut self, from: MemberId, message: Message, now: Now) {
        self.receive(from, message, now);
        self.advance(now);
    }

    pub fn handle_timer(&mut self, now: Now) {
        while let Some(engine) = &mut self.engine
            && let Some((_, round, wait)) = engine.next_timer().filter(|(due, ..)| *due <= now.uptime)
        {
            tracing::debug!(me = ?self.me, height = self.group.height().0, round, ?wait, "a wait for the log has run out");
            engine.handle(Event::TimedOut { round, wait }, now.uptime);
            if matches!(wait, Wait::Propose | Wait::Resend) {
                self.spread_own_motions();
            }
            self.advance(now);
        }
    }

    /// Takes entries that others have agreed: all that are new, or none.
    pub fn handle_entries(&mut self, mut entries: Vec<Certified>, now: Now) -> Result<(), Objection> {
        entries.retain(|certified| certified.entry.height > self.group.height());
        if !entries.is_empty() {
            self.adopt(entries, now)?;
            self.advance(now);
        }
        Ok(())
    }

    fn votes(&self) -> bool {
        self.group.member(self.me).is_some_and(|me| me.votes && me.vote_key == self.vote_key.public())
    }

    fn broadcast(&mut self, message: Message) {
        let others = self.group.voters().filter(|&voter| voter != self.me).collect();
        self.outputs.messages.push((Arc::new(message), others));
    }

    fn spread_own_motions(&mut self) {
        let own = self.pool.motions().filter(|(from, _)| *from == self.me);
        let own: Vec<_> = own.map(|(_, motion)| Message::Motion(motion.clone())).collect();
        own.into_iter().for_each(|message| self.broadcast(message));
    }

    fn engine(&mut self, now: Now) -> &mut Engine {
        self.engine.get_or_insert_with(|| {
            Engine::start(self.group.clone(), self.me, self.vote_key.clone(), vec![], now.uptime)
        })
    }

    /// Proposes when it is our turn, and moves on through every height that gets decided.
    fn advance(&mut self, now: Now) {
        while self.votes() && (self.engine.is_some() || !self.pool.is_empty()) {
            // Once a round has failed, an empty entry ends a height whose motions have all lapsed.
            if let Some(round) = self.engine(now).turn().filter(|&round| round > 0 || !self.pool.is_empty()) {
                let entry = Arc::new(self.pool.next_entry(&self.group, now.wall));
                self.engine(now).handle(Event::Proposed { round, entry }, now.uptime);
            }
            let effects = self.engine(now).take_effects();
            self.outputs.notes.extend(effects.notes);
            effects.messages.into_iter().for_each(|message| self.broadcast(message));
            let Some(decided) = effects.decided else { return };
            if let Err(objection) = self.adopt(vec![decided], now) {
                tracing::error!(%objection, "the voters agreed on an entry that breaks the rules");
                return;
            }
        }
    }

    fn adopt(&mut self, entries: Vec<Certified>, now: Now) -> Result<(), Objection> {
        let mut group = Group::clone(&self.group);
        entries.iter().try_for_each(|certified| group.adopt(certified, Trust::Own(self.me)))?;
        let has_failed_round =
            entries.last().is_some_and(|it| matches!(it.certificate, Certificate::Commit { round: 1.., .. }));
        self.group = Arc::new(group);
        self.engine = None;
        self.last_witness = std::mem::take(&mut self.witness);
        self.outputs.notes.clear();
        entries.iter().for_each(|certified| self.pool.drop_logged(&certified.entry));
        self.outputs.decided.extend(entries);
        if !self.votes() {
            self.pool = Pool::new();
        }
        self.pool.review(&self.group, now.wall);
        // The others may be turning our proposals down, as for a wrong clock. Then one of them can propose the same.
        if has_failed_round && self.group.duty() == self.me {
            self.spread_own_motions();
        }
        for (from, messages) in std::mem::take(&mut self.early) {
            messages.into_iter().for_each(|message| self.receive(from, message, now));
        }
        Ok(())
    }

    fn receive(&mut self, from: MemberId, message: Message, now: Now) {
        if !self.group.has_access(from) {
            return;
        }
        if let Message::Motion(motion) = &message {
            if self.votes()
                && !lapses_unnoticed(motion, &self.group)
                && let Err(objection) = self.pool.add(&self.group, motion, from, now.wall)
            {
                tracing::debug!(?from, %objection, "a motion was turned down");
            }
            return;
        }
        let Some(first) = message.votes().first().copied() else { return };
        let next = self.group.height().next();
        if first.vote.height == next.next() {
            self.keep_for_later(from, message);
        } else if first.vote.height == self.group.height() {
            self.compare_late(first, now);
        } else if self.votes() && self.is_sound(&message) {
            self.hear(message, now);
        }
    }

    fn keep_for_later(&mut self, from: MemberId, message: Message) {
        let large = self.early.values().flatten().filter(|kept| kept.is_large()).count();
        let kept = self.early.entry(from).or_default();
        if kept.len() < EARLY_EACH && message.votes().len() <= 256 && (!message.is_large() || large < EARLY_LARGE) {
            kept.push(message);
        }
    }

    fn compare_late(&mut self, signed: SignedVote, now: Now) {
        let genuine = || self.group.member(signed.vote.voter).is_some_and(|it| signed.is_signed_by(it.vote_key));
        if self.last_witness.has_slot_of(&signed)
            && genuine()
            && let Sighting::Contradiction(evidence) = self.last_witness.see(signed)
        {
            self.accuse(evidence, now);
        }
    }

    /// Whether a message is whole, and genuinely signed by enough of the right voters.
    fn is_sound(&self, message: &Message) -> bool {
        let votes = message.votes();
        let first = votes[0].vote;
        let quorum = self.group.quorum();
        let is_near = first.round <= self.engine.as_ref().map_or(0, Engine::round).saturating_add(ROUND_LOOKAHEAD);
        let all_are = |step| votes.iter().all(|it| it.vote.step == step);
        let no_proposals = votes.iter().all(|it| matches!(it.vote.step, Step::Prevote | Step::Precommit));
        let (well_formed, needs) = match message {
            Message::Proposal(_, entry) => {
                let proposers = self.group.proposers();
                let in_turn = proposers[first.round as usize % proposers.len()] == first.voter;
                let fits = stored_len(entry) <= MAX_ENTRY_LEN && first.entry == Some(entry.digest());
                (is_near && !no_proposals && in_turn && fits, 1)
            }
            Message::Vote(_) => (is_near && no_proposals, 1),
            Message::Polka(_) => {
                (all_are(Step::Prevote) && votes.iter().all(|it| it.vote.entry == first.entry), quorum.agreement())
            }
            Message::Reached(_) => (no_proposals, quorum.one_honest()),
            Message::Ended(_) => (all_are(Step::Precommit), quorum.agreement()),
            Message::Motion(_) => (false, 0),
        };
        well_formed
            && votes.len() <= 2 * self.group.voters().count()
            && votes.iter().map(|it| it.vote.voter).collect::<BTreeSet<_>>().len() >= needs
            && votes.iter().all(|it| it.vote.round == first.round && self.group.counts(it))
    }

    fn hear(&mut self, message: Message, now: Now) {
        let mut is_news = false;
        for &vote in message.votes() {
            let sighting = self.witness.see(vote);
            is_news |= !matches!(sighting, Sighting::Known);
            if let Sighting::Contradiction(evidence) = sighting {
                self.accuse(evidence, now);
            }
        }
        let valid = match &message {
            Message::Proposal(..) if !is_news => return,
            Message::Proposal(signed, entry) => {
                let after = self.after(entry).filter(|_| self.is_timely(entry, signed.vote.step, now));
                // Letting the round run out passes the turn to the next voter.
                if signed.vote.round == 0
                    && after.as_ref().is_some_and(|it| self.is_abuse(signed.vote.voter, entry, it))
                {
                    return;
                }
                after.is_some()
            }
            _ => true,
        };
        self.engine(now).handle(Event::Heard { message, valid }, now.uptime);
    }

    /// The group with `entry` applied, if it keeps every rule.
    fn after(&self, entry: &Entry) -> Option<Group> {
        let mut group = Group::clone(&self.group);
        group.apply_entry(entry, entry.digest(), Scrutiny::Full).ok().map(|()| group)
    }

    /// The core keeps the first verdict that an entry is valid, so a proposer's own word for a `valid_round` must not
    /// give one. It takes prevotes from that round, of which one is honest and so approved the time.
    fn is_timely(&self, entry: &Entry, step: Step, now: Now) -> bool {
        let is_approved = match step {
            Step::Propose { valid_round: Some(round) } => {
                self.witness.prevotes_for(entry.digest(), round) >= self.group.quorum().one_honest()
            }
            _ => false,
        };
        is_approved || entry.time <= now.wall.plus(CLOCK_SKEW).max(self.group.time())
    }

    /// Whether the duty node misuses its first turn: to censor, or to lengthen the log with nothing.
    fn is_abuse(&self, duty: MemberId, entry: &Entry, after: &Group) -> bool {
        entry.motions.is_empty() || self.pool.is_censored_by(duty, entry, after)
    }

    fn accuse(&mut self, evidence: Box<Evidence>, now: Now) {
        self.outputs.evidence.push(Evidence::clone(&evidence));
        let conviction = Arc::new(Motion::Convict(evidence));
        if self.votes() && self.pool.add(&self.group, &conviction, self.me, now.wall) == Ok(true) {
            self.broadcast(Message::Motion(conviction));
        }
    }
}
