//! A running, pruned group that a fuzzer can feed: requests, replies, log entries and stored bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use grouping::{Certified, Group, Trust};
use overlay::{Archive as _, Incoming};
use tfr::{Height, RecordKind, Variant};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::chain::{Branch, NodeState};
use super::disk::DiskState;
use super::machine::Machine;
use super::storm;
use super::world::{HEARTBEAT, World};
use super::{Promise, healing};

const MEMBERS: usize = 5;

/// The messages of a run, as examples for a fuzzer to start from.
#[derive(Clone, Default)]
pub struct Traffic {
    pub requests: Vec<Bytes>,
    pub replies: Vec<Bytes>,
}

/// Each method panics if a sidecar does, or if it serves wrong bytes.
pub struct Patient {
    runtime: Runtime,
    world: Arc<World>,
    pub traffic: Traffic,
    /// One member's disk, as it was before any fuzzing.
    disk: DiskState,
}

impl Default for Patient {
    /// Always the same group, so that examples from one run fit the next.
    fn default() -> Self {
        let runtime = super::runtime();
        let world = runtime.block_on(async {
            let world = World::new(3, None);
            *world.traffic.lock() = Some(Traffic::default());
            storm::found(&world, MEMBERS).await;
            healing::heal(&world).await;
            world
        });
        let (traffic, disk) =
            (world.traffic.lock().take().unwrap_or_default(), world.machines()[1].disk.lock().clone());
        // Only the member that the fuzzer speaks for may be banned.
        *world.machines()[0].cheat.lock() = Some(super::cheats::Cheat::Shirks);
        Self { runtime, world, traffic, disk }
    }
}

impl Patient {
    /// `bytes` as a request from the founder to another member.
    pub fn request(&self, bytes: &[u8]) {
        let ((reply, answer), machines) = (tokio::sync::oneshot::channel(), self.world.machines());
        let incoming = Incoming { from: machines[0].id, ip: None, bytes: bytes.to_vec().into(), reply };
        self.runtime.block_on(async {
            machines[1].inbox().expect("it runs").send(incoming).await.expect("it runs");
            timeout(Duration::from_millis(10), answer).await.ok();
        });
        assert_eq!(self.world.first_broken(), None);
    }

    /// `bytes` as every reply of the founder's, while another member reads a block and goes about its work.
    pub fn reply(&self, bytes: &[u8]) {
        let (world, height) = (&self.world, self.world.within(0..24));
        *world.forced_reply.lock() = Some(bytes.to_vec().into());
        let (reader, block) = (world.machines()[1].sidecar().expect("it runs"), world.chain.lock().0[height].clone());
        self.runtime.block_on(async {
            let read = reader.read(RecordKind::Block, Height(height as u32), block.hash).await;
            assert_eq!(read, Ok(block.record(RecordKind::Block)));
            sleep(HEARTBEAT / 10).await;
        });
        assert_eq!(world.first_broken(), None);
    }

    /// The stored entries, without their version byte.
    pub fn entries(&self) -> impl Iterator<Item = Vec<u8>> {
        self.disk.table.iter().filter(|(key, _)| key[0] == b'e').map(|(_, value)| value[1..].to_vec())
    }

    /// `bytes` as an entry of the log: from a peer, and then as if the voters had certified it.
    pub fn entry(&self, bytes: &[u8]) {
        let Ok(mut certified) = postcard::from_bytes::<Certified>(bytes) else { return };
        let Some(before) = self.world.ledger.lock().group_before(certified.entry.height) else { return };
        Group::clone(&before).adopt(&certified, Trust::Inviter).ok();
        certified.entry.motions.iter().for_each(|motion| drop(before.preview(motion, certified.entry.time)));
        certified.entry.parent = before.head();
        let mut after = Group::clone(&before);
        if after.apply(&certified.entry).is_ok() {
            assert!(after.voters().count() > 0, "an entry left the group without voters");
            std::hint::black_box(after.current_shape().full_margin(Variant(0)));
        }
    }

    /// Each record and file on a member's disk, after a byte that says which it is.
    pub fn stored_items(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..=u8::MAX)
            .zip(self.disk.clone().contents().map(std::mem::take).collect::<Vec<_>>())
            .map(|(which, bytes)| [&[which][..], &bytes].concat())
    }

    /// Starts a sidecar, alone, on a disk where one record or file has been replaced.
    pub fn stored(&self, bytes: &[u8]) {
        let (Some((&which, bytes)), mut disk) = (bytes.split_first(), self.disk.clone()) else { return };
        let Some(item) = disk.contents().nth(which.into()) else { return };
        *item = bytes.to_vec();
        let original = &self.world.machines()[1];
        let world = self.runtime.block_on(async {
            let world = World::new(0, None);
            *world.chain.lock() = Branch(self.world.chain.lock().0.clone());
            let machine = Machine::assemble(&world, original.identity.clone(), NodeState::default());
            *machine.disk.lock() = disk;
            machine.start(&world);
            if let Some(sidecar) = machine.sidecar() {
                sleep(HEARTBEAT / 2).await;
                timeout(HEARTBEAT, sidecar.verify(false)).await.ok();
                std::hint::black_box(sidecar.status());
            }
            world.finish(1)
        });
        // Refusing to start is a proper answer to a damaged log.
        assert!(
            world.broken.is_none_or(|(promise, why)| promise == Promise::KeepsRunning && why.contains("cannot start"))
        );
    }
}
