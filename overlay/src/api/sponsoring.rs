//! Letting others in: making tickets, and putting an applicant before the log.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Admission, Feature, Invitation, MemberId, Motion, Objection, Resolution, Rules, SecretKey, Signed};

use crate::consensus::Consensus;
use crate::context::{CommandError, Context};
use crate::foundation::Foundation;
use crate::governance::{Operations, Ordered};
use crate::peers::{Peers, own_card};
use crate::view::View;
use crate::wire::{Joining, Refusal, Reply, Ticket};

/// As long as a stranger waits for an answer.
const MEASURING_TIME: Duration = Duration::from_secs(20);

/// Lets newcomers in.
pub(crate) struct Sponsor {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    operations: Arc<Operations>,
}

impl Sponsor {
    pub(crate) fn new(foundation: &Foundation, operations: &Arc<Operations>) -> Arc<Self> {
        let Foundation { context, view, peers, consensus, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            operations: operations.clone(),
        })
    }

    /// See [`Sidecar::invite`](crate::Sidecar::invite).
    pub(crate) fn invite(&self, valid_for: Duration) -> Result<Ticket, CommandError> {
        let (context, group) = (&self.context, self.view.group());
        if !group.is_present(context.me) {
            return Err(CommandError::NotPresent);
        }
        let (secret, addresses) = (context.host.random_bytes(), own_card(context, group.id(), 0).body.addresses);
        if addresses.is_empty() {
            return Err(CommandError::NoAddress);
        }
        let (key, expires) =
            (SecretKey::from_seed(secret).public(), context.now().wall.max(group.time()).plus(valid_for));
        let invitation = Signed::new(Invitation { group: group.id(), key, expires }, &context.identity);
        if let Some(founder) = group.sole_authority().filter(|_| group.needs_approval(&invitation)) {
            return Err(CommandError::FounderInvites(founder));
        }
        Ok(Ticket { invitation, secret, addresses })
    }

    /// See [`Sidecar::seek_approval`](crate::Sidecar::seek_approval).
    pub(crate) async fn seek_approval(&self, ticket: &Ticket) -> Result<Option<usize>, CommandError> {
        let (group, Invitation { key, expires, .. }) = (self.view.group(), ticket.invitation.body.clone());
        if !group.needs_approval(&ticket.invitation) {
            return Ok(None);
        }
        self.operations.add_order(Resolution::Invite { inviter: ticket.inviter(), key, expires }).await?;
        Ok(Some(group.quorum().agreement()))
    }

    pub(crate) async fn sponsor(&self, from: MemberId, ip: Option<IpAddr>, joining: Joining) -> Result<Reply, Refusal> {
        let Joining { application, pass, card } = joining;
        if application.signer != from || card.signer != from {
            return Err(Refusal::Malformed);
        }
        let group = self.view.group();
        // Level 1 would let it back in, and it could hold the level down again.
        if Ordered::among(&self.peers, &group).to_expel.contains(&from) {
            return Err(Refusal::Because(Objection::Expelled.to_string()));
        }
        let is_stranger = group.has_open_limits(&pass);
        let follows_referrals = Rules::of(application.body.profile.format_level).has(Feature::OpenLimitsForAll);
        let motion = Motion::Admit(Box::new(Signed::new(Admission { application, pass, ip }, &self.context.identity)));
        let needs_duty = || matches!(group.preview(&motion, self.context.now().wall), Err(Objection::NeedsDuty));
        if let Some(duty) =
            self.peers.card_of(group.duty()).filter(|_| is_stranger && follows_referrals && needs_duty())
        {
            return Ok(Reply::AskDuty(Box::new(duty)));
        }
        if is_stranger {
            self.vet(from, &motion).await?;
        }
        let logged = self.consensus.get_logged(|_| motion.clone(), |group| group.is_present(from)).await;
        logged.map_err(|error| Refusal::Because(error.to_string()))?;
        self.peers.take_cards(vec![card]);
        // Nobody else knows yet where the newcomer is. If this fails, the governor tries again.
        self.peers.save_cards().await.ok();
        Ok(Reply::Done(self.view.group().height()))
    }

    /// Whether a stranger's admission may go to the log. The log checks every term but the distance.
    async fn vet(&self, stranger: MemberId, admission: &Motion) -> Result<(), Refusal> {
        let group = self.view.group();
        let objected = |objection: Objection| Refusal::Because(objection.to_string());
        let limit = group.policy().open.ok_or_else(|| objected(Objection::NeedsTicket))?.max_round_trip;
        group.preview(admission, self.context.now().wall).map_err(objected)?;
        match self.context.transport.round_trip(stranger, MEASURING_TIME).await {
            Ok(measured) if measured <= limit => Ok(()),
            Ok(measured) => Err(Refusal::Because(format!(
                "this sidecar is too far: the duty node measured {} ms, and the group allows {} ms",
                measured.as_millis(),
                limit.as_millis()
            ))),
            Err(error) => Err(Refusal::Because(format!("the duty node could not measure this sidecar: {error}"))),
        }
    }
}
