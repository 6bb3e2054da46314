//! Indexes in a storm. One member lies about its runs throughout, and no other may be misled.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use overlay::wire::{self, GroupRequest, IndexRequest, Reply, Request, RunOffer};
use overlay::{Archive as _, FilterPart, Lookup, LookupScope, Settings, Sidecar};
use tfr::index::{BadRun, Footer, IndexKind, Key, Posting, RunHead, RunWriter};
use tfr::{Digest, Height, Heights};
use tokio::time::sleep;

use super::chain::Block;
use super::machine::Machine;
use super::world::{HEARTBEAT, World};
use super::{Promise, Sabotage};

pub(super) const FOLDER: &str = "index/";
const LIAR: usize = 1;
/// Under the sabotage, only this machine and the liar keep indexes.
const DUPE: usize = 2;
const LONGEST_INDEXING: Duration = Duration::from_secs(600);

/// One seed in seven has them.
fn has_indexes(world: &World) -> bool {
    world.sabotage.map_or(world.seed % 7 == 3, |sabotage| sabotage == Sabotage::OneWitness)
}

fn keeps_indexes(world: &World, machine: &Machine) -> bool {
    has_indexes(world) && (world.sabotage.is_none() || [LIAR, DUPE].contains(&machine.index))
}

pub(super) fn choose(world: &World, machine: &Machine, settings: &mut Settings) {
    if keeps_indexes(world, machine) {
        settings.indexes = IndexKind::ALL.into();
        settings.index_witnesses = world.sabotage.map(|_| 1);
    }
}

/// A run that is sound in every way, and has none of its blocks' keys.
fn empty_run(head: RunHead) -> Footer {
    let nothing = |_: &mut dyn FnMut(Posting)| Ok::<(), BadRun>(());
    let footer = RunWriter::file(RunHead { postings: 0, ..head }, nothing).last();
    footer.and_then(|bytes| bytes.and_then(Footer::parse).ok()).expect("an empty run is its footer")
}

/// The liar either offers empty runs, over and over, or offers the true ones and sends other bytes.
pub(super) fn tamper(world: &World, from: &Machine, request: &Bytes, reply: Bytes) -> Bytes {
    if from.index != LIAR || !has_indexes(world) {
        return reply;
    }
    let Some(Request::InGroup { request: GroupRequest::Index(request), .. }) = wire::decode(request) else {
        return reply;
    };
    let forges = world.sabotage.is_some() || world.seed.is_multiple_of(2);
    let forge = |offer: RunOffer| {
        let footer = empty_run(offer.head);
        let offer = RunOffer { head: *footer.head(), digest: footer.digest(), footer_len: footer.bytes().len() as u32 };
        world.forged_runs.lock().insert(offer.digest, Bytes::copy_from_slice(footer.bytes()));
        world.count("forged runs offered");
        [offer; 3]
    };
    let lie = match (request, wire::decode(&reply)) {
        (_, Some(Reply::RunOffers(offers))) if forges => Reply::RunOffers(offers.into_iter().flat_map(forge).collect()),
        (IndexRequest::Footer { run, .. }, _) if forges => {
            Reply::RunPiece(world.forged_runs.lock().get(&run).cloned().unwrap_or_default())
        }
        (_, Some(Reply::FilterHeader(_))) if forges => Reply::FilterHeader(Digest::default()),
        (_, Some(Reply::Filters(previous, filters))) => {
            world.count("filters emptied");
            Reply::Filters(previous, vec![Bytes::new(); filters.len()])
        }
        (_, Some(Reply::RunPiece(piece))) if world.percent(70) => {
            world.count("pieces of runs changed");
            Reply::RunPiece(piece.iter().map(|byte| !byte).collect())
        }
        _ => return reply,
    };
    wire::encode(&lie)
}

