//! Putting a file: log an upload, encrypt, code and send each stripe, and log the file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};
use grouping::MemberId;
use grouping::files::{Contents, Deed, FileId, FilePlan, Placer, RuleChange, Rules, UploadId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tfr::{BodyBuilder, Code, Digest, Encoded, FragmentNo, LayoutId, Record};

use super::cipher::{FileKey, TAG_LEN};
use super::deeds::Deeds;
use super::error::FileError;
use super::holders::{FileHolders, STRIPES_AT_ONCE};
use super::keyring::Keyring;
use super::stripe::StripeId;
use crate::context::{CommandError, Context};
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::ReadPriority;
use crate::view::View;

/// A file that is to be put.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NewFile {
    pub name: String,
    pub len: u64,
    pub rules: RuleChange,
    pub excluded_domains: BTreeSet<String>,
    /// The most fragments that a read may need. `None` leaves it to the group's margin.
    pub data_fragments: Option<u16>,
}

/// While it lives, an upload is not abandoned.
struct Feeding<'a>(&'a FileWriter, UploadId);

impl Drop for Feeding<'_> {
    fn drop(&mut self) {
        self.0.uploading.lock().remove(&self.1);
        self.0.context.changed.raise();
    }
}

/// The numbered stripes of `bytes`, which must end exactly at the plan's length.
fn cut(
    bytes: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    plan: &FilePlan,
) -> impl Stream<Item = Result<(u32, Vec<u8>), FileError>> + Send {
    stream::try_unfold((bytes, Bytes::new(), 0), move |(mut bytes, mut rest, no)| async move {
        let (len, is_past_end) = (plan.stripe_len(no) as usize, no == plan.stripes());
        let mut stripe = Vec::with_capacity(len + TAG_LEN);
        while stripe.len() < len || (is_past_end && rest.is_empty()) {
            if rest.is_empty() {
                match bytes.try_next().await.map_err(FileError::Input)? {
                    Some(more) => rest = more,
                    None if is_past_end => return Ok(None),
                    None => return Err(FileError::Changed(plan.len)),
                }
            }
            stripe.extend_from_slice(&rest.split_to(rest.len().min(len - stripe.len())));
        }
        if is_past_end { Err(FileError::Changed(plan.len)) } else { Ok(Some(((no, stripe), (bytes, rest, no + 1)))) }
    })
}

fn encode(rules: grouping::Rules, key: FileKey, code: &Code, stripe: u32, bytes: Vec<u8>) -> Encoded {
    let extent = StripeId { upload: key.upload, no: stripe }.extent();
    let codec = rules.codec(extent.kind);
    let (mut body, record) = (BodyBuilder::new(codec), Record::pack(&key.encrypt(stripe, bytes), codec));
    body.push(record).expect("a stripe is shorter than the longest record");
    Encoded::new(body.finish(extent).expect("it has one record for its one height"), LayoutId(0), code, 1)
}

/// Puts this member's files.
pub(crate) struct FileWriter {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    priority: Arc<ReadPriority>,
    deeds: Arc<Deeds>,
    keyring: Arc<Keyring>,
    file_holders: Arc<FileHolders>,
    /// This member's uploads that somebody is still feeding. Any other that it has in the log is abandoned.
    pub(super) uploading: Mutex<BTreeSet<UploadId>>,
}

