//! Answering peers: who may ask what, and which code answers.

use std::net::IpAddr;
use std::sync::Arc;

use grouping::{GroupId, LogHeight, MemberId};
use tokio::task::JoinSet;

use crate::session::Session;
use crate::status::Counter;
use crate::store::Name;
use crate::wire::{self, Description, GroupRequest, Job, Refusal, Reply, Request};
use crate::{Fatal, Inbox, Incoming, Sidecar};

/// A reply to a request for entries stops at this size.
const ENTRY_BATCH_BYTES: usize = 1 << 20;

impl Sidecar {
    /// The transport bounds how many requests each peer has open.
    pub(crate) async fn answer_all(&self, mut inbox: Inbox) -> Fatal {
        let mut answers = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                Some(outcome) = answers.join_next() => if outcome.is_err() {
                    return Fatal::of_worker(outcome);
                },
                incoming = inbox.recv() => match incoming {
                    Some(incoming) => drop(answers.spawn(self.clone().answer(incoming))),
                    None => return Fatal::NetworkStopped,
                },
            }
        }
    }

    async fn answer(self, Incoming { from, ip, bytes, reply }: Incoming) {
        self.base.board.count(Counter::Received, bytes.len());
        let request = wire::decode(&bytes);
        drop(bytes);
        let answer = match request {
            Some(request) => self.reply_to(from, ip, request).await,
            None => Err(Refusal::Malformed),
        };
        let answer = wire::encode(&answer.unwrap_or_else(Reply::Refused));
        self.base.board.count(Counter::Sent, answer.len());
        reply.send(answer).ok();
    }

    async fn reply_to(&self, from: MemberId, ip: Option<IpAddr>, request: Request) -> Result<Reply, Refusal> {
        let session = self.session().map_err(|_| Refusal::NoGroup);
        match request {
            Request::Remind(card) => self.be_reminded(from, &card).await,
            Request::Describe => Ok(Reply::Description(session?.describe(from))),
            Request::Join(joining) => session?.sponsor(from, ip, *joining).await,
            Request::InGroup { group, height, request } => session?.reply_to(from, group, height, request).await,
        }
    }
}

impl Session {
    fn describe(&self, to: MemberId) -> Description {
        let group = self.group();
        let said = group.member(to).map_or(0, |member| member.said);
        let (chain, present) = (group.chain().to_owned(), group.is_present(to));
        Description { group: group.id(), chain, said, present, epoch: group.epoch() }
    }

    async fn reply_to(
        self: Arc<Self>,
        from: MemberId,
        group: GroupId,
        height: LogHeight,
        request: GroupRequest,
    ) -> Result<Reply, Refusal> {
        if group != self.group().id() {
            return Err(Refusal::OtherGroup);
        }
        self.note_height(from, height);
        // These depend on the latest entries, which are on their way if the asker has them.
        let needs_log = !matches!(request, GroupRequest::Beat(_) | GroupRequest::Log(_) | GroupRequest::Entries { .. });
        let has_enough = |group: &grouping::Group| match &request {
            GroupRequest::Slices { manifest, .. } if group.catalog().by_manifest(*manifest).is_some() => true,
            _ => group.height() >= height,
        };
        if needs_log && self.group().has_access(from) {
            self.wait_for_log(has_enough, self.timing().reply() / 2).await;
        }
        self.check_right(from, &request)?;
        match request {
            GroupRequest::Beat(beat) => self.answer_beat(from, *beat).map(|beat| Reply::Beat(Box::new(beat))),
            GroupRequest::Log(messages) => self.hear_messages(from, messages).await,
            GroupRequest::Genesis => {
                let genesis = self.base.read_log(|store| store.table.get(Name::Genesis)).await?;
                genesis.map(Reply::Genesis).ok_or(Refusal::Missing)
            }
            GroupRequest::Entries { from } => {
                Ok(Reply::Entries(self.base.read_log(move |store| store.table.entries(from, ENTRY_BATCH_BYTES)).await?))
            }
            GroupRequest::Slices { manifest, wants, .. } if self.base.store.files.has_file(manifest) => {
                self.serve_file_slices(from, manifest, wants).await
            }
            GroupRequest::Slices { manifest, wants, urgent } => {
                match urgent {
                    true => self.note_reader(from, manifest, &wants),
                    false => self.wait_for_part(manifest).await,
                }
                self.serve_slices(manifest, wants, urgent).await
            }
            GroupRequest::Measurements => Ok(Reply::Measurements(self.own_measurements())),
            GroupRequest::Cached { manifest, span } => self.serve_cached(manifest, &span),
            GroupRequest::File(request) => self.answer_about_file(from, request).await,
            GroupRequest::Headers(extent) => self.serve_headers(extent).await,
            GroupRequest::Draft(job) => {
                let (manifest, own) = self.draft(job).await?;
                Ok(Reply::Drafted(manifest, own))
            }
            GroupRequest::Notice(notice) => {
                self.take_notice(from, notice);
                Ok(Reply::Done(self.group().height()))
            }
            GroupRequest::Attest { manifest, author, check } => {
                Ok(Reply::Attested(self.attest(manifest, author, check).await?))
            }
        }
    }

    fn check_right(&self, from: MemberId, request: &GroupRequest) -> Result<(), Refusal> {
        let group = self.group();
        match request {
            // A former member may read the log, or it would never learn that it is one.
            GroupRequest::Genesis | GroupRequest::Entries { .. } if group.member(from).is_some() => Ok(()),
            _ if !group.has_access(from) => Err(Refusal::NotAMember(group.height())),
            GroupRequest::Draft(Job::Rebuild(_)) => Ok(()),
            GroupRequest::Draft(_) | GroupRequest::Attest { .. } if from != group.duty() => Err(Refusal::NotDuty),
            _ => Ok(()),
        }
    }
}
