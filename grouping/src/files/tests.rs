//! Deeds and placement, on groups built in memory.

use std::time::Duration;

use tfr::{PlanRequest, Scheme};

use super::*;
use crate::{Admission, Application, Bearer, Entry, Genesis, Intent, Invitation, Motion, Objection, Pass, Policy};
use crate::{Profile, SecretKey, Signed, Statement};

const KEY: WrappedKey = WrappedKey { encapsulated: [0; 32], ciphertext: [0; 32], tag: [0; 16] };

fn key(no: u8) -> SecretKey {
    SecretKey::from_seed([no; 32])
}

fn id(no: u8) -> MemberId {
    key(no).id()
}

fn profile(domain: &str, bandwidth: u64, capacity: u64) -> Profile {
    Profile { domain: Some(domain.to_owned()), bandwidth, capacity, ..Profile::default() }
}

fn digest(no: u32) -> Digest {
    Digest::of("a stripe", &no)
}

struct World {
    group: Group,
    now: Timestamp,
}

impl World {
    /// Member `no` has the profile at that index.
    fn new(tolerance: u16, policy: Policy, profiles: &[Profile]) -> Self {
        let genesis = Genesis {
            format_level: 1,
            chain: "regtest".to_owned(),
            time: Timestamp(0),
            policy,
            layout: tfr::plan(&PlanRequest::new(Scheme::Rs, profiles.len() as u16, Some(tolerance))).unwrap(),
            founder: id(0),
            vote_key: key(0).public(),
            profile: profiles[0].clone(),
        };
        let mut world = Self { group: Group::new(&genesis).unwrap(), now: Timestamp(0) };
        (1..).zip(&profiles[1..]).for_each(|(no, profile)| world.admit(no, profile.clone()));
        world
    }

    fn in_domains(tolerance: u16, lose_domains: u16, domains: &str) -> Self {
        let profiles: Vec<_> = domains.chars().map(|name| profile(&name.to_string(), 1, 1)).collect();
        Self::new(tolerance, Policy { lose_domains, file_quota: 1000 * STRIPE_LEN, ..Policy::default() }, &profiles)
    }

    fn log(&mut self, motion: Motion) -> Result<(), Objection> {
        self.group.preview(&motion, self.now)?;
        let (height, parent) = (self.group.height().next(), self.group.head());
        self.group.apply(&Entry { height, parent, time: self.now, motions: vec![motion] })
    }

    fn admit(&mut self, no: u8, profile: Profile) {
        let (group, ticket) = (self.group.id(), key(no + 100));
        let invitation = Signed::new(Invitation { group, key: ticket.public(), expires: self.now }, &key(0));
        let pass = Pass::Ticket { invitation: Box::new(invitation), bearer: ticket.sign(&Bearer(id(no))) };
        let application = Signed::new(Application { group, said: 0, vote_key: key(no).public(), profile }, &key(no));
        self.log(Motion::Admit(Box::new(Signed::new(Admission { application, pass, ip: None }, &key(0))))).unwrap();
    }

    fn leave(&mut self, no: u8) {
        let statement = Statement { group: self.group.id(), said: 1, intent: Intent::Leave };
        self.log(Motion::Say(Box::new(Signed::new(statement, &key(no))))).unwrap();
    }

    fn signed(&self, no: u8, deed: Deed) -> Signed<FileStatement> {
        Signed::new(
            FileStatement { group: self.group.id(), done: self.group.shelf().done_by(id(no)).0, deed },
            &key(no),
        )
    }

    fn act(&mut self, no: u8, deed: Deed) -> Result<(), Objection> {
        self.log(Motion::File(Box::new(self.signed(no, deed))))
    }

    fn plan(&self, len: u64, excluded: &[&str]) -> Result<FilePlan, FileObjection> {
        let rooms = self.group.members().map(|(id, _)| (id, u64::MAX)).collect();
        let excluded = excluded.iter().map(ToString::to_string).collect();
        FilePlan::choose(&self.group, len, excluded, &Rules::default(), &rooms, None)
    }

