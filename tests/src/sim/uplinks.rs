//! Each machine's uplink, which its long messages share. Short ones go first, as they do under `--max-upload`.
//!
//! The toy chain's segments are tiny, so each byte of a fragment stands for many.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use overlay::wire::{self, FileRequest, GroupRequest, Reply, Request};

use super::machine::Machine;
use super::openings::{self, Opening};
use super::world::World;

const MEGABIT: usize = 125_000;

/// What a segment of blocks stands for: about a second at 1 Mbit/s, or a minute and a half.
const USUAL_SEGMENT: usize = 150_000;
const SLOW_SEGMENT: usize = 12_000_000;

/// What it really has, unless the shortest slices pad it to more.
const TOY_SEGMENT: usize = 1500;
const SHORTEST_SLICE: usize = 64;

/// The log is to the fragments as this, so that a member that has been away has a batch of minutes to fetch.
const ENTRIES_LIGHTER_BY: usize = 50;

/// Transfers take turns in pieces of this length.
const PIECE_TIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Uplinks {
    free_at: BTreeMap<usize, Duration>,
    /// The pieces that have moved, by sender, receiver, and whether they are of a reply.
    pieces: BTreeMap<(usize, usize, bool), u64>,
    /// The bytes of slices that each machine has sent for background work, unweighted.
    pub(super) slice_bytes: BTreeMap<usize, usize>,
}

impl Uplinks {
    pub(super) fn progress(&self, from: usize, to: usize, is_reply: bool) -> u64 {
        self.pieces.get(&(from, to, is_reply)).copied().unwrap_or(0)
    }
}

fn group_request(bytes: &Bytes) -> Option<GroupRequest> {
    if let Request::InGroup { request, .. } = wire::decode(bytes)? { Some(request) } else { None }
}

impl World {
    fn weight(&self) -> usize {
        let segment = if self.opening() == Some(Opening::SlowFirstArchive) { SLOW_SEGMENT } else { USUAL_SEGMENT };
        let k = self.agreed().current_shape().layout().code().data_fragments();
        segment / TOY_SEGMENT.max(SHORTEST_SLICE * usize::from(k))
    }

    /// Bytes a second: from 1 to 10 Mbit/s, and the least where one node supplies everything.
    fn uplink_of(&self, machine: &Machine) -> usize {
        let megabits = if openings::is_only_supplier(self, machine.index) {
            1
        } else {
            1 + (self.seed as usize + 7 * machine.index) % 10
        };
        megabits * MEGABIT
    }

    /// Takes the time of a request in the bulk lane.
    pub(super) async fn upload_request(&self, from: &Machine, to: &Machine, request: &Bytes) {
        if let Some(GroupRequest::File(FileRequest::Store { slices, .. })) = group_request(request) {
            self.upload(from, to, false, slices.len() * self.weight()).await;
        }
    }

    /// And that of its reply. A reader's few slices stand for themselves.
    pub(super) async fn upload_reply(&self, from: &Machine, to: &Machine, request: &Bytes, reply: &Bytes) {
        let len = match group_request(request) {
            Some(GroupRequest::Slices { urgent: false, manifest, wants, .. }) => {
                let Some(Reply::Slices { pieces, .. }) = wire::decode(reply) else { return };
                let len = pieces.iter().flatten().map(|piece| piece.slices.len()).sum::<usize>();
                tracing::debug!(at = ?self.now(), from = ?from.id, to = ?to.id, ?manifest, ?wants, len, "slices");
                *self.uplinks.lock().slice_bytes.entry(from.index).or_default() += len;
                len * self.weight()
            }
            Some(GroupRequest::Entries { .. }) => reply.len() * self.weight() / ENTRIES_LIGHTER_BY,
            _ => return,
        };
        self.upload(from, to, true, len).await;
    }

    /// It stands still for good if the sender dies.
    async fn upload(&self, from: &Machine, to: &Machine, is_reply: bool, len: usize) {
        let mut left = Duration::from_secs_f64(len as f64 / self.uplink_of(from) as f64);
        while !left.is_zero() {
            let (piece, now) = (left.min(PIECE_TIME), self.now());
            let done_at = {
                let mut uplinks = self.uplinks.lock();
                let free_at = uplinks.free_at.entry(from.index).or_default();
                *free_at = now.max(*free_at) + piece;
                *free_at
            };
            tokio::time::sleep(done_at - now).await;
            if from.inbox().is_none() {
                return std::future::pending().await;
            }
            *self.uplinks.lock().pieces.entry((from.index, to.index, is_reply)).or_default() += 1;
            left -= piece;
        }
    }
}
