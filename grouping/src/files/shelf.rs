//! The group's files: a pure fold over the deeds in its log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tfr::Digest;

use super::{Deed, File, FileId, FileObjection, FilePlan, FileStatement, MAX_FILE_LEN, RuleChange, Rules};
use super::{Upload, UploadId, WrappedKey};
use crate::{Group, MAX_MEMBERS, MemberId, Objection, Signed, Timestamp};

const FILES_EACH: usize = 1000;
const MAX_LABEL_LEN: usize = 512;
/// An upload or a counted read gets this long, and the time that its bytes take at the slowest rate.
const LEAST_TIME: Duration = Duration::from_secs(3600);
const SLOWEST_BYTES_A_SECOND: u64 = 50_000;

/// Every file and upload of a group.
#[derive(Clone, Debug, Default)]
pub struct Shelf {
    files: BTreeMap<UploadId, Arc<File>>,
    uploads: BTreeMap<UploadId, Arc<Upload>>,
    /// How many deeds each member has done, and the digest of its latest.
    done: BTreeMap<MemberId, (u64, Digest)>,
}

fn ensure(holds: bool, otherwise: impl Into<Objection>) -> Result<(), Objection> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

fn malformed(what: &str) -> Objection {
    Objection::Malformed(what.to_owned())
}

fn deadline(group: &Group, plan: &FilePlan) -> Timestamp {
    group.time().plus(LEAST_TIME + Duration::from_secs(plan.len / SLOWEST_BYTES_A_SECOND))
}

impl Deed {
    pub fn digest(&self) -> Digest {
        Digest::of("gcblock deed 1", self)
    }
}

impl RuleChange {
    /// Whether `owner` may make this change.
    pub fn check(&self, group: &Group, owner: MemberId) -> Result<(), FileObjection> {
        if let Some(&unknown) = self.allow.iter().chain(&self.deny).find(|&&id| group.member(id).is_none()) {
            return Err(FileObjection::UnknownMember(unknown));
        }
        let is_welcome = |id: &&MemberId| **id == owner || self.allow.contains(id) || self.undeny.contains(id);
        match self.deny.iter().find(is_welcome) {
            Some(&both) => Err(FileObjection::Contradiction(both)),
            None if self.tokens == Some(0) => Err(FileObjection::NoTokens),
            None => Ok(()),
        }
    }
}

impl Shelf {
    /// Spent files are among them while a read of them is open.
    pub fn files(&self) -> impl Iterator<Item = &Arc<File>> {
        self.files.values()
    }

    pub fn file(&self, upload: UploadId) -> Option<&Arc<File>> {
        self.files.get(&upload)
    }

    pub fn by_id(&self, id: FileId) -> Option<&Arc<File>> {
        self.files().find(|file| file.id == id)
    }

    pub fn uploads(&self) -> impl Iterator<Item = (UploadId, &Upload)> {
        self.uploads.iter().map(|(&id, upload)| (id, &**upload))
    }

    pub fn upload(&self, upload: UploadId) -> Option<&Upload> {
        self.uploads.get(&upload).map(|upload| &**upload)
    }

    /// How many of this member's deeds the log holds, and the digest of the latest.
    pub fn done_by(&self, member: MemberId) -> (u64, Digest) {
        self.done.get(&member).copied().unwrap_or_default()
    }

    /// The bytes that count against this member's quota.
    pub fn used_by(&self, member: MemberId) -> u64 {
        self.lens_of(member).sum()
    }

    fn lens_of(&self, member: MemberId) -> impl Iterator<Item = u64> {
        let files = self.files().map(|file| (file.owner, file.plan.len));
        let uploads = self.uploads.values().map(|upload| (upload.owner, upload.plan.len));
        files.chain(uploads).filter_map(move |(owner, len)| (owner == member).then_some(len))
    }

    /// Whether `owner` may add a file of `len` bytes.
    pub fn check_quota(&self, group: &Group, owner: MemberId, len: u64) -> Result<(), FileObjection> {
        let quota = group.policy().file_quota;
        match quota.saturating_sub(self.used_by(owner)) {
            _ if quota == 0 => Err(FileObjection::TurnedOff),
            _ if len > MAX_FILE_LEN => Err(FileObjection::TooLong(len)),
            left if len > left => Err(FileObjection::OverQuota { len, left, quota }),
            _ if self.lens_of(owner).count() >= FILES_EACH => Err(FileObjection::TooManyFiles(FILES_EACH)),
            _ => Ok(()),
        }
    }