    fn begin(&mut self, plan: &FilePlan) -> Result<UploadId, Objection> {
        let nonce = self.group.head().0;
        self.act(0, Deed::Begin { nonce, plan: plan.clone() }).map(|()| UploadId::new(id(0), nonce))
    }

    /// Member 0 puts a file, placed as `placer` says.
    fn put_by(&mut self, plan: &FilePlan, placer: &Placer, rules: RuleChange) -> UploadId {
        let upload = self.begin(plan).unwrap();
        let placed: Vec<_> = (0..plan.stripes()).map(|no| (digest(no), placer.place(digest(no), &[].into()))).collect();
        let stripes = (0..plan.stripes()).map(digest).collect();
        let contents = Contents { label: Vec::new(), stripes, links: placer.links(&placed) };
        self.act(0, Deed::Put { upload, contents, rules, keys: [(id(0), KEY)].into() }).unwrap();
        assert!(self.places(upload).into_iter().eq(placed.into_iter().map(|(_, holders)| holders)));
        upload
    }

    fn put(&mut self, len: u64, excluded: &[&str], rules: RuleChange) -> UploadId {
        let plan = self.plan(len, excluded).unwrap();
        self.put_by(&plan, &Placer::new(&self.group, &plan, &Rules::default()), rules)
    }

    fn places(&self, upload: UploadId) -> Vec<Vec<MemberId>> {
        let file = self.group.shelf().file(upload).unwrap();
        let placer = Placer::of(&self.group, file);
        (0..file.plan.stripes()).map(|stripe| placer.holders(file, stripe)).collect()
    }

    fn has(&self, upload: UploadId) -> bool {
        self.group.shelf().file(upload).is_some()
    }
}

#[test]
fn slots_follow_bandwidth_across_domains_and_capacity_within_them() {
    let profiles = [profile("a", 100, 1), profile("a", 1, 3), profile("b", 300, 7), profile("c", 600, u64::MAX)];
    let slots = slots::Slots::new(&World::new(1, Policy::default(), &profiles).group);
    let homes: Vec<_> = (0..20_000).map(|no| slots.ranking(slots::Slot::of(digest(no), 0))[0].id).collect();
    for (no, expected) in (0..).zip([0.025, 0.075, 0.3, 0.6]) {
        let member = id(no);
        let part = homes.iter().filter(|&&home| home == member).count() as f64 / homes.len() as f64;
        assert!((part / expected - 1.0).abs() < 0.15, "member {no} has {part}");
    }
}

#[test]
fn the_code_has_the_groups_margin_and_covers_a_domain_when_asked_or_when_cheap() {
    for (tolerance, lose_domains, domains, expected) in [
        (1, 0, "aaaa", Some((3, 2, false))),
        (2, 0, "aaabbcc", Some((6, 4, true))),
        (2, 0, "aaaaaab", Some((6, 4, false))),
        (2, 1, "aaaaaab", Some((3, 1, true))),
        (3, 1, "aaabbbcccddd", Some((9, 6, true))),
        (1, 1, "aaaa", None),
    ] {
        let plan = World::in_domains(tolerance, lose_domains, domains).plan(1, &[]).ok();
        let shape = plan.map(|it| (it.code.fragments(), it.code.data_fragments(), it.per_domain <= tolerance));
        assert_eq!(shape, expected, "{domains}");
    }
}

#[test]
fn no_member_or_domain_gets_too_much_however_the_slots_lean() {
    let profiles: Vec<_> = (0..10u8).map(|no| profile(["a", "b", "c", "d"][usize::from(no % 4)], 1 << no, 9)).collect();
    let mut world = World::new(2, Policy::default(), &profiles);
    let upload = world.put(200 * STRIPE_LEN, &["b"], RuleChange::default());
    for holders in world.places(upload) {
        let in_domain = |domain| (0..10).filter(|no| no % 4 == domain && holders.contains(&id(*no))).count();
        assert_eq!([0, 1, 2, 3].map(in_domain), [2, 0, 2, 2]);
    }
    assert_eq!(world.plan(1, &["e"]), Err(FileObjection::UnknownDomain("e".to_owned())));
}

