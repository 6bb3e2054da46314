//! Keeping the indexes up with the node's chain, and answering from them. It works with a group or without one.

mod builder;
mod copying;
mod filter_copying;
mod filter_reading;
mod filter_sources;
mod follower;
mod lookup;
mod plan;
mod runs;
mod serving;
mod sources;
mod upkeep;

use std::sync::Arc;

use tfr::RecordKind;

use crate::node::Node;
use crate::peers::{PastObstacle, Peers, lacks_past, past_fetchers};
use crate::read::{ReadPriority, Reader};
use crate::view::View;
pub(crate) use builder::Builder;
pub(crate) use follower::Follower;
pub(crate) use lookup::IndexReader;
pub(crate) use serving::RunServer;
pub(crate) use upkeep::check_all_runs;

/// What a group adds to the node as a source.
#[derive(Clone)]
pub(crate) struct GroupParts {
    pub(crate) view: Arc<View>,
    pub(crate) node: Arc<Node>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) reader: Arc<Reader>,
    pub(crate) priority: Arc<ReadPriority>,
}

impl GroupParts {
    /// Whether the blocks that the archive lacks are on their way into it. Each member would else fetch them all from
    /// Bitcoin peers, for its index alone.
    fn is_filling_past(&self) -> bool {
        let group = self.view.group();
        let is_hopeless =
            |it| matches!(it, PastObstacle::NotAskedFor | PastObstacle::NoRoom(_) | PastObstacle::NoPeers);
        group.is_archiving()
            && group.is_present(self.view.me())
            && self.peers.has_quorum(&group)
            && !past_fetchers(&self.peers, &group, 0).is_err_and(is_hopeless)
            && (lacks_past(&group) || group.catalog().top(RecordKind::Block).is_none())
    }
}
