//! What JSON-RPC and REST both draw on to mend a reply.

use std::sync::Arc;

use super::GatewayWatch;
use super::archival::Archival;
use super::budget::{Budget, Share};
use super::finder::Finder;
use super::history::{History, Miss, Room};
use super::render::Renderer;
use super::rpc::Scans;
use crate::connection::Connection;
use crate::wallet::Jobs;

pub(super) struct Mender {
    pub history: History,
    pub finder: Finder,
    pub renderer: Renderer,
    pub budget: Arc<Budget>,
    pub archival: Option<Arc<Archival>>,
    pub wallets: Option<Arc<Jobs>>,
    pub scans: Scans,
}

impl Mender {
    pub(super) fn new(history: History, budget: Arc<Budget>, watch: &GatewayWatch) -> Self {
        let (finder, renderer) = (Finder::new(history.clone()), Renderer::new(history.clone()));
        let GatewayWatch { archival, wallets } = watch.clone();
        Self { history, finder, renderer, budget, archival, wallets, scans: Scans::default() }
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
}
