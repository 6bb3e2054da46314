//! Putting a file: log an upload, encrypt, code and send each stripe, and log the file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, FuturesUnordered};
use futures::{Stream, StreamExt as _, TryStreamExt as _};
use grouping::files::{Contents, Deed, FileId, FilePlan, Placer, RuleChange, Rules, UploadId, WrappedKey};
use grouping::{Group, MemberId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tfr::{BlockHash, BodyBuilder, Code, Codec, Digest, Encoded, Extent, FragmentNo, Height, Heights, LayoutId};
use tfr::{Record, RecordKind};

use super::cipher::{FileKey, TAG_LEN};
use super::{FileError, STRIPES_AT_ONCE};
use crate::session::Session;
use crate::{CommandError, Sidecar};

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
struct Feeding<'a>(&'a Session, UploadId);

impl Drop for Feeding<'_> {
    fn drop(&mut self) {
        self.0.filing.uploading.lock().remove(&self.1);
        self.0.base.changed.raise();
    }
}

impl Sidecar {
    /// Says why `new` could not be put now, before anything of it is read.
    pub async fn check_file(&self, new: &NewFile) -> Result<(), FileError> {
        self.session()?.plan_file(new).await.map(drop)
    }

    /// Returns once every fragment is on its holder's disk and the log has the file. If `bytes` fails or the future
    /// is dropped, the holders delete what they were sent.
    pub async fn put_file(
        &self,
        new: NewFile,
        bytes: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    ) -> Result<FileId, FileError> {
        let (session, host) = (self.session()?, &self.base.host);
        let (plan, placer) = session.plan_file(&new).await?;
        let nonce = host.random_bytes();
        let key = FileKey { secret: host.random_bytes(), upload: UploadId::new(self.id(), nonce) };
        session.filing.uploading.lock().insert(key.upload);
        let _feeding = Feeding(&session, key.upload);
        session.log_deed(Deed::Begin { nonce, plan: plan.clone() }).await?;

        let placer = Mutex::new(placer);
        let stripes = cut(bytes, &plan).map_ok(|(no, bytes)| session.put_stripe(key, &plan.code, &placer, no, bytes));
        let stripes: Vec<_> = stripes.try_buffered(STRIPES_AT_ONCE).boxed().try_collect().await?;

        let (placer, label) = (placer.into_inner(), key.label(&new.name));
        let gather = move || {
            let links = placer.links(&stripes);
            Contents { label, links, stripes: stripes.into_iter().map(|(digest, _)| digest).collect() }
        };
        let contents = self.base.offload(gather).await;
        let id = contents.id(key.upload, &plan);
        let keys = session.keys_for_readers(&session.group(), key, &new.rules.applied_to(&Rules::default()));
        session.log_deed(Deed::Put { upload: key.upload, contents, rules: new.rules, keys }).await?;
        Ok(id)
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

/// A stripe is a segment of one record, whose parent is its upload.
fn encode(key: FileKey, code: &Code, stripe: u32, bytes: Vec<u8>) -> Encoded {
    let (kind, heights) = (RecordKind::File, Heights::single(Height(stripe)));
    let extent = Extent { kind, heights, parent_hash: BlockHash(key.upload.0), last_hash: BlockHash::default() };
    let (mut body, record) = (BodyBuilder::new(Codec::NONE), Record::pack(&key.encrypt(stripe, bytes), Codec::NONE));
    body.push(record).expect("a stripe is shorter than the longest record");
    Encoded::new(body.finish(extent).expect("it has one record for its one height"), LayoutId(0), code, 1)
}

impl Session {
    async fn plan_file(&self, new: &NewFile) -> Result<(FilePlan, Placer), FileError> {
        let group = self.group();
        if !group.is_present(self.me()) {
            return Err(CommandError::NotPresent.into());
        }
        group.shelf().check_quota(&group, self.me(), new.len)?;
        new.rules.check(&group, self.me())?;
        if !self.has_looked_around(&group) {
            self.roll_call().await;
        }
        self.demand_quorum().await?;
        let (rules, rooms) = (new.rules.applied_to(&Rules::default()), self.rooms(self.around(&group)).await);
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
        let _turn = self.filing.stripe_turns.acquire().await;
        self.yield_to_reads().await;
        let code = code.clone();
        let work = move || {
            let encoded = encode(key, &code, stripe, bytes);
            let fragment = |no| Bytes::from(encoded.slices(no, 0..encoded.manifest().rows));
            (Arc::new(encoded.manifest().clone()), code.all().iter().map(fragment).collect::<Vec<_>>())
        };
        let (manifest, fragments) = self.base.offload(work).await;
        let (digest, mut taken) = (manifest.digest(), BTreeMap::new());
        loop {
            let holders = placer.lock().place(digest, &taken);
            taken.retain(|&no, holder| holders.get(no) == Some(holder));
            let send = |(no, &holder): (usize, &MemberId)| {
                let sent = self.send_fragment(holder, manifest.clone(), FragmentNo(no as u16), fragments[no].clone());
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

    /// The key for this member, and for every other that `rules` admit.
    pub(super) fn keys_for_readers(
        &self,
        group: &Group,
        key: FileKey,
        rules: &Rules,
    ) -> BTreeMap<MemberId, WrappedKey> {
        let readers = group.members().map(|(id, _)| id);
        self.wrap_for(key, readers.filter(|&id| id == self.me() || (group.is_present(id) && rules.admit(id))))
    }

    pub(super) fn wrap_for(
        &self,
        key: FileKey,
        members: impl Iterator<Item = MemberId>,
    ) -> BTreeMap<MemberId, WrappedKey> {
        members.filter_map(|id| Some((id, key.wrap(id, self.base.host.random_bytes())?))).collect()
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
