//! Answering peers: which code answers what.

use std::sync::Arc;

use grouping::{Certified, GroupId, LogHeight, MemberId};

use super::rights::check_right;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::files::FileServer;
use crate::foundation::Foundation;
use crate::governance::Measurer;
use crate::indexing::RunServer;
use crate::peers::Peers;
use crate::read::{Reader, SliceServer};
use crate::seal::Sealer;
use crate::store::Name;
use crate::view::View;
use crate::wire::{Description, GroupRequest, Refusal, Reply};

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
    sealer: Arc<Sealer>,
    file_server: Arc<FileServer>,
    measurer: Arc<Measurer>,
    run_server: Arc<RunServer>,
}

impl Responder {
    pub(crate) fn new(
        foundation: &Foundation,
        slice_server: &Arc<SliceServer>,
        reader: &Arc<Reader>,
        sealer: &Arc<Sealer>,
        file_server: &Arc<FileServer>,
        measurer: &Arc<Measurer>,
        run_server: &Arc<RunServer>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            slice_server: slice_server.clone(),
            reader: reader.clone(),
            sealer: sealer.clone(),
            file_server: file_server.clone(),
            measurer: measurer.clone(),
            run_server: run_server.clone(),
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
        let needs_log = !matches!(
            request,
            GroupRequest::Beat(_) | GroupRequest::BeatWith(..) | GroupRequest::Log(_) | GroupRequest::Entries { .. }
        );
        let has_enough = |group: &grouping::Group| match &request {
            GroupRequest::Slices { manifest, .. } if group.catalog().by_manifest(*manifest).is_some() => true,
            _ => group.height() >= height,
        };
        if needs_log && self.view.group().has_access(from) {
            self.view.wait_for_log(has_enough, self.view.timing().reply() / 2).await;
        }
        check_right(&self.view.group(), from, &request, self.context.now().wall)?;
        match request {
            GroupRequest::Beat(beat) => self.peers.answer_beat(from, *beat, None),
            GroupRequest::BeatWith(beat, items) => self.peers.answer_beat(from, *beat, Some(items)),
            GroupRequest::Log(messages) => self.consensus.hear_messages(from, messages).await,
            GroupRequest::Genesis => {
                let genesis = self.context.read_log(|store| store.table.get(Name::Genesis)).await?;
                genesis.map(Reply::Genesis).ok_or(Refusal::Missing)
            }
            GroupRequest::Entries { from } => {
                let entries = self.context.read_log(move |store| store.table.entries(from, ENTRY_BATCH_BYTES)).await?;
                Ok(Reply::Entries(up_to_a_raise(entries)))
            }
            GroupRequest::Slices { manifest, wants, .. } if self.context.store.files.has_file(manifest) => {
                self.file_server.serve_file_slices(from, manifest, wants).await
            }
            GroupRequest::Slices { manifest, wants, urgent } => {
                match urgent {
                    true => self.reader.note_reader(from, manifest, &wants),
                    false => self.sealer.attester.wait_for_part(manifest).await,
                }
                self.slice_server.serve_slices(manifest, wants, urgent).await
            }
            GroupRequest::Measurements => Ok(Reply::Measurements(self.measurer.own_measurements())),
            GroupRequest::Cached { manifest, span } => self.reader.serve_cached(manifest, &span),
            GroupRequest::File(request) => self.file_server.answer_about_file(from, request).await,
            GroupRequest::Headers(extent) => self.reader.serve_headers(extent).await,
            GroupRequest::Draft(job) => Ok(self.sealer.supplier.supply_when_made(job).await?),
            GroupRequest::Seal(request) => self.sealer.answer(request).await,
            GroupRequest::Index(request) => self.run_server.answer(request).await,
            GroupRequest::Notice(notice) => {
                self.peers.take_notice(from, notice);
                Ok(Reply::Done(self.view.group().height()))
            }
            GroupRequest::Attest { manifest, author, check } => {
                Ok(Reply::Attested(self.sealer.attester.attest(manifest, author, check).await?))
            }
        }
    }
}

/// Ends a batch just before a raise of the format level, or just after it. A batch is taken whole or not at all, and
/// an older member must get all that it can read, and then the raise alone.
fn up_to_a_raise(mut entries: Vec<Certified>) -> Vec<Certified> {
    let raises = |it: &Certified| it.entry.motions.iter().any(|motion| motion.raises_to().is_some());
    if let Some(place) = entries.iter().position(raises) {
        entries.truncate(place.max(1));
    }
    entries
}
