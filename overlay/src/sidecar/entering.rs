//! Founding a group, joining one, and finding the way back after a lost disk.

use std::collections::BTreeSet;
use std::time::Duration;

use grouping::files::{Deed, UploadId};
use grouping::{FORMAT_LEVEL, Genesis, Group, GroupId, LogHeight, MemberId, Motion, Pass, Policy, Signed, Trust};
use tfr::Layout;

use super::membership::Membership;
use crate::context::{CommandError, Direction};
use crate::peers::{apply, not_let_in};
use crate::ports::MAX_REQUEST_TIME;
use crate::runtime::Topic;
use crate::store::Name;
use crate::wire::{Card, GroupRequest, PeerError, Refusal, Reply, Request, Ticket, plain};

/// Before the group's own timing is known: for a first answer, for its log to stand still, and for an admission.
const FIRST_ANSWER: Duration = Duration::from_secs(20);

const LOG_SILENCE: Duration = Duration::from_secs(120);

const ADMISSION: Duration = Duration::from_secs(480);

/// A group's log, as a member has given it.
struct Fetched {
    genesis: Genesis,
    group: Group,
    /// Every file that was ever put, also those removed since.
    files: BTreeSet<UploadId>,
}

impl Fetched {
    /// Fails if `own` describes history or a file that this log never knew.
    fn check_covers(&self, own: &Group) -> Result<(), CommandError> {
        let heights = own.catalog().first_missing_from(self.group.catalog()).map(|it| it.extent.heights);
        let file = own.shelf().files().find(|file| !file.is_spent() && !self.files.contains(&file.upload));
        let lacks = heights.map(|it| format!("the heights {it}")).or(file.map(|it| format!("the file {:.8}", it.id)));
        lacks.map_or(Ok(()), |what| Err(CommandError::PoorerLog(what)))
    }
}

fn file_put_by(motion: &Motion) -> Option<UploadId> {
    let Motion::File(statement) = motion else { return None };
    if let Deed::Put { upload, .. } = statement.body.deed { Some(upload) } else { None }
}

impl Membership {
    /// Fetches and checks a group's whole log. Nothing counts as stored until the genesis is, which is left to the caller.
    async fn fetch_log(&self, peer: MemberId, id: GroupId, trust: Trust, store: bool) -> Result<Fetched, CommandError> {
        let ask = async |request| {
            let request = Request::InGroup { group: id, height: LogHeight(0), request };
            let reply = self.context.ask(peer, &request, MAX_REQUEST_TIME);
            self.context.while_moving(peer, Direction::Download, LOG_SILENCE, || (), reply).await
        };
        let genesis = match ask(GroupRequest::Genesis).await {
            Ok(Reply::Genesis(genesis)) if genesis.id() == id => *genesis,
            other => return Err(not_let_in(peer, other)),
        };
        let (mut group, mut files) = (Group::new(&genesis)?, BTreeSet::new());
        loop {
            let entries = match ask(GroupRequest::Entries { from: group.height().next() }).await {
                Ok(Reply::Entries(entries)) if entries.is_empty() => return Ok(Fetched { genesis, group, files }),
                Ok(Reply::Entries(entries)) => entries,
                other => return Err(not_let_in(peer, other)),
            };
            files.extend(entries.iter().flat_map(|it| &it.entry.motions).filter_map(file_put_by));
            let adopt = move |disk: &crate::store::Store| -> Result<Group, CommandError> {
                entries.iter().try_for_each(|certified| group.adopt(certified, trust))?;
                if store {
                    disk.table.append(&entries, 0, &[])?;
                }
                Ok(group)
            };
            group = self.context.with_store(adopt).await?;
        }
    }

    /// Clears what an interrupted join may have left.
    async fn start_afresh(&self) -> std::io::Result<()> {
        let vote_key = self.context.host.random_bytes();
        self.context.with_store(move |store| store.table.forget_log(vote_key)).await
    }
}

impl Membership {
    /// Founds a group for the node's chain, with this sidecar as its first member and duty node.
    pub(crate) async fn create_group(
        &self,
        format_level: u16,
        layout: Layout,
        policy: Policy,
    ) -> Result<GroupId, CommandError> {
        if !(1..=FORMAT_LEVEL).contains(&format_level) {
            return Err(CommandError::NoSuchLevel(format_level));
        }
        let _entering = self.entering.lock().await;
        self.demand_no_group()?;
        let (context, chain) = (&self.context, self.node_client.look().await?.chain);
        self.start_afresh().await?;
        let genesis = Genesis {
            format_level,
            chain,
            time: context.now().wall,
            policy,
            layout,
            founder: context.me,
            vote_key: context.stored_vote_key()?.public(),
            profile: context.settings.profile.clone(),
        };
        let group = Group::new(&genesis)?;
        self.enter(genesis, group).await
    }

    /// Returns once this sidecar is admitted and has the group's log.
    pub(crate) async fn join(&self, ticket: &Ticket) -> Result<GroupId, CommandError> {
        if ticket.inviter() == self.id() {
            return Err(CommandError::OwnTicket);
        }
        self.context.transport.learn(ticket.inviter(), &ticket.addresses);
        self.join_through(ticket.inviter(), ticket.group(), ticket.pass_for(self.id())).await
    }

