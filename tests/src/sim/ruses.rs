//! Cheats against sealing that leave no evidence, and members that know only the older requests for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use grouping::{Message, Motion};
use overlay::wire::{self, Beat, GroupRequest, Refusal, Reply, Request, SealRequest};
use tfr::Height;

use super::machine::Machine;
use super::openings::LOST_BLOCKS;
use super::world::World;

/// Short of any timeout.
const STALLING: Duration = Duration::from_secs(15);

/// What one machine does for a while.
#[derive(Clone)]
pub(super) enum Ruse {
    /// Claims blocks that nobody has, each time from another height, and then says that it has too few.
    VariesClaims,
    /// As the duty node, keeps a copy of each seal. Those that it `withholds` never reach the others.
    Hoards { withholds: bool, seals: Vec<Arc<Motion>> },
}

fn seals_in(message: &Message) -> Vec<Arc<Motion>> {
    let motions = match message {
        Message::Motion(motion) => std::slice::from_ref(&**motion),
        Message::Proposal(_, entry) => &entry.motions,
        _ => &[],
    };
    motions.iter().filter(|motion| matches!(motion, Motion::Seal(_))).cloned().map(Arc::new).collect()
}

fn is_varying_claims(world: &World, machine: &Machine) -> bool {
    matches!(&*world.ruse.lock(), Some((index, Ruse::VariesClaims)) if *index == machine.index)
}

fn vary_claim(world: &World, beat: &mut Beat) {
    let first_block = Height(world.within(0..LOST_BLOCKS as usize) as u32);
    beat.node.iter_mut().for_each(|node| node.first_block = first_block);
}

/// What really goes out.
pub(super) fn ruse_in_request(world: &World, from: &Machine, bytes: Bytes) -> Bytes {
    let is_cheat = world.ruse.lock().as_ref().is_some_and(|(index, _)| *index == from.index);
    let Some(Request::InGroup { group, height, mut request }) = is_cheat.then(|| wire::decode(&bytes)).flatten() else {
        return bytes;
    };
    match (&mut *world.ruse.lock(), &mut request) {
        (Some((_, Ruse::VariesClaims)), GroupRequest::BeatWith(beat, _)) => vary_claim(world, beat),
        (Some((_, Ruse::Hoards { withholds, seals })), GroupRequest::Log(messages)) => {
            for seal in messages.iter().flat_map(|message| seals_in(message)) {
                if !seals.contains(&seal) {
                    seals.push(seal);
                }
            }
            messages.retain(|message| !*withholds || seals_in(message).is_empty());
        }
        _ => {}
    }
    wire::encode(&Request::InGroup { group, height, request })
}

pub(super) fn ruse_in_reply(world: &World, from: &Machine, bytes: Bytes) -> Bytes {
    match is_varying_claims(world, from).then(|| wire::decode(&bytes)).flatten() {
        Some(Reply::BeatWith(mut beat, items)) => {
            vary_claim(world, &mut beat);
            wire::encode(&Reply::BeatWith(beat, items))
        }
        _ => bytes,
    }
}

/// The reply to a request that `to` does not let its sidecar see.
pub(super) async fn intercept(world: &World, to: &Machine, bytes: &Bytes) -> Option<Bytes> {
    let (varies, is_old) = (is_varying_claims(world, to), world.has_old_members() && to.index % 2 == 1);
    let Request::InGroup { request: GroupRequest::Seal(request), .. } =
        (varies || is_old).then(|| wire::decode(bytes))??
    else {
        return None;
    };
    let refusal = match request {
        _ if is_old => Refusal::Malformed,
        SealRequest::Supply(_) => {
            tokio::time::sleep(STALLING).await;
            Refusal::NotYet
        }
        _ => return None,
    };
    Some(wire::encode(&Reply::Refused(refusal)))
}