    /// Whether [`Deed::Expire`] has anything to end at `now`.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        let grants = self.files().flat_map(|file| file.grants.values());
        grants.chain(self.uploads.values().map(|upload| &upload.until)).any(|&until| until < now)
    }

    /// The shelf after a statement whose signature has been checked.
    pub(crate) fn after(&self, group: &Group, statement: &Signed<FileStatement>) -> Result<Self, Objection> {
        let (doer, FileStatement { group: meant_for, done, deed }) = (statement.signer, &statement.body);
        ensure(*meant_for == group.id(), Objection::OtherGroup)?;
        ensure(group.has_access(doer), Objection::NotAMember)?;
        ensure(*done == self.done_by(doer).0, Objection::Stale)?;
        let mut next = self.clone();
        next.apply(group, doer, deed)?;
        next.files.retain(|_, file| !file.is_spent() || !file.grants.is_empty());
        next.done.insert(doer, (done + 1, deed.digest()));
        Ok(next)
    }

    fn apply(&mut self, group: &Group, doer: MemberId, deed: &Deed) -> Result<(), Objection> {
        match deed {
            Deed::Begin { nonce, plan } => self.begin(group, doer, UploadId::new(doer, *nonce), plan)?,
            &Deed::Abandon(upload) => drop(self.take_upload(upload, doer)?),
            &Deed::Put { upload, ref contents, ref rules, ref keys } => {
                let plan = self.take_upload(upload, doer)?;
                let is_whole = contents.stripes.len() == plan.stripes() as usize && keys.contains_key(&doer);
                ensure(is_whole && contents.label.len() <= MAX_LABEL_LEN, malformed("the file's contents"))?;
                ensure(contents.links.fit(&plan), malformed("the file's links"))?;
                let mut file = File {
                    id: contents.id(upload, &plan),
                    upload,
                    owner: doer,
                    stored: group.time(),
                    plan,
                    contents: Arc::new(contents.clone()),
                    rules: Rules::default(),
                    keys: BTreeMap::new(),
                    grants: BTreeMap::new(),
                    avoided: [].into(),
                };
                file.change_rules(group, rules, keys)?;
                self.files.insert(upload, Arc::new(file));
            }
            Deed::Rule { upload, change, keys } => self.owned(*upload, doer)?.change_rules(group, change, keys)?,
            Deed::Share { upload, keys } => {
                let file = self.unspent(*upload)?;
                ensure(file.admits(group, doer) && file.keys.contains_key(&doer), FileObjection::Denied)?;
                let are_owed = keys.keys().all(|&id| file.admits(group, id) && !file.keys.contains_key(&id));
                ensure(are_owed && !keys.is_empty(), Objection::Stale)?;
                file.keys.extend(keys.clone());
            }
            &Deed::Read(upload) => {
                let file = self.unspent(upload)?;
                ensure(file.admits(group, doer), FileObjection::Denied)?;
                ensure(!file.grants.contains_key(&doer), Objection::Stale)?;
                *file.rules.tokens.as_mut().ok_or(Objection::Stale)? -= 1;
                file.grants.insert(doer, deadline(group, &file.plan));
            }
            Deed::EndRead(upload) => {
                let file = self.files.get_mut(upload).ok_or(FileObjection::Unknown)?;
                Arc::make_mut(file).grants.remove(&doer).ok_or(Objection::Stale)?;
            }
            &Deed::Remove(upload) => self.owned(upload, doer)?.rules.tokens = Some(0),
            &Deed::Avoid { upload, member } => {
                let file = self.unspent(upload)?;
                let mends =
                    file.is_open_to(group, doer) || file.is_opaque_to(group, doer) || file.is_left_to(group, doer);
                ensure(mends, FileObjection::Denied)?;
                ensure(group.is_present(member) && file.avoided.insert(member), Objection::Stale)?;
            }
            Deed::Expire => {
                ensure(self.has_expired(group.time()), Objection::Stale)?;
                self.uploads.retain(|_, upload| upload.until >= group.time());
                for file in self.files.values_mut().filter(|file| !file.grants.is_empty()) {
                    Arc::make_mut(file).grants.retain(|_, until| *until >= group.time());
                }
            }
        }
        Ok(())
    }

    fn begin(&mut self, group: &Group, owner: MemberId, id: UploadId, plan: &FilePlan) -> Result<(), Objection> {
        ensure(group.is_present(owner), Objection::NotAMember)?;
        ensure(!self.uploads.contains_key(&id) && !self.files.contains_key(&id), Objection::Stale)?;
        self.check_quota(group, owner, plan.len)?;
        plan.check_domains(group)?;
        // The quota counts a file's own bytes, so the code must not multiply them at will.
        let (n, k) = (plan.code.fragments(), plan.code.data_fragments());
        let is_modest = n - k <= FilePlan::parity(group) && n <= MAX_MEMBERS && plan.per_domain > 0;
        ensure(
            is_modest && tfr::Code::reed_solomon(k, n - k).as_ref() == Ok(&plan.code),
            malformed("the file's code"),
        )?;
        self.uploads.insert(id, Arc::new(Upload { owner, plan: plan.clone(), until: deadline(group, plan) }));
        Ok(())
    }

    fn take_upload(&mut self, upload: UploadId, doer: MemberId) -> Result<FilePlan, Objection> {
        let upload = self.uploads.remove(&upload).ok_or(FileObjection::UploadEnded)?;
        ensure(upload.owner == doer, FileObjection::OwnerOnly(upload.owner))?;
        Ok(upload.plan.clone())
    }

    fn unspent(&mut self, upload: UploadId) -> Result<&mut File, FileObjection> {
        self.files.get_mut(&upload).filter(|file| !file.is_spent()).map(Arc::make_mut).ok_or(FileObjection::Unknown)
    }

    fn owned(&mut self, upload: UploadId, doer: MemberId) -> Result<&mut File, FileObjection> {
        let file = self.unspent(upload)?;
        if file.owner == doer { Ok(file) } else { Err(FileObjection::OwnerOnly(file.owner)) }
    }
}

impl File {
    fn change_rules(
        &mut self,
        group: &Group,
        change: &RuleChange,
        keys: &BTreeMap<MemberId, WrappedKey>,
    ) -> Result<(), Objection> {
        change.check(group, self.owner)?;
        ensure(keys.keys().all(|&id| group.member(id).is_some()), malformed("a key for a stranger"))?;
        self.rules = change.applied_to(&self.rules);
        self.keys.extend(keys.clone());
        self.avoided.clear();
        self.grants.retain(|&id, _| id == self.owner || self.rules.admit(id));
        Ok(())
    }
}
