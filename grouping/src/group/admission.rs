//! Who may come in.

use std::net::IpAddr;

use super::fold::ensure;
use super::{Group, Objection, Scrutiny};
use crate::allowance::Allowance;
use crate::{
    Admission, Bearer, Feature, Invitation, Invites, LogHeight, Member, MemberId, Pass, Profile, PublicKey, Signed,
    Standing, Timestamp, subnet,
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
        let is_limited = self.has_open_limits(pass);
        // An address once seen stands, or coming back through a relay would free its subnet.
        let known_ip = self.member(id).and_then(|it| it.ip).filter(|_| is_limited && *pass == Pass::Return);
        let ip = ip.or(known_ip);
        if is_limited {
            self.check_open_limits(admission, ip)?;
        }
        scrutiny.genuine(admission)?;
        scrutiny.genuine(application)?;

        if is_limited {
            self.last_open_admission = Some(self.time);
        }
        self.enrol(id, application.body.vote_key, &application.body.profile, ip, self.height.next());
        if let Pass::Ticket { invitation, .. } = pass {
            self.spent_tickets.insert(invitation.body.key, invitation.body.expires);
            let is_approved = self.is_approved(&invitation.body);
            self.member_mut(id)?.invited_by = Some(invitation.signer).filter(|_| !is_approved);
        }
        Ok(())
    }

    fn check_lists(&self, id: MemberId, ip: Option<IpAddr>) -> Result<(), Objection> {
        ensure(self.expulsion(id).is_none(), Objection::Expelled)?;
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
        let is_left_out = self.member(id).is_some_and(|member| member.is_left_out);
        match &admission.body.pass {
            Pass::Ticket { invitation, bearer } => {
                ensure(invitation.body.group == self.id, Objection::OtherGroup)?;
                ensure(self.is_present(invitation.signer), Objection::InviterGone)?;
                ensure(invitation.body.expires >= self.time, Objection::TicketExpired)?;
                ensure(!self.spent_tickets.contains_key(&invitation.body.key), Objection::TicketUsed)?;
                ensure(!self.needs_approval(invitation), Objection::UnapprovedTicket)?;
                scrutiny.genuine(invitation)?;
                scrutiny.demand(|| invitation.body.key.signed(&Bearer(id), bearer), Objection::Forged)
            }
            _ if is_left_out => Err(Objection::LeftOut),
            Pass::Return => {
                let standing = self.member(id).map(|member| member.standing);
                ensure(matches!(standing, Some(Standing::Evicted | Standing::Banned { .. })), Objection::NeedsTicket)
            }
            Pass::Open => ensure(self.policy.open.is_some(), Objection::NeedsTicket),
        }
    }

    /// Whether this ticket admits nobody until the authority has approved it.
    pub fn needs_approval(&self, invitation: &Signed<Invitation>) -> bool {
        self.invites == Invites::Authority
            && self.sole_authority() != Some(invitation.signer)
            && !self.is_approved(&invitation.body)
    }

    /// A ticket counts as spent only until it expires, so the same key with an earlier date would admit again and again.
    fn is_approved(&self, invitation: &Invitation) -> bool {
        self.approved_tickets.get(&invitation.key) == Some(&invitation.expires)
    }

    /// Whether an applicant with this pass must meet the terms for strangers. The founder's tickets need not while it
    /// first fills the seats.
    pub fn has_open_limits(&self, pass: &Pass) -> bool {
        let is_limited = match pass {
            Pass::Open => true,
            Pass::Ticket { invitation, .. } if invitation.signer == self.founder && !self.archiving => false,
            Pass::Ticket { .. } | Pass::Return => self.rules().has(Feature::OpenLimitsForAll),
        };
        is_limited && self.policy.open.is_some()
    }

    /// The address is the sponsor's word, so only the duty node may be the sponsor.
    fn check_open_limits(&self, admission: &Signed<Admission>, ip: Option<IpAddr>) -> Result<(), Objection> {
        let open = self.policy.open.ok_or(Objection::NeedsTicket)?;
        ensure(admission.signer == self.duty, Objection::NeedsDuty)?;
        if ip.is_none() {
            self.demand(Feature::OnionMembers)?;
        }
        // Nobody has admitted the founder, so its lack of an address says nothing.
        let is_neighbour = |&(id, member): &(MemberId, &Member)| {
            member.ip.map(subnet) == ip.map(subnet) && (ip.is_some() || id != self.founder)
        };
        let neighbours = self.members().filter(|(_, member)| member.standing.is_present()).filter(is_neighbour).count();
        ensure(neighbours < open.per_subnet.into(), Objection::SubnetTaken)?;
        let next = self.last_open_admission.map_or(Timestamp(0), |last| last.plus(open.admit_every));
        ensure(next <= self.time, Objection::TooSoon(next.since(self.time)))
    }

    pub(super) fn set_invites(&mut self, revision: u32, invites: Invites) -> Result<(), Objection> {
        self.demand(Feature::Invites)?;
        ensure(revision == self.invites_revision, Objection::Stale)?;
        self.invites = invites;
        self.invites_revision += 1;
        Ok(())
    }

    pub(super) fn approve_ticket(
        &mut self,
        inviter: MemberId,
        key: PublicKey,
        expires: Timestamp,
    ) -> Result<(), Objection> {
        self.demand(Feature::Invites)?;
        let is_unused = !self.approved_tickets.contains_key(&key) && !self.spent_tickets.contains_key(&key);
        ensure(is_unused && expires >= self.time && self.is_present(inviter), Objection::Stale)?;
        self.approved_tickets.insert(key, expires);
        Ok(())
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
            invited_by: None,
            is_left_out: false,
            expulsion: None,
            statements: Allowance::default(),
            deeds: Allowance::default(),
            former_vote_keys: Vec::new(),
            former_seat: None,
        });
        member.set_vote_key(key);
        member.standing = Standing::Present;
        member.is_left_out = false;
        member.profile = profile.clone();
        member.ip = ip;
        member.admitted = at;
        member.tenure_from = at;
        member.said += 1;
        self.seat(id);
    }
}