#[test]
fn links_keep_fragments_off_a_member_that_was_away() {
    let mut world = World::in_domains(1, 0, "aaaaa");
    let plan = world.plan(50 * STRIPE_LEN, &[]).unwrap();
    let mut placer = Placer::new(&world.group, &plan, &Rules::default());
    placer.retain(|member| member != id(4));
    let upload = world.put_by(&plan, &placer, RuleChange::default());
    assert!(!world.places(upload).concat().contains(&id(4)));
}

#[test]
fn few_fragments_move_when_members_come_and_go() {
    let mut world = World::in_domains(2, 0, "aaaaaaaaaaaa");
    let upload = world.put(300 * STRIPE_LEN, &[], RuleChange::default());
    let mut before = world.places(upload).concat();
    for no in [12, 5] {
        if no == 12 {
            world.admit(no, profile("a", 1, 1))
        } else {
            world.leave(no)
        }
        let (after, member) = (world.places(upload).concat(), id(no));
        let own = before.iter().chain(&after).filter(|&&holder| holder == member).count();
        let moved = before.iter().zip(&after).filter(|(was, is)| was != is).count();
        assert!(own > after.len() / 25 && moved < own * 3 / 2, "{moved} moved for {own}");
        before = after;
    }
    assert!(!before.contains(&id(5)));
    world.act(1, Deed::Avoid { upload, member: id(6) }).unwrap();
    assert!(!world.places(upload).concat().contains(&id(6)));
}

#[test]
fn avoided_members_are_passed_over_until_the_rules_change_but_nobody_gets_more_than_the_parity() {
    let mut world = World::in_domains(2, 0, "aaaaaa");
    let upload = world.put(4 * STRIPE_LEN, &[], RuleChange::default());
    let before = world.places(upload);
    world.act(1, Deed::Avoid { upload, member: id(2) }).unwrap();
    assert!(world.places(upload).iter().all(|holders| holders.len() == 6 && !holders.contains(&id(2))));
    [0, 3, 4, 5].into_iter().for_each(|no| world.act(1, Deed::Avoid { upload, member: id(no) }).unwrap());
    assert!(world.places(upload).iter().all(|holders| holders.iter().filter(|&&it| it == id(1)).count() == 2));
    world.act(0, Deed::Rule { upload, change: RuleChange::default(), keys: [].into() }).unwrap();
    assert_eq!(world.places(upload), before);
}

#[test]
fn a_file_with_counted_reads_is_left_to_its_readers_once_its_owner_has_gone() {
    let mut world = World::in_domains(1, 0, "aaaa");
    let upload = world.put(9, &[], RuleChange { tokens: Some(2), ..RuleChange::default() });
    let avoid = Deed::Avoid { upload, member: id(2) };
    assert!(world.act(1, avoid.clone()).is_err());
    let ready = Statement { group: world.group.id(), said: 1, intent: Intent::Ready };
    world.log(Motion::Say(Box::new(Signed::new(ready, &key(1))))).unwrap();
    let leave =
        Statement { group: world.group.id(), said: world.group.member(id(0)).unwrap().said, intent: Intent::Leave };
    world.log(Motion::Say(Box::new(Signed::new(leave, &key(0))))).unwrap();
    assert_eq!(world.act(1, avoid), Ok(()));
}

#[test]
fn the_last_token_goes_to_one_reader_and_the_file_outlasts_its_read() {
    let mut world = World::in_domains(1, 0, "aaaa");
    let upload = world.put(1, &[], RuleChange { tokens: Some(2), ..RuleChange::default() });
    let first = Motion::File(Box::new(world.signed(1, Deed::Read(upload))));
    world.log(first.clone()).unwrap();
    world.act(1, Deed::EndRead(upload)).unwrap();
    assert_eq!(world.log(first), Err(Objection::Stale));
    world.act(2, Deed::Read(upload)).unwrap();
    assert_eq!(world.act(3, Deed::Read(upload)), Err(FileObjection::Unknown.into()));
    assert!(world.has(upload));
    world.act(2, Deed::EndRead(upload)).unwrap();
    assert!(!world.has(upload));
}

