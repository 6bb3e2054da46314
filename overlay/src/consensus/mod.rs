//! Running this member's replica of the log: feeding it, writing what it notes, and only then sending what it says.

mod catch_up;
mod events;
mod outbox;

use std::io;
use std::sync::Arc;

use grouping::{Certified, Group, Impasse, MemberId, Message, Motion, Note, Objection, Replica};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::context::{CommandError, Context};
use crate::peers::Peers;
use crate::runtime::{Topic, idle};
use crate::view::View;
use crate::wire::{Refusal, Reply};
use outbox::Outbox;

const QUEUE_LEN: usize = 64;

/// Notes wait in memory until a message depends on them, or until there are this many.
const MAX_UNWRITTEN_NOTES: usize = 256;

type Verdict = oneshot::Sender<Result<(), Objection>>;

enum Input {
    Messages(MemberId, Vec<Arc<Message>>),
    Motion(Motion, Verdict),
    Entries(Vec<Certified>, Verdict),
}

/// The notes of the height in hand.
struct Journal {
    written: u64,
    unwritten: Vec<Note>,
}

impl Journal {
    async fn carry_out(&mut self, consensus: &Consensus, replica: &mut Replica) -> io::Result<()> {
        let outputs = replica.take_outputs();
        outputs.evidence.into_iter().for_each(|evidence| consensus.peers.accuse(evidence));
        let decided = outputs.decided;
        if !decided.is_empty() {
            *self = Self { written: 0, unwritten: Vec::new() };
        }
        self.unwritten.extend(outputs.notes);
        let notes_are_due = !outputs.messages.is_empty() || self.unwritten.len() >= MAX_UNWRITTEN_NOTES;
        if !decided.is_empty() || (notes_are_due && !self.unwritten.is_empty()) {
            let (first, notes) = (self.written, std::mem::take(&mut self.unwritten));
            self.written += notes.len() as u64;
            let writable = consensus.writable.clone().lock_owned().await;
            let write = move |store: &crate::store::Store| match *writable {
                true => store.table.append(&decided, first, &notes),
                false => Err(io::Error::other("this sidecar is joining again")),
            };
            consensus.context.with_store(write).await?;
            consensus.context.telemetry.set_warning(Topic::Log, None);
        }

        *consensus.outlook.lock() = replica.outlook();
        *consensus.impasse.lock() = replica.impasse();
        let before = consensus.view.group();
        if before.head() != replica.group().head() {
            events::tell(&consensus.context.telemetry, &before, replica.group());
            consensus.view.publish(replica.group().clone());
        }
        outputs.messages.into_iter().for_each(|(message, to)| consensus.outbox.post(&message, &to));
        Ok(())
    }
}

/// This member's replica of the log.
pub(crate) struct Consensus {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    inputs: mpsc::Sender<Input>,
    receiver: Mutex<Option<mpsc::Receiver<Input>>>,
    /// The group as it will be once the waiting motions are logged.
    outlook: Mutex<Arc<Group>>,
    impasse: Mutex<Option<Impasse>>,
    /// Whether the log may still be written. A write in progress holds the lock.
    writable: Arc<tokio::sync::Mutex<bool>>,
    outbox: Outbox,
}

