//! Running this member's replica of the log: feeding it, writing what it notes, and only then sending what it says.

mod catch_up;
mod chronicle;
mod outbox;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Certified, Group, MemberId, Message, Motion, Note, Objection, Replica};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

pub(crate) use catch_up::catch_up;
pub(crate) use outbox::deliver;

use crate::CommandError;
use crate::session::Session;
use crate::status::Topic;
use crate::wire::{Refusal, Reply};

const QUEUE_LEN: usize = 64;
/// Notes wait in memory until a message depends on them, or until there are this many.
const MAX_UNWRITTEN_NOTES: usize = 256;

type Verdict = oneshot::Sender<Result<(), Objection>>;

enum Input {
    Messages(MemberId, Vec<Arc<Message>>),
    Motion(Motion, Verdict),
    Entries(Vec<Certified>, Verdict),
}

pub(crate) struct Agreement {
    inputs: mpsc::Sender<Input>,
    receiver: Mutex<Option<mpsc::Receiver<Input>>>,
    /// The group as it will be once the waiting motions are logged.
    outlook: Mutex<Arc<Group>>,
    /// Whether the log may still be written. A write in progress holds the lock.
    writable: Arc<tokio::sync::Mutex<bool>>,
    outbox: outbox::Outbox,
    leads: catch_up::Leads,
}

impl Agreement {
    pub(crate) fn new(group: Arc<Group>) -> Self {
        let (inputs, receiver) = mpsc::channel(QUEUE_LEN);
        Self {
            inputs,
            receiver: Mutex::new(Some(receiver)),
            outlook: Mutex::new(group),
            writable: Arc::new(true.into()),
            outbox: outbox::Outbox::default(),
            leads: catch_up::Leads::default(),
        }
    }

    pub(crate) fn outlook(&self) -> Arc<Group> {
        self.outlook.lock().clone()
    }

    /// Waits out a write that a stopped worker has left running, and allows no more.
    pub(crate) async fn close(&self) {
        *self.writable.lock().await = false;
    }

    /// A replica that is gone, or that could not write, drops the verdict.
    async fn judge(&self, input: impl FnOnce(Verdict) -> Input) -> Result<(), Objection> {
        let (verdict, outcome) = oneshot::channel();
        self.inputs.send(input(verdict)).await.ok();
        outcome.await.unwrap_or(Err(Objection::Stale))
    }
}

impl Session {
    /// Offers a motion to the log. It may still be lost, so callers look at the group and offer it again.
    pub(crate) async fn submit(&self, motion: Motion) -> Result<(), Objection> {
        self.agreement.judge(|verdict| Input::Motion(motion, verdict)).await
    }

    pub(crate) async fn adopt(&self, entries: Vec<Certified>) -> Result<(), Objection> {
        self.agreement.judge(|verdict| Input::Entries(entries, verdict)).await
    }

    pub(crate) async fn hear_messages(&self, from: MemberId, messages: Vec<Arc<Message>>) -> Result<Reply, Refusal> {
        self.agreement.inputs.send(Input::Messages(from, messages)).await.map_err(|_| Refusal::Busy)?;
        Ok(Reply::Done(self.group().height()))
    }

    /// Whether the log came to satisfy `done` within `longest`.
    pub(crate) async fn wait_for_log(&self, done: impl Fn(&Group) -> bool, longest: Duration) -> bool {
        let mut logged = self.logged.listen();
        let wait = async {
            while !done(&self.group()) {
                logged.raised().await;
            }
        };
        tokio::time::timeout(longest, wait).await.is_ok()
    }

    /// Offers `motion` until the log satisfies `done`.
    pub(crate) async fn get_logged(
        &self,
        motion: impl Fn(&Group) -> Motion,
        done: impl Fn(&Group) -> bool,
    ) -> Result<(), CommandError> {
        let deadline = self.base.uptime() + self.timing().work() * 3 / 4;
        loop {
            let group = self.group();
            if done(&group) {
                return Ok(());
            }
            let motion = motion(&group);
            group.preview(&motion, self.base.now().wall)?;
            self.demand_quorum().await?;
            if self.base.uptime() > deadline {
                return Err(CommandError::NotLogged);
            }
            // An objection now comes from a rival that is waiting too. The preview says so if the rival wins.
            self.submit(motion).await.ok();
            self.wait_for_log(|now| now.height() > group.height(), self.timing().reply()).await;
        }
    }
}