    /// The transport must know where `sponsor` is.
    pub(crate) async fn join_through(
        &self,
        sponsor: MemberId,
        id: GroupId,
        pass: Pass,
    ) -> Result<GroupId, CommandError> {
        let (_entering, context) = (self.entering.lock().await, &self.context);
        let session = self.session().ok();
        if let Some(group) = self.group().filter(|group| group.id() != id) {
            return Err(CommandError::InGroup(group.id()));
        }
        let node = self.node_client.look().await?;
        let patience = FIRST_ANSWER + context.transport.dial_allowance(sponsor);
        let description = match context.ask(sponsor, &Request::Describe, patience).await {
            Ok(Reply::Description(description)) if description.group == id => description,
            Ok(Reply::Description(_)) => return Err(not_let_in(sponsor, Err(Refusal::OtherGroup.into()))),
            other => return Err(not_let_in(sponsor, other)),
        };
        if description.chain != node.chain {
            return Err(CommandError::OtherChain { group: plain(&description.chain), node: node.chain });
        }
        let admit = async || match description.present {
            true => Ok(()),
            false => apply(context, sponsor, id, description.said, pass.clone(), ADMISSION).await.map(drop),
        };
        if let Some(session) = session {
            let own = session.view.group();
            let is_apart = description.epoch != own.epoch();
            // While they count us in, their log may still be a beginning of ours, and would lead us back here.
            if !session.peers.is_left_behind(&own) && (description.present || !is_apart) {
                if description.present && own.is_present(self.id()) {
                    if is_apart {
                        return Err(CommandError::StillCountedIn);
                    }
                    // The ticket has brought an address, which is all that a member lacks when everyone has moved.
                    session.peers.exchange_beats(sponsor, FIRST_ANSWER).await;
                    return Ok(id);
                }
                session.operations.update(|pending| pending.leaving = None).await?;
                let height = apply(context, sponsor, id, description.said, pass.clone(), ADMISSION).await?;
                session.view.note_height(sponsor, height);
                return if session.view.wait_to_catch_up(height, ADMISSION).await {
                    Ok(id)
                } else {
                    Err(CommandError::NotLogged)
                };
            }
            // Our own log is given up only for one that is sound and covers it, and once they have let us in. One whom
            // their log has never named may not read it before that. Our new voting key is registered afterwards.
            let is_stranger = description.said == 0;
            if is_stranger {
                admit().await?;
            }
            self.fetch_log(sponsor, id, Trust::Inviter, false).await?.check_covers(&own)?;
            if !is_stranger {
                admit().await?;
            }
            self.end_session().await;
            self.start_afresh().await?;
        } else {
            self.start_afresh().await?;
            admit().await?;
        }
        let Fetched { genesis, group, .. } = self.fetch_log(sponsor, id, Trust::Inviter, true).await?;
        if !group.has_access(self.id()) {
            return Err(not_let_in(sponsor, Err(PeerError::BadReply)));
        }
        self.enter(genesis, group).await?;
        // The log has no addresses, so a restart before they are saved would leave nobody to call.
        let session = self.session()?;
        session.peers.exchange_beats(sponsor, FIRST_ANSWER).await;
        session.peers.save_cards().await.ok();
        Ok(id)
    }

    /// A member shows a card of ours: this identity was in its group, and the data directory has been lost since.
    pub(crate) async fn be_reminded(&self, from: MemberId, card: &Signed<Card>) -> Result<Reply, Refusal> {
        if card.signer != self.id() || !card.is_genuine() {
            return Err(Refusal::Malformed);
        }
        let _entering = self.entering.try_lock().map_err(|_| Refusal::Busy)?;
        if self.group().is_some() {
            return Err(Refusal::Busy);
        }
        let rejoin = async {
            self.start_afresh().await?;
            let Fetched { genesis, group, .. } =
                self.fetch_log(from, card.body.group, Trust::Own(self.id()), true).await?;
            if !group.has_access(self.id()) || !group.has_access(from) {
                return Err(CommandError::NotPresent);
            }
            let height = group.height();
            self.enter(genesis, group).await.map(|_| height)
        };
        let outcome = rejoin.await;
        let warning =
            outcome.as_ref().err().map(|error| format!("This sidecar cannot rejoin its former group: {error}."));
        self.context.telemetry.set_warning(Topic::Rejoin, warning);
        outcome.map(Reply::Done).map_err(|_| Refusal::NoGroup)
    }

    async fn enter(&self, genesis: Genesis, group: Group) -> Result<GroupId, CommandError> {
        let id = group.id();
        self.context.save(Name::Genesis, genesis).await?;
        self.begin_session(group)?;
        self.context.telemetry.set_warning(Topic::Rejoin, None);
        self.context.telemetry.tell(format!("This sidecar is now in the group {:.8}.", id.0));
        Ok(id)
    }
}