/// Asks for every key of `branch`. Returns whether the index said that it is whole up to that branch's end.
async fn check(world: &World, sidecar: &Sidecar, kind: IndexKind, branch: &[Block]) -> bool {
    let keys_of = |block: &Block| match block.keys() {
        keys if kind == IndexKind::Spenders => keys.spent,
        keys => keys.coinbase.into_iter().chain(keys.transactions).collect(),
    };
    let of_block = |(height, block)| keys_of(block).into_iter().map(move |key| (Height(height), key));
    let (heights, keys): (Vec<Height>, Vec<Key>) = (0..).zip(branch).flat_map(of_block).unzip();
    let tip = branch.last().expect("a chain has a first block").hash;
    let Ok(found) = sidecar.look_up(Lookup::new(kind, keys, LookupScope::ToTip(tip))).await else { return false };
    let its_tip = branch.iter().position(|block| Some(block.hash) == found.tip);
    let Some(its_tip) = its_tip.filter(|_| found.is_whole) else { return false };
    world.count("whole indexes checked");
    for (height, candidates) in heights.into_iter().zip(&found.of_keys).filter(|(it, _)| it.0 as usize <= its_tip) {
        let is_named = candidates.iter().any(|candidate| candidate.height == height && !candidate.is_stale);
        world.demand(is_named, Promise::TrueIndex, || {
            format!("{:?}'s whole {kind:?} hides a key of block {height}", sidecar.id())
        });
    }
    its_tip + 1 == branch.len()
}

/// Returns whether the member has every filter of `branch`, which is the chain that all nodes follow now.
async fn check_filters(world: &World, sidecar: &Sidecar, branch: &[Block]) -> bool {
    let all = Heights::new(Height(0), Height(branch.len() as u32 - 1)).expect("a chain has a first block");
    let filters = sidecar.block_filters(all, FilterPart::Filter).await.unwrap_or_default();
    let wrong = filters.iter().zip(branch).position(|(filter, block)| *filter != block.filter());
    world.demand(wrong.is_none(), Promise::TrueIndex, || format!("{:?} has a wrong filter at {wrong:?}", sidecar.id()));
    filters.len() == branch.len()
}

pub(super) fn look_up_anywhere(world: &Arc<World>) {
    let keepers = world.machines().into_iter().filter(|machine| keeps_indexes(world, machine));
    let Some(sidecar) = world.pick(keepers.filter_map(|machine| machine.sidecar())) else { return };
    let (world, branch) = (world.clone(), world.chain.lock().0.clone());
    tokio::spawn(async move { check(&world, &sidecar, IndexKind::KEYED[world.within(0..2)], &branch).await });
}

/// After healing: a member whose node has pruned loses its indexes, and then every member's must become whole.
pub(super) async fn copy_beside_a_liar(world: &Arc<World>) {
    let is_fit =
        |it: &Arc<Machine>| keeps_indexes(world, it) && it.sidecar().is_some() && world.agreed().is_voter(it.id);
    let members: Vec<_> = world.machines().into_iter().filter(is_fit).collect();
    let Some(loser) = world.pick(members.iter().filter(|it| it.index != LIAR)).filter(|_| !world.is_broken()) else {
        return;
    };
    world.note("indexes lost", Some(loser));
    loser.crash();
    loser.disk.lock().files.retain(|name, _| !name.starts_with(FOLDER));
    loser.start(world);
    let (began, branch) = (world.now(), world.chain.lock().0.clone());
    for (sidecar, kind) in
        members.iter().filter_map(|it| it.sidecar()).flat_map(|it| IndexKind::KEYED.map(|kind| (it.clone(), kind)))
    {
        while !check(world, &sidecar, kind, &branch).await && !world.is_broken() {
            let why = || format!("{:?}'s {kind:?} is not whole: {:?}", sidecar.id(), sidecar.status().warnings);
            world.demand(world.now() < began + LONGEST_INDEXING, Promise::TrueIndex, why);
            sleep(HEARTBEAT).await;
        }
    }
    for sidecar in members.iter().filter_map(|it| it.sidecar()) {
        // Filters cannot be made from spent outputs that only one node has confirmed, so they may never be whole.
        let is_unconfirmed = |it: &Arc<grouping::Segment>| it.extent.kind == tfr::RecordKind::Spent && it.confirmed < 2;
        let may_lack = world.sabotage.is_some() || world.agreed().catalog().iter().any(is_unconfirmed);
        while !check_filters(world, &sidecar, &branch).await && !may_lack && !world.is_broken() {
            let why = || format!("{:?} lacks filters: {:?}", sidecar.id(), sidecar.status().warnings);
            world.demand(world.now() < began + LONGEST_INDEXING, Promise::TrueIndex, why);
            sleep(HEARTBEAT).await;
        }
    }
    if loser.sidecar().is_some_and(|sidecar| sidecar.status().counters.index_fetched_bytes > 0) {
        world.count("indexes copied");
    }
}