/// The worker.
pub(crate) async fn agree(session: Arc<Session>) {
    let Some(mut inputs) = session.agreement.receiver.lock().take() else { return };
    loop {
        // A failed write kills the replica, as a crash would: the next starts from what is really on disk.
        let Err(error) = run_replica(&session, &mut inputs).await;
        let warning = format!("The group's log cannot be written, so this member does not vote: {error}");
        session.base.board.set_warning(Topic::Log, Some(warning));
        let discard = async { while inputs.recv().await.is_some() {} };
        tokio::time::timeout(session.timing().reply() / 4, discard).await.ok();
    }
}

async fn run_replica(session: &Session, inputs: &mut mpsc::Receiver<Input>) -> io::Result<std::convert::Infallible> {
    let base = &session.base;
    let mut group = Group::clone(&session.group());
    let stored = base.with_store(move |store| store.table.fold_into(&mut group).and(Ok((group, store.table.notes()?))));
    let (group, notes) = stored.await?;
    let mut journal = Journal { written: notes.len() as u64, unwritten: Vec::new() };
    let mut replica = Replica::new(Arc::new(group), base.me, session.vote_key.clone(), notes, base.now());
    let mut verdicts = Vec::<(Verdict, _)>::new();
    loop {
        journal.carry_out(session, &mut replica).await?;
        verdicts.drain(..).for_each(|(verdict, outcome)| drop(verdict.send(outcome)));

        let timer = replica.next_timer().map(|due| base.instant_at(due));
        let mut batch = Vec::new();
        tokio::select! {
            biased;
            _ = inputs.recv_many(&mut batch, QUEUE_LEN) => {}
            Some(()) = async { tokio::time::sleep_until(timer?).await; Some(()) } => {}
        }
        for input in batch {
            match input {
                Input::Messages(from, messages) => {
                    messages
                        .into_iter()
                        .for_each(|it| replica.handle_message(from, Arc::unwrap_or_clone(it), base.now()));
                }
                Input::Motion(motion, verdict) => verdicts.push((verdict, replica.handle_motion(motion, base.now()))),
                Input::Entries(entries, verdict) => {
                    verdicts.push((verdict, replica.handle_entries(entries, base.now())))
                }
            }
        }
        replica.handle_timer(base.now());
    }
}

/// The notes of the height in hand.
struct Journal {
    written: u64,
    unwritten: Vec<Note>,
}

impl Journal {
    async fn carry_out(&mut self, session: &Session, replica: &mut Replica) -> io::Result<()> {
        let outputs = replica.take_outputs();
        let decided = outputs.decided;
        if !decided.is_empty() {
            *self = Self { written: 0, unwritten: Vec::new() };
        }
        self.unwritten.extend(outputs.notes);
        let notes_are_due = !outputs.messages.is_empty() || self.unwritten.len() >= MAX_UNWRITTEN_NOTES;
        if !decided.is_empty() || (notes_are_due && !self.unwritten.is_empty()) {
            let (first, notes) = (self.written, std::mem::take(&mut self.unwritten));
            self.written += notes.len() as u64;
            let writable = session.agreement.writable.clone().lock_owned().await;
            let write = move |store: &crate::store::Store| match *writable {
                true => store.table.append(&decided, first, &notes),
                false => Err(io::Error::other("this sidecar is joining again")),
            };
            session.base.with_store(write).await?;
            session.base.board.set_warning(Topic::Log, None);
        }

        *session.agreement.outlook.lock() = replica.outlook();
        let before = session.group();
        if before.head() != replica.group().head() {
            chronicle::tell(&session.base.board, &before, replica.group());
            session.publish(replica.group().clone());
        }
        outputs.messages.into_iter().for_each(|(message, to)| session.agreement.outbox.post(&message, &to));
        Ok(())
    }
}
