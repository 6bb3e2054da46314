//! One module for each command.

pub(crate) mod layout_args;
pub(crate) mod plan;