#[test]
fn uploads_and_reads_that_never_end_expire() {
    let mut world = World::in_domains(1, 0, "aaaa");
    let upload = world.put(1, &[], RuleChange { tokens: Some(5), ..RuleChange::default() });
    world.act(1, Deed::Read(upload)).unwrap();
    world.act(0, Deed::Remove(upload)).unwrap();
    world.begin(&world.plan(10, &[]).unwrap()).unwrap();
    assert_eq!((world.act(2, Deed::Expire), world.group.shelf().used_by(id(0))), (Err(Objection::Stale), 11));
    world.now = world.now.plus(Duration::from_secs(3601));
    world.act(2, Deed::Expire).unwrap();
    assert_eq!((world.has(upload), world.group.shelf().used_by(id(0))), (false, 0));
}

#[test]
fn only_the_owner_changes_a_file_and_denial_wins() {
    let mut world = World::in_domains(1, 0, "aaaaa");
    let rules = RuleChange { allow: [id(1), id(2)].into(), tokens: Some(9), ..RuleChange::default() };
    let upload = world.put(1, &[], rules);
    let deny = |no| Deed::Rule {
        upload,
        change: RuleChange { deny: [id(no)].into(), ..RuleChange::default() },
        keys: [].into(),
    };
    for deed in [deny(2), Deed::Remove(upload)] {
        assert_eq!(world.act(1, deed), Err(FileObjection::OwnerOnly(id(0)).into()));
    }
    let forged = Signed { signer: id(0), ..world.signed(1, Deed::Remove(upload)) };
    assert_eq!(world.log(Motion::File(Box::new(forged))), Err(Objection::Forged));
    assert_eq!(world.act(0, deny(0)), Err(FileObjection::Contradiction(id(0)).into()));
    assert_eq!(world.act(0, deny(77)), Err(FileObjection::UnknownMember(id(77)).into()));
    assert_eq!(world.act(0, Deed::Share { upload, keys: [(id(3), KEY)].into() }), Err(Objection::Stale));

    world.act(2, Deed::Read(upload)).unwrap();
    world.act(0, deny(2)).unwrap();
    for no in [2, 3] {
        assert_eq!(world.act(no, Deed::Read(upload)), Err(FileObjection::Denied.into()));
    }
    let (group, file) = (&world.group, world.group.shelf().file(upload).unwrap());
    assert!(file.grants.is_empty() && !world.places(upload).concat().contains(&id(2)));
    let rights = [0, 1, 2, 3].map(|no| (file.is_open_to(group, id(no)), file.is_opaque_to(group, id(no))));
    assert_eq!(rights, [(true, false), (false, false), (false, false), (false, true)]);
}

#[test]
fn the_quota_counts_uploads_and_no_code_gets_round_it() {
    let mut world = World::in_domains(1, 0, "aaaa");
    let (plan, quota) = (world.plan(600 * STRIPE_LEN, &[]).unwrap(), 1000 * STRIPE_LEN);
    let upload = world.begin(&plan).unwrap();
    let over = FileObjection::OverQuota { len: plan.len, left: quota - plan.len, quota };
    assert_eq!(world.begin(&plan), Err(over.into()));
    assert_eq!(world.act(1, Deed::Abandon(upload)), Err(FileObjection::OwnerOnly(id(0)).into()));
    world.act(0, Deed::Abandon(upload)).unwrap();
    let copies = FilePlan { code: Code::reed_solomon(1, 3).unwrap(), ..plan.clone() };
    assert!(matches!(world.begin(&copies), Err(Objection::Malformed(_))));
    assert_eq!(world.begin(&FilePlan { len: u64::MAX, ..plan.clone() }), Err(FileObjection::TooLong(u64::MAX).into()));
    world.begin(&plan).unwrap();
}
