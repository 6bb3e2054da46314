//! Plots against the log. The plotter's own replica is silenced, and its keys sign what the plot needs.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use grouping::files::{Deed, FilePlan, FileStatement, UploadId};
use grouping::{Entry, Group, Intent, MemberId, Message, Motion, Profile, Signed, Statement, Step};
use overlay::status::Topic;
use overlay::wire::{self, GroupRequest, Request};
use tfr::{Code, Digest, RecordKind};
use tokio::time::{sleep, timeout};

use super::{demand_within, new_duty_node, ordinary_member, turn, voters, within};
use crate::sim::Promise;
use crate::sim::cheats::Cheat;
use crate::sim::machine::Machine;
use crate::sim::network::Door;
use crate::sim::storm::mine;
use crate::sim::world::{HEARTBEAT, World};

const MOTIONS_IN_A_POOL: u64 = 64;

async fn tell_voters(world: &World, plotter: &Machine, messages: Vec<Message>) {
    let (group, messages) = (world.agreed(), messages.into_iter().map(Arc::new).collect());
    let request = Request::InGroup { group: group.id(), height: group.height(), request: GroupRequest::Log(messages) };
    for voter in voters(world).iter().filter(|voter| voter.id != plotter.id) {
        timeout(HEARTBEAT, world.deliver(plotter, voter, Door::Sidecar, wire::encode(&request))).await.ok();
    }
}

fn next_entry(group: &Group, motion: Motion) -> Entry {
    Entry { height: group.height().next(), parent: group.head(), time: group.time(), motions: vec![motion] }
}

fn proposal(group: &Group, plotter: &Machine, round: u32, valid_round: Option<u32>, entry: &Entry) -> Message {
    let vote = group.vote(plotter.id, round, Step::Propose { valid_round }, Some(entry.digest()));
    Message::Proposal(vote.sign(&plotter.vote_key().expect("it is a voter")), Arc::new(entry.clone()))
}

/// A change of profile that differs from the last.
fn declaration(group: &Group, plotter: &Machine) -> Motion {
    let record = group.member(plotter.id).expect("it is a member");
    let mut profile = Profile::clone(&record.profile);
    profile.capacity += 1;
    let statement = Statement { group: group.id(), said: record.said, intent: Intent::Declare(profile) };
    Motion::Say(Box::new(Signed::new(statement, &plotter.identity)))
}

/// The plotter's deed of this number. They begin an upload and abandon it, in turn.
fn idle_deed(group: &Group, plotter: &Machine, done: u64) -> Motion {
    let code = Code::reed_solomon(1, 1).expect("it is a code");
    let deed = match done % 2 {
        0 => Deed::Begin { nonce: [0; 32], plan: FilePlan { len: 1, code, per_domain: 2, excluded: [].into() } },
        _ => Deed::Abandon(UploadId::new(plotter.id, [0; 32])),
    };
    Motion::File(Box::new(Signed::new(FileStatement { group: group.id(), done, deed }, &plotter.identity)))
}

pub(super) async fn stuff_pools(world: &Arc<World>) {
    let plotter = new_duty_node(world).await;
    let (term, policy) = (world.agreed().term(), world.agreed().policy().clone());
    sleep(policy.term - 3 * HEARTBEAT).await;
    turn(&plotter, Some(Cheat::Abstains));
    let mut sent = 0;
    // An endorsement lives for 32 entries at most, and the plotter's queue is twice as long.
    for _ in 0..MOTIONS_IN_A_POOL {
        let group = world.agreed();
        if group.term() != term {
            return turn(&plotter, None);
        }
        let done = group.shelf().done_by(plotter.id).0;
        let waiting = (sent.max(done)..done + MOTIONS_IN_A_POOL).map(|it| idle_deed(&group, &plotter, it));
        tell_voters(world, &plotter, waiting.map(|motion| Message::Motion(Arc::new(motion))).collect()).await;
        sent = done + MOTIONS_IN_A_POOL;
        let entry = next_entry(&group, idle_deed(&group, &plotter, done));
        tell_voters(world, &plotter, vec![proposal(&group, &plotter, 0, None, &entry)]).await;
        sleep(HEARTBEAT / 4).await;
        within(10, || world.agreed().height() > group.height()).await;
    }
    world.demand(false, Promise::PlotsFail, || "the duty node outstays its term behind its own motions".to_owned());
}

