//! Who may come in.

use std::net::IpAddr;

use super::fold::ensure;
use super::{Group, Objection, Scrutiny};
use crate::{
    Admission, Bearer, LogHeight, Member, MemberId, Pass, Profile, PublicKey, Signed, Standing, Timestamp, subnet,
};

impl Group {
    pub(super) fn admit(&mut self, admission: &Signed<Admission>, scrutiny: Scrutiny) -> Result<(), Objection> {
        let Admission { application, pass, ip } = &admission.body;
        let id = application.signer;
        ensure(application.body.group == self.id, Objection::OtherGroup)?;
        ensure(self.is_present(admission.signer), Objection::NotAMember)?;
        ensure(!self.is_present(id), Objection::AlreadyMember)?;
        ensure(application.body.said == self.member(id).map_or(0, |member| member.said), Objection::Stale)?;
        self.check_profile(&application.body.profile)?;
        self.check_lists(id, *ip)?;
        self.check_pass(admission, scrutiny)?;
        scrutiny.genuine(admission)?;
        scrutiny.genuine(application)?;

        match pass {
            Pass::Ticket { invitation, .. } => {
                self.spent_tickets.insert(invitation.body.key, invitation.body.expires);
            }
            Pass::Open => self.last_open_admission = Some(self.time),
            Pass::Return => {}
        }
        self.enrol(id, application.body.vote_key, &application.body.profile, *ip, self.height.next());
        Ok(())
    }

    fn check_lists(&self, id: MemberId, ip: Option<IpAddr>) -> Result<(), Objection> {
        let banned = self.blacklist(self.time).any(|(banned, _)| banned == id)
            || ip.is_some_and(|ip| !self.has_access(id) && self.banned_ips(self.time).contains(&ip));
        ensure(!banned, Objection::Blacklisted)?;
        let present = self.members.values().filter(|member| member.standing.is_present()).count();
        ensure(present < self.policy.max_members.into(), Objection::Full)?;
        let wait = self.member(id).map(|member| member.limited_until.since(self.time)).unwrap_or_default();
        ensure(wait.is_zero() || self.current_shape().vacancies().next().is_some(), Objection::Limited(wait))
    }

    fn check_pass(&self, admission: &Signed<Admission>, scrutiny: Scrutiny) -> Result<(), Objection> {
        let id = admission.body.application.signer;
        match &admission.body.pass {
            Pass::Ticket { invitation, bearer } => {
                ensure(invitation.body.group == self.id, Objection::OtherGroup)?;
                ensure(self.is_present(invitation.signer), Objection::InviterGone)?;
                ensure(invitation.body.expires >= self.time, Objection::TicketExpired)?;
                ensure(!self.spent_tickets.contains_key(&invitation.body.key), Objection::TicketUsed)?;
                scrutiny.genuine(invitation)?;
                scrutiny.demand(|| invitation.body.key.signed(&Bearer(id), bearer), Objection::Forged)
            }
            Pass::Return => {
                let standing = self.member(id).map(|member| member.standing);
                ensure(matches!(standing, Some(Standing::Evicted | Standing::Banned { .. })), Objection::NeedsTicket)
            }
            Pass::Open => {
                let open = self.policy.open.ok_or(Objection::NeedsTicket)?;
                ensure(admission.signer == self.duty, Objection::Stale)?;
                let net = admission.body.ip.map(subnet).ok_or(Objection::SubnetTaken)?;
                let present = self.members.values().filter(|member| member.standing.is_present());
                let neighbours = present.filter(|member| member.ip.map(subnet) == Some(net)).count();
                ensure(neighbours < open.per_subnet.into(), Objection::SubnetTaken)?;
                let next = self.last_open_admission.map_or(Timestamp(0), |last| last.plus(open.admit_every));
                ensure(next <= self.time, Objection::TooSoon(next.since(self.time)))
            }
        }
    }

    pub(super) fn enrol(&mut self, id: MemberId, key: PublicKey, profile: &Profile, ip: Option<IpAddr>, at: LogHeight) {
        let member = self.members.entry(id).or_insert_with(|| Member {
            standing: Standing::Present,
            votes: false,
            vote_key: key,
            profile: Profile::default(),
            ip,
            admitted: at,
            tenure_from: at,
            said: 0,
            evictions: 0,
            limited_until: Timestamp(0),
            former_vote_keys: Vec::new(),
            former_seat: None,
        });
        member.set_vote_key(key);
        member.standing = Standing::Present;
        member.profile = profile.clone();
        member.ip = ip;
        member.admitted = at;
        member.tenure_from = at;
        member.said += 1;
        self.seat(id);
    }
}
