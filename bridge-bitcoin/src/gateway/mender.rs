//! What JSON-RPC and REST both draw on to mend a reply.

use super::history::History;
use super::render::Renderer;
use crate::json::{self, Object};

pub(super) struct Mender {
    pub history: History,
    pub renderer: Renderer,
    pub as_archival: bool,
}

impl Mender {
    pub(super) fn new(history: History, as_archival: bool) -> Self {
        Self { renderer: Renderer::new(history.clone()), history, as_archival }
    }

    /// `getblockchaininfo` as an unpruned node gives it. `None` unless that was asked for, and is true in effect.
    pub(super) fn archival_info(&self, info: &[u8]) -> Option<String> {
        let mut info: Object = serde_json::from_slice(info).ok()?;
        if !self.as_archival || !self.history.covers_below(info.parse("pruneheight")?) {
            return None;
        }
        info.0.retain(|(key, _)| !["pruneheight", "automatic_pruning", "prune_target_size"].contains(&key.as_str()));
        Some(json::text(&info.with("pruned", false)))
    }
}
