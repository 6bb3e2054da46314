//! A network that delays, drops, repeats and splits.

use std::collections::BTreeSet;
use std::future::pending;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::MemberId;
use overlay::{Access, Incoming, Lane, Transport, TransportError};
use tokio::sync::oneshot;

use super::machine::{Machine, Process};
use super::ruses;
use super::world::World;

/// How the answer to a heartbeat begins. Decoding every reply would slow the simulator down.
const BEAT_REPLY: [u8; 2] = [overlay::wire::VERSION, 15];

#[derive(Clone, Default)]
pub(super) struct Weather {
    pub(super) extra_delay_ms: usize,
    /// In percent.
    pub(super) loss: usize,
    pub(super) repeats: usize,
    /// The machines on the far side of a partition.
    pub(super) cut_off: BTreeSet<usize>,
}

/// Which of a machine's inboxes a request is for.
#[derive(Clone, Copy)]
pub(super) enum Door {
    Sidecar,
    /// The same, for what must share an uplink.
    Bulk,
    Finding,
}

pub(super) fn address_of(machine: &Machine) -> String {
    format!("/memory/{}", machine.index)
}

impl World {
    /// Each host has a subnet of its own, as an open group asks.
    fn ip_of(&self, machine: &Machine) -> IpAddr {
        let host = self.ledger.lock().hosts.get(&machine.index).copied().unwrap_or(machine.index);
        Ipv4Addr::new(10, (host >> 8) as u8, host as u8, 1).into()
    }

    /// Takes a message's time, and says whether it arrives.
    async fn carry(&self, from: &Machine, to: &Machine, len: usize) -> bool {
        let (longest, loss, is_cut) = {
            let weather = self.weather.lock();
            let is_cut = weather.cut_off.contains(&from.index) != weather.cut_off.contains(&to.index);
            (50 + weather.extra_delay_ms, weather.loss, is_cut)
        };
        let is_lost = is_cut || self.percent(loss);
        tokio::time::sleep(Duration::from_millis(self.within(1..longest) as u64)).await;
        self.count(if is_lost { "messages lost" } else { "messages" });
        self.add_to_trace(from.index, to.index, len);
        if !is_lost {
            self.sightings.lock().spoke.insert((from.id, to.id), self.now());
        }
        !is_lost
    }

    pub(super) async fn deliver(
        &self,
        from: &Machine,
        to: &Machine,
        door: Door,
        bytes: Bytes,
    ) -> Result<Bytes, TransportError> {
        let is_bulk = matches!(door, Door::Bulk);
        if is_bulk {
            self.upload_request(from, to, &bytes).await;
        }
        if !self.carry(from, to, bytes.len()).await {
            return pending().await;
        }
        if let Some(answer) = ruses::intercept(self, to, &bytes).await {
            return Ok(answer);
        }
        let refused = || TransportError::Unreachable("connection refused".to_owned());
        let (reply, answer) = oneshot::channel();
        let incoming =
            Incoming { from: from.id, ip: Some(self.ip_of(from)), bytes: self.on_arrival(to, &bytes), reply };
        let inbox = match door {
            Door::Sidecar | Door::Bulk => to.inbox(),
            Door::Finding => to.finding_inbox(),
        };
        inbox.ok_or_else(refused)?.try_send(incoming).map_err(|_| refused())?;
        let answer = answer.await.map_err(|_| refused())?;
        if let Some(traffic) = &mut *self.traffic.lock() {
            traffic.requests.push(bytes.clone());
            traffic.replies.push(answer.clone());
        }
        let answer = self.forced_reply.lock().clone().filter(|_| to.index == 0).unwrap_or(answer);
        let Some(answer) = self.on_reply(to, from, &bytes, answer) else { return pending().await };
        let is_proof = std::mem::take(&mut self.ledger.lock().is_proof_in_reply);
        let answer = ruses::ruse_in_reply(self, to, answer);
        if is_bulk {
            self.upload_reply(to, from, &bytes, &answer).await;
        }
        if !self.carry(to, from, answer.len()).await {
            return pending().await;
        }
        self.ledger.lock().witnesses.extend(is_proof.then_some((to.id, from.id)));
        Ok(answer)
    }

    /// The far ends of a dead process's connections see them close, unless a partition is in the way.
    pub(super) fn close_connections(&self, dead: &Machine) {
        self.sightings.lock().hung_up.retain(|&(_, listener), _| listener != dead.id);
        let cut_off = self.weather.lock().cut_off.clone();
        let is_linked = |it: &Machine| it.id != dead.id && cut_off.contains(&it.index) == cut_off.contains(&dead.index);
        for other in self.machines().iter().filter(|it| is_linked(it)) {
            if other.tell_of_hang_up(dead.id) {
                self.sightings.lock().hung_up.insert((dead.id, other.id), self.now());
            }
        }
    }
}

pub(super) struct Link(pub(super) Arc<Process>);

impl Link {
    pub(super) fn route_to(&self, peer: MemberId) -> Result<Arc<Machine>, TransportError> {
        let machine = self.0.world.machine(peer).filter(|_| self.0.is_alive());
        machine.ok_or_else(|| TransportError::Unreachable("no route".to_owned()))
    }
}

#[async_trait]
impl Transport for Link {
    async fn request(
        &self,
        to: MemberId,
        lane: Lane,
        bytes: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, TransportError> {
        let (world, from) = (&self.0.world, &self.0.machine);
        let to = self.route_to(to)?;
        let mut versions = world.on_request(from, &to, ruses::ruse_in_request(world, from, bytes)).into_iter();
        let Some(bytes) = versions.next() else { return Err(TransportError::TimedOut) };
        let repeats = world.weather.lock().repeats;
        for extra in versions.chain(world.percent(repeats).then(|| bytes.clone())) {
            let (world, from, to) = (world.clone(), from.clone(), to.clone());
            world.count("messages repeated");
            tokio::spawn(async move {
                tokio::time::timeout(timeout, world.deliver(&from, &to, Door::Sidecar, extra)).await.is_ok()
            });
        }
        let door = if lane == Lane::Bulk { Door::Bulk } else { Door::Sidecar };
        let reply = tokio::time::timeout(timeout, world.deliver(from, &to, door, bytes)).await;
        let reply = reply.unwrap_or(Err(TransportError::TimedOut))?;
        if reply.starts_with(&BEAT_REPLY) {
            world.sightings.lock().gave_receipt.insert((to.id, from.id), world.now());
        }
        Ok(reply)
    }

    async fn hang_up(&self) -> MemberId {
        self.0.next_hang_up().await
    }

    fn bulk_progress(&self, peer: MemberId) -> Option<u64> {
        let peer = self.0.world.machine(peer)?;
        Some(self.0.world.uplinks.lock().progress(peer.index, self.0.machine.index, true))
    }

    fn upload_progress(&self, peer: MemberId) -> Option<u64> {
        let peer = self.0.world.machine(peer)?;
        Some(self.0.world.uplinks.lock().progress(self.0.machine.index, peer.index, false))
    }

    fn learn(&self, _: MemberId, _: &[String]) {}

    fn set_access(&self, _: Access) {}

    fn addresses(&self) -> Vec<String> {
        vec![address_of(&self.0.machine)]
    }

    fn reached(&self) -> String {
        "in memory".to_owned()
    }
}