impl FileWriter {
    pub(crate) fn new(
        foundation: &Foundation,
        priority: &Arc<ReadPriority>,
        deeds: &Arc<Deeds>,
        keyring: &Arc<Keyring>,
        file_holders: &Arc<FileHolders>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            priority: priority.clone(),
            deeds: deeds.clone(),
            keyring: keyring.clone(),
            file_holders: file_holders.clone(),
            uploading: Mutex::default(),
        })
    }

    /// See [`Sidecar::check_file`](crate::Sidecar::check_file).
    pub(crate) async fn check_file(&self, new: &NewFile) -> Result<(), FileError> {
        self.plan_file(new).await.map(drop)
    }

    /// See [`Sidecar::put_file`](crate::Sidecar::put_file).
    pub(crate) async fn put_file(
        &self,
        new: NewFile,
        bytes: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    ) -> Result<FileId, FileError> {
        let host = &self.context.host;
        let (plan, placer) = self.plan_file(&new).await?;
        let nonce = host.random_bytes();
        let key = FileKey { secret: host.random_bytes(), upload: UploadId::new(self.view.me(), nonce) };
        self.uploading.lock().insert(key.upload);
        let _feeding = Feeding(self, key.upload);
        self.deeds.log_deed(Deed::Begin { nonce, plan: plan.clone() }).await?;

        let placer = Mutex::new(placer);
        let stripes = cut(bytes, &plan).map_ok(|(no, bytes)| self.put_stripe(key, &plan.code, &placer, no, bytes));
        let stripes: Vec<_> = stripes.try_buffered(STRIPES_AT_ONCE).boxed().try_collect().await?;

        let (placer, label) = (placer.into_inner(), key.label(&new.name));
        let gather = move || {
            let links = placer.links(&stripes);
            Contents { label, links, stripes: stripes.into_iter().map(|(digest, _)| digest).collect() }
        };
        let contents = self.context.offload(gather).await;
        let id = contents.id(key.upload, &plan);
        let keys = self.keyring.keys_for_readers(&self.view.group(), key, &new.rules.applied_to(&Rules::default()));
        self.deeds.log_deed(Deed::Put { upload: key.upload, contents, rules: new.rules, keys }).await?;
        Ok(id)
    }

    async fn plan_file(&self, new: &NewFile) -> Result<(FilePlan, Placer), FileError> {
        let group = self.view.group();
        if !group.is_present(self.view.me()) {
            return Err(CommandError::NotPresent.into());
        }
        group.shelf().check_quota(&group, self.view.me(), new.len)?;
        new.rules.check(&group, self.view.me())?;
        if !self.peers.is_initial_probe_done(&group) {
            self.peers.roll_call().await;
        }
        self.peers.demand_quorum().await?;
        let (rules, rooms) =
            (new.rules.applied_to(&Rules::default()), self.file_holders.rooms(self.peers.around(&group)).await);
        let plan = FilePlan::choose(&group, new.len, new.excluded_domains.clone(), &rules, &rooms, new.data_fragments)?;
        let (mut placer, share) =
            (Placer::new(&group, &plan, &rules), new.len.div_ceil(plan.code.data_fragments().into()));
        placer.retain(|id| rooms.get(&id).is_some_and(|&room| room > share));
        Ok((plan, placer))
    }

    /// The manifest's digest, and who took each fragment. A member that fails is left out from then on.
    async fn put_stripe(
        &self,
        key: FileKey,
        code: &Code,
        placer: &Mutex<Placer>,
        stripe: u32,
        bytes: Vec<u8>,
    ) -> Result<(Digest, Vec<MemberId>), FileError> {
        let _turn = self.file_holders.stripe_turns.acquire().await;
        self.priority.yield_to_reads().await;
        let (rules, code) = (self.view.group().rules(), code.clone());
        let work = move || {
            let encoded = encode(rules, key, &code, stripe, bytes);
            let fragment = |no| Bytes::from(encoded.slices(no, 0..encoded.manifest().rows));
            (Arc::new(encoded.manifest().clone()), code.all().iter().map(fragment).collect::<Vec<_>>())
        };
        let (manifest, fragments) = self.context.offload(work).await;
        let (digest, mut taken) = (manifest.digest(), BTreeMap::new());
        loop {
            let holders = placer.lock().place(digest, &taken);
            taken.retain(|&no, holder| holders.get(no) == Some(holder));
            let send = |(no, &holder): (usize, &MemberId)| {
                let sent = self.file_holders.send_fragment(
                    holder,
                    manifest.clone(),
                    FragmentNo(no as u16),
                    fragments[no].clone(),
                );
                async move { (no, holder, sent.await) }
            };
            let unsent = holders.iter().enumerate().filter(|(no, _)| !taken.contains_key(no));
            let mut sends: FuturesUnordered<_> = unsent.map(send).collect();
            while let Some((no, member, outcome)) = sends.next().await {
                let Err(source) = outcome else {
                    taken.insert(no, member);
                    continue;
                };
                // The placer is changed only while it can still spread a stripe, since other stripes rely on it.
                let mut placer = placer.lock();
                let mut without = placer.clone();
                without.retain(|id| id != member);
                if !without.is_spread(&without.place(digest, &BTreeMap::new())) {
                    return Err(FileError::NotTaken { member, source });
                }
                *placer = without;
            }
            if taken.len() == fragments.len() {
                return Ok((digest, taken.into_values().collect()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use grouping::files::STRIPE_LEN;

    use super::*;

    async fn stripe_lens(len: u64, chunks: &[u64]) -> Result<Vec<u64>, FileError> {
        let plan = FilePlan { len, code: Code::reed_solomon(2, 1).unwrap(), per_domain: 1, excluded: [].into() };
        let bytes = stream::iter(chunks).map(|&len| Ok(vec![0; len as usize].into()));
        cut(bytes, &plan).map_ok(|(_, stripe)| stripe.len() as u64).try_collect().await
    }

    #[tokio::test]
    async fn bytes_are_cut_into_stripes_only_if_they_have_the_stated_length() {
        assert_eq!(stripe_lens(0, &[]).await.unwrap(), [0]);
        assert_eq!(stripe_lens(STRIPE_LEN, &[1, 0, STRIPE_LEN - 1, 0]).await.unwrap(), [STRIPE_LEN]);
        assert_eq!(stripe_lens(STRIPE_LEN + 1, &[STRIPE_LEN + 1]).await.unwrap(), [STRIPE_LEN, 1]);
        for (len, chunks) in [(0, &[1][..]), (5, &[4]), (5, &[6]), (5, &[5, 0, 1]), (STRIPE_LEN, &[STRIPE_LEN, 1])] {
            assert!(matches!(stripe_lens(len, chunks).await, Err(FileError::Changed(_))), "{len} {chunks:?}");
        }
    }
}
