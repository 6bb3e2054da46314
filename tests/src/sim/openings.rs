//! What some groups go through before the storm. Each needs a calm and a setting that chance would too seldom give.

use std::sync::Arc;
use std::time::Duration;

use grouping::Message;
use overlay::wire::{self, GroupRequest, Request};
use tokio::time::{sleep, timeout};

use super::chain::{Branch, KEPT, NodeState};
use super::healing::heal;
use super::machine::Machine;
use super::network::Door;
use super::ruses::Ruse;
use super::sealing_checks;
use super::storm::mine;
use super::world::{HEARTBEAT, World};
use super::{Promise, nights, past};

/// Where a supplier varies its claims, no node has the blocks below this.
pub(super) const LOST_BLOCKS: u32 = 6;

/// Longer than an idle draft is kept for at level 1.
const HOARDING: Duration = Duration::from_secs(270);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Opening {
    /// One node has the chain, and the others are pruned.
    FirstArchive,
    /// The same on uplinks that stay slow for the whole run, and sometimes through nightly outages.
    SlowFirstArchive,
    VaryingClaims,
    /// The duty node's node leaves the chain that all others follow.
    StrayDuty,
    /// The duty node keeps a seal back until the voters would have forgotten the draft.
    LateSeal,
    /// The duty node offers a seal again after its retraction.
    ReplayedSeal,
    /// Every node prunes by itself, and some have Bitcoin peers, also in the storm.
    PrunedBeforeTheyMet,
}

impl Opening {
    pub(super) fn of(seed: u64) -> Option<Self> {
        match seed % 36 {
            1 | 7 | 13 | 25 => Some(Self::FirstArchive),
            19 => Some(Self::SlowFirstArchive),
            5 => Some(Self::VaryingClaims),
            9 => Some(Self::StrayDuty),
            15 => Some(Self::LateSeal),
            21 => Some(Self::ReplayedSeal),
            27 | 31 => Some(Self::PrunedBeforeTheyMet),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::FirstArchive => "first archives from one node",
            Self::SlowFirstArchive => "first archives on slow uplinks",
            Self::VaryingClaims => "cheats: varying claims",
            Self::StrayDuty => "duty nodes on another chain",
            Self::LateSeal => "cheats: sealing late",
            Self::ReplayedSeal => "cheats: replaying a seal",
            Self::PrunedBeforeTheyMet => "groups that had all pruned",
        }
    }
}

/// Where the opening needs one term for all of it.
pub(super) fn has_long_terms(world: &World) -> bool {
    matches!(world.opening(), Some(Opening::SlowFirstArchive | Opening::LateSeal))
}

/// It is the founder, and so the duty node, in half of the runs.
pub(super) fn is_only_supplier(world: &World, machine: usize) -> bool {
    matches!(world.opening(), Some(Opening::FirstArchive | Opening::SlowFirstArchive))
        && machine as u64 == world.seed / 36 % 2
}

/// A founding member's node, and the ruse that it starts with.
pub(super) fn cast(world: &World, machine: usize, members: usize, usual: NodeState) -> NodeState {
    let pruned_below = |first_block| NodeState { first_block, ..NodeState::default() };
    match world.opening() {
        None => usual,
        Some(Opening::FirstArchive | Opening::SlowFirstArchive) if !is_only_supplier(world, machine) => {
            pruned_below(world.chain.lock().height() + 1 - KEPT)
        }
        Some(Opening::VaryingClaims) => {
            if machine + 1 == members {
                *world.ruse.lock() = Some((machine, Ruse::VariesClaims));
            }
            pruned_below(LOST_BLOCKS)
        }
        Some(Opening::PrunedBeforeTheyMet) => past::node(world),
        Some(_) => NodeState::default(),
    }
}

pub(super) async fn comes_true(world: &World, within: Duration, holds: impl Fn() -> bool) -> bool {
    let wait = async {
        while !holds() && !world.is_broken() {
            sleep(HEARTBEAT / 5).await;
        }
    };
    timeout(within, wait).await.is_ok()
}

/// Sooner than the voters would replace the duty node.
async fn demand_seals(world: &World, more: usize) {
    let (wanted, within) = (world.counted("seals") + more, 12 * HEARTBEAT);
    let has_sealed = comes_true(world, within, || world.counted("seals") >= wanted).await;
    world.demand(has_sealed, Promise::MakesProgress, || format!("{more} seals did not come in {within:?}"));
}