impl Consensus {
    pub(crate) fn new(context: &Arc<Context>, view: &Arc<View>, peers: &Arc<Peers>) -> Arc<Self> {
        let (inputs, receiver) = mpsc::channel(QUEUE_LEN);
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            inputs,
            receiver: Mutex::new(Some(receiver)),
            outlook: Mutex::new(view.group()),
            impasse: Mutex::default(),
            writable: Arc::new(true.into()),
            outbox: Outbox::default(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn agree(&self) {
        let Some(mut inputs) = self.receiver.lock().take() else { return };
        loop {
            // A failed write kills the replica, as a crash would: the next starts from what is really on disk.
            let Err(error) = self.run_replica(&mut inputs).await;
            let warning = format!("The group's log cannot be written, so this member does not vote: {error}");
            self.context.telemetry.set_warning(Topic::Log, Some(warning));
            let discard = async { while inputs.recv().await.is_some() {} };
            tokio::time::timeout(self.view.timing().reply() / 4, discard).await.ok();
        }
    }

    pub(crate) fn outlook(&self) -> Arc<Group> {
        self.outlook.lock().clone()
    }

    /// The entry in hand, if the voters have failed to agree on it for long.
    pub(crate) fn long_impasse(&self) -> Option<Impasse> {
        self.impasse.lock().clone().filter(|it| self.context.uptime() > it.since + self.view.timing().work())
    }

    /// Whether the log cannot move: too few voters are online, or those that are do not agree.
    pub(crate) fn is_stalled(&self, group: &Group) -> bool {
        !self.peers.has_quorum(group) || self.long_impasse().is_some()
    }

    /// Waits out a write that a stopped worker has left running, and allows no more.
    pub(crate) async fn close(&self) {
        *self.writable.lock().await = false;
    }

    /// A replica that is gone, or that could not write, drops the verdict.
    async fn await_verdict(&self, input: impl FnOnce(Verdict) -> Input) -> Result<(), Objection> {
        let (verdict, outcome) = oneshot::channel();
        self.inputs.send(input(verdict)).await.ok();
        outcome.await.unwrap_or(Err(Objection::Stale))
    }

    /// Offers a motion to the log. It may still be lost, so callers look at the group and offer it again.
    pub(crate) async fn submit(&self, motion: Motion) -> Result<(), Objection> {
        self.await_verdict(|verdict| Input::Motion(motion, verdict)).await
    }

    pub(crate) async fn append_certified(&self, entries: Vec<Certified>) -> Result<(), Objection> {
        self.await_verdict(|verdict| Input::Entries(entries, verdict)).await
    }

    pub(crate) async fn hear_messages(&self, from: MemberId, messages: Vec<Arc<Message>>) -> Result<Reply, Refusal> {
        self.inputs.send(Input::Messages(from, messages)).await.map_err(|_| Refusal::Busy)?;
        Ok(Reply::Done(self.view.group().height()))
    }

    /// Offers `motion` until the log satisfies `done`.
    pub(crate) async fn get_logged(
        &self,
        motion: impl Fn(&Group) -> Motion,
        done: impl Fn(&Group) -> bool,
    ) -> Result<(), CommandError> {
        let deadline = self.context.uptime() + self.view.timing().work() * 3 / 4;
        loop {
            let group = self.view.group();
            if done(&group) {
                return Ok(());
            }
            let motion = motion(&group);
            group.preview(&motion, self.context.now().wall)?;
            self.peers.demand_quorum().await?;
            if self.context.uptime() > deadline {
                return Err(CommandError::NotLogged);
            }
            // An objection now comes from a rival that is waiting too. The preview says so if the rival wins.
            self.submit(motion).await.ok();
            self.view.wait_for_log(|now| now.height() > group.height(), self.view.timing().reply()).await;
        }
    }

    async fn run_replica(&self, inputs: &mut mpsc::Receiver<Input>) -> io::Result<std::convert::Infallible> {
        let context = &self.context;
        let mut group = Group::clone(&self.view.group());
        let stored =
            context.with_store(move |store| store.table.fold_into(&mut group).and(Ok((group, store.table.notes()?))));
        let (group, notes) = stored.await?;
        let mut journal = Journal { written: notes.len() as u64, unwritten: Vec::new() };
        let mut replica = Replica::new(Arc::new(group), context.me, self.view.vote_key().clone(), notes, context.now());
        let mut verdicts = Vec::<(Verdict, _)>::new();
        loop {
            journal.carry_out(self, &mut replica).await?;
            verdicts.drain(..).for_each(|(verdict, outcome)| drop(verdict.send(outcome)));

            let timer = replica.next_timer().map(|due| context.instant_at(due));
            let mut batch = Vec::new();
            tokio::select! {
                biased;
                _ = idle(inputs.recv_many(&mut batch, QUEUE_LEN)) => {}
                Some(()) = async { tokio::time::sleep_until(timer?).await; Some(()) } => {}
            }
            for input in batch {
                match input {
                    Input::Messages(from, messages) => {
                        messages
                            .into_iter()
                            .for_each(|it| replica.handle_message(from, Arc::unwrap_or_clone(it), context.now()));
                    }
                    Input::Motion(motion, verdict) => {
                        verdicts.push((verdict, replica.handle_motion(motion, context.now())))
                    }
                    Input::Entries(entries, verdict) => {
                        verdicts.push((verdict, replica.handle_entries(entries, context.now())))
                    }
                }
            }
            replica.handle_timer(context.now());
        }
    }
}