pub(super) async fn propose_a_false_date(world: &Arc<World>) {
    let plotter = new_duty_node(world).await;
    turn(&plotter, Some(Cheat::Abstains));
    let (group, year) = (world.agreed(), Duration::from_secs(365 * 24 * 3600));
    let entry = Entry { time: group.time().plus(year), ..next_entry(&group, declaration(&group, &plotter)) };
    let its_next_turn = group.voters().count() as u32;
    let proposals =
        vec![proposal(&group, &plotter, its_next_turn, Some(0), &entry), proposal(&group, &plotter, 0, None, &entry)];
    tell_voters(world, &plotter, proposals).await;
    demand_within(world, 20, |now| now.height() > group.height(), "the log stops at a false date").await;
    world.demand(world.agreed().time() < entry.time, Promise::PlotsFail, || "the log's clock is a year on".to_owned());
    // Its own replica has signed other things at that height, which must be past before it speaks again.
    sleep(HEARTBEAT).await;
    turn(&plotter, None);
}

pub(super) async fn inflate_height(world: &Arc<World>) {
    let plotter = ordinary_member(world);
    let victim = world.pick(voters(world).into_iter().filter(|it| it.id != plotter.id)).expect("there are others");
    turn(&plotter, Some(Cheat::Inflates));
    victim.crash();
    let draft = format!("fragments/{}-01.draft", Digest(world.random_bytes()));
    victim.disk.lock().plant(&draft);
    victim.start(world);
    let is_deleted = within(100, || !victim.disk.lock().files.contains_key(&draft)).await;
    world.demand(is_deleted, Promise::PlotsFail, || "a draft that nobody offers is never deleted".to_owned());
    turn(&plotter, None);
}

pub(super) async fn chatter(world: &Arc<World>) {
    const ALLOWED: u64 = 33;
    let (plotter, said) = (ordinary_member(world), |id: MemberId| world.agreed().member(id).map_or(0, |it| it.said));
    let (said_before, seated_at) = (said(plotter.id), world.agreed().seated_at());
    for _ in 0..ALLOWED + 5 {
        let motion = declaration(&world.agreed(), &plotter);
        tell_voters(world, &plotter, vec![Message::Motion(Arc::new(motion))]).await;
        sleep(HEARTBEAT / 5).await;
    }
    let (logged, has_moved) = (said(plotter.id) - said_before, world.agreed().seated_at() != seated_at);
    world.demand((1..=ALLOWED).contains(&logged) && !has_moved, Promise::PlotsFail, || {
        format!("{logged} statements of one member were logged; waits began anew: {has_moved}")
    });
}

pub(super) async fn run_fast(world: &Arc<World>) {
    let duty = new_duty_node(world).await;
    let before = world.agreed();
    duty.clock_skew_ms.store(3 * 3600 * 1000, Ordering::Relaxed);
    mine(world, before.policy().segment_blocks as usize);
    let top = |group: &Group| group.catalog().top(RecordKind::Block);
    demand_within(world, 20, |group| top(group) > top(&before), "a duty node with a fast clock seals nothing").await;
    let warns = |it: &Arc<Machine>| it.sidecar().is_some_and(|it| it.status().warning(Topic::Clock).is_some());
    let all_warn = within(3, || voters(world).iter().all(warns)).await;
    world.demand(all_warn, Promise::TrueStatus, || "a member does not warn of the fast clock".to_owned());
}
