//! One module for each command.

pub(crate) mod layout_args;
pub(crate) mod plan;
pub(crate) mod cluster;
