//! Letting others in: making tickets, and putting an applicant before the log.

use std::net::IpAddr;
use std::time::Duration;

use grouping::{Admission, Invitation, MemberId, Motion, Pass, SecretKey, Signed};

use crate::peers::own_card;
use crate::session::Session;
use crate::wire::{Joining, Refusal, Reply};
use crate::{CommandError, Sidecar, Ticket};

impl Sidecar {
    /// A ticket for one newcomer. This sidecar must be online when it is used.
    pub fn invite(&self, valid_for: Duration) -> Result<Ticket, CommandError> {
        let (base, group) = (&self.base, self.session()?.group());
        if !group.is_present(base.me) {
            return Err(CommandError::NotPresent);
        }
        let (secret, addresses) = (base.host.random_bytes(), own_card(base, group.id(), 0).body.addresses);
        if addresses.is_empty() {
            return Err(CommandError::NoAddress);
        }
        let (key, expires) = (SecretKey::from_seed(secret).public(), base.now().wall.max(group.time()).plus(valid_for));
        let invitation = Signed::new(Invitation { group: group.id(), key, expires }, &base.identity);
        Ok(Ticket { invitation, secret, addresses })
    }
}

impl Session {
    pub(crate) async fn sponsor(&self, from: MemberId, ip: Option<IpAddr>, joining: Joining) -> Result<Reply, Refusal> {
        let Joining { application, pass, card } = joining;
        if application.signer != from || card.signer != from {
            return Err(Refusal::Malformed);
        }
        let is_stranger = pass == Pass::Open;
        let motion = Motion::Admit(Box::new(Signed::new(Admission { application, pass, ip }, &self.base.identity)));
        if is_stranger {
            self.vet(from, &motion).await?;
        }
        let logged = self.get_logged(|_| motion.clone(), |group| group.is_present(from)).await;
        logged.map_err(|error| Refusal::Because(error.to_string()))?;
        self.take_cards(vec![card]);
        // Nobody else knows yet where the newcomer is. If this fails, upkeep tries again.
        self.save_cards().await.ok();
        Ok(Reply::Done(self.group().height()))
    }
}
