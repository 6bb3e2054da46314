//! Plots: what a bad or useless member does to a calm group, each with what the group must make of it.
//!
//! A storm would hide these, since its crashes and elections end most of them by chance.

mod on_members;
mod on_the_log;

use std::sync::Arc;
use std::time::Duration;

use grouping::Group;
use tokio::time::sleep;

use super::Promise;
use super::cheats::Cheat;
use super::machine::Machine;
use super::world::{HEARTBEAT, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plot {
    /// The duty node keeps 64 motions of its own in every pool, and logs only those.
    StuffedPools,
    /// A proposer uses a `valid_round` to get a date in the far future past the voters.
    FalseDate,
    /// A member claims a longer log than there is, so that nobody dares delete a draft.
    InflatedHeight,
    /// A member makes statements as fast as the log takes them.
    Chatter,
    /// The duty node's clock is three hours fast.
    FastClock,
    /// A member lies once, to one that crashes before it can tell the others.
    OneLie,
    /// A member invites sidecars of its own, from its own address.
    SelfInvitation,
    /// A third of the voters stay online and stop voting, and the rest recover without them.
    Abstention,
    /// A member with no fragments and no room goes offline briefly in each grace period.
    Squatter,
    /// A member dies, and a newcomer is invited in its place.
    Replacement,
    Expulsion,
}

impl Plot {
    pub const ALL: [(Self, &str); 11] = [
        (Self::StuffedPools, "plots: stuffed pools"),
        (Self::FalseDate, "plots: a false date"),
        (Self::InflatedHeight, "plots: an inflated height"),
        (Self::Chatter, "plots: chatter"),
        (Self::FastClock, "plots: a fast clock"),
        (Self::OneLie, "plots: one lie"),
        (Self::SelfInvitation, "plots: self-invitation"),
        (Self::Abstention, "plots: abstention"),
        (Self::Squatter, "plots: a squatter"),
        (Self::Replacement, "plots: a replacement"),
        (Self::Expulsion, "plots: an expulsion"),
    ];

    /// The group must be whole, and at format level 2.
    pub(super) async fn unfold(self, world: &Arc<World>) {
        Self::ALL.iter().filter(|(plot, _)| *plot == self).for_each(|(_, name)| world.note(name, None));
        match self {
            Self::StuffedPools => on_the_log::stuff_pools(world).await,
            Self::FalseDate => on_the_log::propose_a_false_date(world).await,
            Self::InflatedHeight => on_the_log::inflate_height(world).await,
            Self::Chatter => on_the_log::chatter(world).await,
            Self::FastClock => on_the_log::run_fast(world).await,
            Self::OneLie => on_members::lie_once(world).await,
            Self::SelfInvitation => on_members::invite_oneself(world).await,
            Self::Abstention => on_members::abstain(world).await,
            Self::Squatter => on_members::squat(world).await,
            Self::Replacement => on_members::replace(world).await,
            Self::Expulsion => on_members::expel(world).await,
        }
    }
}

fn voters(world: &World) -> Vec<Arc<Machine>> {
    world.agreed().voters().filter_map(|id| world.machine(id)).collect()
}

/// A voter on level 0 that is not the founder.
fn ordinary_member(world: &World) -> Arc<Machine> {
    let group = world.agreed();
    let seated = group.current_shape().seated().filter(|(at, id)| at.level == 0 && *id != group.founder());
    world.pick(seated.filter_map(|(_, id)| world.machine(id))).expect("a group has four seats or more")
}

fn turn(machine: &Machine, cheat: Option<Cheat>) {
    *machine.cheat.lock() = cheat;
}

/// Whether `holds` comes true within so many heartbeats.
async fn within(heartbeats: u32, mut holds: impl FnMut() -> bool) -> bool {
    let step = Duration::from_secs(1);
    for _ in 0..(HEARTBEAT * heartbeats).as_secs() {
        if holds() {
            return true;
        }
        sleep(step).await;
    }
    holds()
}

async fn demand_within(world: &World, heartbeats: u32, holds: impl Fn(&Group) -> bool, otherwise: &str) {
    let has_held = within(heartbeats, || holds(&world.agreed())).await;
    world.demand(has_held, Promise::PlotsFail, || otherwise.to_owned());
}

/// The duty node of a term that has just begun, so that no election ends a plot early.
async fn new_duty_node(world: &World) -> Arc<Machine> {
    let term = world.agreed().term();
    demand_within(world, 60, |group| group.term() > term, "a term does not end").await;
    sleep(HEARTBEAT / 2).await;
    world.machine(world.agreed().duty()).expect("every member has a machine")
}
