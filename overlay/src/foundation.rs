//! The layers that nearly every higher one is built on.

use std::io;
use std::sync::Arc;

use grouping::Group;

use crate::consensus::Consensus;
use crate::context::Context;
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::segments::{DeletionGuard, DraftCache, Segments};
use crate::view::View;

/// It is only passed to constructors, and each keeps no more of it than it uses.
pub(crate) struct Foundation {
    pub(crate) context: Arc<Context>,
    pub(crate) view: Arc<View>,
    pub(crate) node_client: Arc<NodeClient>,
    pub(crate) node: Arc<Node>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) consensus: Arc<Consensus>,
    pub(crate) drafts: Arc<DraftCache>,
    pub(crate) segments: Arc<Segments>,
    pub(crate) guard: Arc<DeletionGuard>,
}

impl Foundation {
    pub(crate) fn open(context: &Arc<Context>, node_client: &Arc<NodeClient>, group: Group) -> io::Result<Self> {
        let (context, node_client, drafts) = (context.clone(), node_client.clone(), Arc::default());
        let view = View::open(&context, group)?;
        let node = Node::open(&context, &view, &node_client)?;
        let peers = Peers::open(&context, &view, &node)?;
        let consensus = Consensus::new(&context, &view, &peers);
        let segments = Segments::new(&context, &view);
        let guard = DeletionGuard::new(&context, &view);
        view.update_access();
        Ok(Self { context, view, node_client, node, peers, consensus, drafts, segments, guard })
    }
}
