//! The directory of open groups, as one list that every machine can read, and newcomers who find the group in it.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::MemberId;
use overlay::finding::{Discovery, Errand, Found, Scope};
use overlay::{Inbox, TransportError};
use tokio::sync::mpsc;

use super::machine::Machine;
use super::network::{Door, Link, address_of};
use super::world::World;

#[derive(Default)]
pub(super) struct Directory {
    serving: BTreeSet<MemberId>,
    /// Listings outlast those who made them.
    listed: BTreeSet<MemberId>,
}

/// A newcomer with no ticket looks for the group, starting from any member.
pub(super) async fn find_group(world: &World, newcomer: &Machine) {
    let members = world.machines().into_iter().filter(|machine| world.agreed().is_present(machine.id));
    let (Some(finder), Some(start)) = (newcomer.finder(), world.pick(members)) else { return };
    if finder.join_nearest(&[address_of(&start)]).await.is_ok() {
        world.note("newcomers who found the group in the directory", Some(newcomer));
    }
}

#[async_trait]
impl Discovery for Link {
    fn local_id(&self) -> MemberId {
        self.0.machine.id
    }

    async fn meet(&self, address: &str) -> Result<MemberId, TransportError> {
        let machine = self.0.world.machines().into_iter().find(|machine| address_of(machine) == address);
        machine.map(|machine| machine.id).ok_or_else(|| TransportError::Unreachable("no route".to_owned()))
    }

    async fn directory(&self, errand: Errand) -> Found {
        let (mut directory, me) = (self.0.world.directory.lock(), self.local_id());
        let mut found = BTreeSet::new();
        match errand {
            _ if !self.0.is_alive() => {}
            Errand::Serve => _ = directory.serving.insert(me),
            Errand::Withdraw => _ = directory.serving.remove(&me),
            Errand::List => _ = directory.listed.insert(me),
            Errand::Unlist => _ = directory.listed.remove(&me),
            Errand::Listed(0) => found.clone_from(&directory.listed),
            Errand::Neighbours => found.extend(directory.serving.iter().filter(|&&id| id != me)),
            _ => {}
        }
        found.into_iter().map(|id| (id, self.addresses_of(id))).collect()
    }

    fn finding_inbox(&self) -> Inbox {
        let (requests, inbox) = mpsc::channel(1024);
        self.0.finding.set(requests).ok();
        inbox
    }

    async fn request_finding(&self, to: MemberId, bytes: &[u8], timeout: Duration) -> Result<Bytes, TransportError> {
        let (world, to) = (&self.0.world, self.route_to(to)?);
        let delivery = world.deliver(&self.0.machine, &to, Door::Finding, bytes.to_vec().into());
        tokio::time::timeout(timeout, delivery).await.unwrap_or(Err(TransportError::TimedOut))
    }

    fn plausible(&self, addresses: &[String], _: Scope) -> Vec<String> {
        addresses.to_vec()
    }

    fn hear_of(&self, _: MemberId, _: &[String], _: Scope) {}

    fn addresses_of(&self, peer: MemberId) -> Vec<String> {
        self.0.world.machine(peer).map(|machine| address_of(&machine)).into_iter().collect()
    }

    async fn await_direct(&self, _: MemberId, _: Duration) {}

    fn scope_of(&self, _: MemberId) -> Scope {
        Scope::Global
    }
}