pub(super) async fn play(world: &Arc<World>) {
    let Some(opening) = world.opening() else { return };
    world.note(opening.name(), None);
    match opening {
        Opening::FirstArchive => first_archive(world).await,
        Opening::SlowFirstArchive if world.percent(50) => first_archive(world).await,
        Opening::SlowFirstArchive => first_archive_by_night(world).await,
        Opening::VaryingClaims => {
            // The duty node hears of the claims with the cheat's first heartbeat, which may be after its first seals.
            sleep(2 * HEARTBEAT).await;
            mine(world, 24);
            demand_seals(world, 4).await;
            world.ruse.lock().take();
            world.machines()[0].node.lock().first_block = 0;
            // Else the storm could take away the only node that has the first blocks, before they are sealed.
            heal(world).await;
        }
        Opening::StrayDuty => stray_duty(world).await,
        Opening::LateSeal => hoard(world, true).await,
        Opening::ReplayedSeal => hoard(world, false).await,
        Opening::PrunedBeforeTheyMet => past::fill(world).await,
    }
}

async fn first_archive(world: &Arc<World>) {
    // The pruned nodes then have a segment's worth too, and see it wait.
    mine(world, 4);
    heal(world).await;
    let group = world.agreed();
    world.demand(group.term() == 0 || world.now() >= group.policy().term, Promise::MakesProgress, || {
        "a busy duty node was replaced".to_owned()
    });
    world
        .machines()
        .iter()
        .filter(|it| is_only_supplier(world, it.index))
        .for_each(|it| sealing_checks::check_supplier(world, it));
}

async fn first_archive_by_night(world: &Arc<World>) {
    for _ in 0..3 {
        sleep(world.seconds(10..70)).await;
        world.pick(world.machines()).iter().for_each(|machine| nights::switch_off(world, machine, 60));
    }
    heal(world).await;
}

async fn stray_duty(world: &Arc<World>) {
    heal(world).await;
    let Some(duty) = world.machine(world.agreed().duty()) else { return };
    let shared = duty.node.lock().first_block as usize + world.within(0..KEPT as usize);
    let mut stray = Branch(world.chain.lock().0[..shared].to_vec());
    mine(world, 12);
    while stray.0.len() < world.chain.lock().0.len() {
        stray.mine(world.random_bytes());
    }
    *world.stray_chain.lock() = stray;
    duty.node.lock().is_astray = true;
    demand_seals(world, 2).await;
    duty.node.lock().is_astray = false;
}

/// A reorganisation to a shorter chain follows the seal, so that nobody has cause to make the same one again.
async fn hoard(world: &Arc<World>, withholds: bool) {
    heal(world).await;
    let Some(duty) = world.machine(world.agreed().duty()) else { return };
    *world.ruse.lock() = Some((duty.index, Ruse::Hoards { withholds, seals: Vec::new() }));
    mine(world, 8);
    sleep(3 * HEARTBEAT).await;
    world.chain.lock().0.truncate(33);
    mine(world, 3);
    if withholds {
        sleep(HOARDING).await;
    } else {
        comes_true(world, HOARDING, || world.counted("retractions") > 0).await;
    }
    let Some((_, Ruse::Hoards { seals, .. })) = world.ruse.lock().take() else { return };
    let messages: Vec<_> = seals.into_iter().map(|seal| Arc::new(Message::Motion(seal))).collect();
    messages.iter().for_each(|_| world.count("hoarded seals offered"));
    tell_all(world, &duty, GroupRequest::Log(messages)).await;
    sleep(2 * HEARTBEAT).await;
    // The storm's reorganisations go by the longest chain that it has seen.
    mine(world, 2);
}

async fn tell_all(world: &World, from: &Machine, request: GroupRequest) {
    let group = world.agreed();
    let bytes = wire::encode(&Request::InGroup { group: group.id(), height: group.height(), request });
    for to in world.machines().iter().filter(|to| to.id != from.id) {
        timeout(HEARTBEAT, world.deliver(from, to, Door::Sidecar, bytes.clone())).await.ok();
    }
}
