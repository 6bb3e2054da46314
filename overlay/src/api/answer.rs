//! Answering peers: who may ask what, and which code answers.

use std::sync::Arc;

use grouping::{GroupId, LogHeight, MemberId};

use crate::consensus::Consensus;
use crate::context::Context;
use crate::files::FileServer;
use crate::foundation::Foundation;
use crate::governance::Measurer;
use crate::peers::Peers;
use crate::read::{Reader, SliceServer};
use crate::seal::{Attester, Supplier};
use crate::store::Name;
use crate::view::View;
use crate::wire::{Description, GroupRequest, Job, Refusal, Reply};

/// A reply to a request for entries stops at this size.
const ENTRY_BATCH_BYTES: usize = 1 << 20;

/// Answers the requests of the group's members.
pub(crate) struct Responder {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    slice_server: Arc<SliceServer>,
    reader: Arc<Reader>,
    supplier: Arc<Supplier>,
    attester: Arc<Attester>,
    file_server: Arc<FileServer>,
    measurer: Arc<Measurer>,
}

impl Responder {
    pub(crate) fn new(
        foundation: &Foundation,
        slice_server: &Arc<SliceServer>,
        reader: &Arc<Reader>,
        supplier: &Arc<Supplier>,
        attester: &Arc<Attester>,
        file_server: &Arc<FileServer>,
        measurer: &Arc<Measurer>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            slice_server: slice_server.clone(),
            reader: reader.clone(),
            supplier: supplier.clone(),
            attester: attester.clone(),
            file_server: file_server.clone(),
            measurer: measurer.clone(),
        })
    }

    pub(crate) fn describe(&self, to: MemberId) -> Description {
        let group = self.view.group();
        let said = group.member(to).map_or(0, |member| member.said);
        let (chain, present) = (group.chain().to_owned(), group.is_present(to));
        Description { group: group.id(), chain, said, present, epoch: group.epoch() }
    }

    pub(crate) async fn answer_member(
        &self,
        from: MemberId,
        group: GroupId,
        height: LogHeight,
        request: GroupRequest,
    ) -> Result<Reply, Refusal> {
        if group != self.view.group().id() {
            return Err(Refusal::OtherGroup);
        }
        self.view.note_height(from, height);
        // These depend on the latest entries, which are on their way if the asker has them.
        let needs_log = !matches!(request, GroupRequest::Beat(_) | GroupRequest::Log(_) | GroupRequest::Entries { .. });
        let has_enough = |group: &grouping::Group| match &request {
            GroupRequest::Slices { manifest, .. } if group.catalog().by_manifest(*manifest).is_some() => true,
            _ => group.height() >= height,
        };
        if needs_log && self.view.group().has_access(from) {
            self.view.wait_for_log(has_enough, self.view.timing().reply() / 2).await;
        }
        self.check_right(from, &request)?;
        match request {
            GroupRequest::Beat(beat) => self.peers.answer_beat(from, *beat).map(|beat| Reply::Beat(Box::new(beat))),
            GroupRequest::Log(messages) => self.consensus.hear_messages(from, messages).await,
            GroupRequest::Genesis => {
                let genesis = self.context.read_log(|store| store.table.get(Name::Genesis)).await?;
                genesis.map(Reply::Genesis).ok_or(Refusal::Missing)
            }
            GroupRequest::Entries { from } => Ok(Reply::Entries(
                self.context.read_log(move |store| store.table.entries(from, ENTRY_BATCH_BYTES)).await?,
            )),
            GroupRequest::Slices { manifest, wants, .. } if self.context.store.files.has_file(manifest) => {
                self.file_server.serve_file_slices(from, manifest, wants).await
            }
            GroupRequest::Slices { manifest, wants, urgent } => {
                match urgent {
                    true => self.reader.note_reader(from, manifest, &wants),
                    false => self.attester.wait_for_part(manifest).await,
                }
                self.slice_server.serve_slices(manifest, wants, urgent).await
            }
            GroupRequest::Measurements => Ok(Reply::Measurements(self.measurer.own_measurements())),
            GroupRequest::Cached { manifest, span } => self.reader.serve_cached(manifest, &span),
            GroupRequest::File(request) => self.file_server.answer_about_file(from, request).await,
            GroupRequest::Headers(extent) => self.reader.serve_headers(extent).await,
            GroupRequest::Draft(job) => {
                let (manifest, own) = self.supplier.draft(job).await?;
                Ok(Reply::Drafted(manifest, own))
            }
            GroupRequest::Notice(notice) => {
                self.peers.take_notice(from, notice);
                Ok(Reply::Done(self.view.group().height()))
            }
            GroupRequest::Attest { manifest, author, check } => {
                Ok(Reply::Attested(self.attester.attest(manifest, author, check).await?))
            }
        }
    }

    fn check_right(&self, from: MemberId, request: &GroupRequest) -> Result<(), Refusal> {
        let group = self.view.group();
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
