//! One module for each command.

pub(crate) mod cluster;
pub(crate) mod crawl;
pub(crate) mod layout_args;
pub(crate) mod plan;
