//! One module for each command.

pub(crate) mod cluster;
pub(crate) mod crawl;
#[allow(dead_code)] // Until `restore` uses it.
pub(crate) mod into_node;
pub(crate) mod layout_args;
pub(crate) mod plan;
#[allow(dead_code)] // Until there is a client.
pub(crate) mod rescan;
