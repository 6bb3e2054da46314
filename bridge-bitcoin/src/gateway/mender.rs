//! What JSON-RPC and REST both draw on to mend a reply.

use std::sync::Arc;

use super::budget::{Budget, Share};
use super::content::Content;
use super::finder::Finder;
use super::history::{History, Miss, Room};
use super::render::Renderer;
use crate::connection::Connection;
use crate::json::Object;

pub(super) struct Mender {
    pub history: History,
    pub finder: Finder,
    pub renderer: Renderer,
    pub budget: Arc<Budget>,
    pub as_archival: bool,
}

impl Mender {
    pub(super) fn new(history: History, budget: Arc<Budget>, as_archival: bool) -> Self {
        Self {
            finder: Finder::new(history.clone()),
            renderer: Renderer::new(history.clone()),
            history,
            budget,
            as_archival,
        }
    }

    /// Waits for room to make a reply in. If the group turns out to be stuck meanwhile, the turn would be of no use.
    pub(super) async fn room(&self, need: usize, client: &Connection) -> Result<Share, Miss> {
        tokio::select! {
            biased;
            share = self.budget.to_reply(need, client) => Ok(share),
            miss = self.history.next_stall() => Err(miss),
        }
    }

    /// Makes an answer in room for `need` bytes, or else in the turn for a long record. Gives that room too.
    pub(super) async fn in_room<T, F: Future<Output = Result<T, Miss>>>(
        &self,
        need: usize,
        client: &Connection,
        answer: impl Fn(Room) -> F,
    ) -> (Result<T, Miss>, Share) {
        match self.room(need, client).await {
            Ok(share) => match answer(Room::Usual).await {
                Err(Miss::Long) => drop(share),
                outcome => return (outcome, share),
            },
            Err(miss) => return (Err(miss), self.budget.to_reply(0, client).await),
        }
        let turn = self.budget.to_hold_long_record(client).await;
        (answer(Room::Long).await, turn)
    }

    /// `getblockchaininfo` as an unpruned node gives it. `None` unless that was asked for, and is true in effect.
    pub(super) fn archival_info(&self, info: &[u8]) -> Option<Content> {
        let mut info: Object = serde_json::from_slice(info).ok()?;
        if !self.as_archival || !self.history.covers_below(info.parse("pruneheight")?) {
            return None;
        }
        info.0.retain(|(key, _)| !["pruneheight", "automatic_pruning", "prune_target_size"].contains(&key.as_str()));
        Some(Content::json(&info.with("pruned", false)))
    }
}
