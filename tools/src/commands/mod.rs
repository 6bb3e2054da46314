//! One module for each command.

pub(crate) mod bootstrap;
pub(crate) mod cluster;
pub(crate) mod config;
pub(crate) mod crawl;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod file;
pub(crate) mod group;
pub(crate) mod identity;
pub(crate) mod into_node;
pub(crate) mod layout_args;
pub(crate) mod manual;
mod member_disk;
pub(crate) mod plan;
pub(crate) mod rescan;
pub(crate) mod restore;
pub(crate) mod run;
pub(crate) mod status;
pub(crate) mod verify;
