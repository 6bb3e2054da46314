//! Whole-system tests and the simulator.

pub mod archival_peer;
pub mod browser;
pub mod core;
pub mod core_group;
pub mod fuzz;
pub mod miner;
pub mod relay;
pub mod sidecar;
pub mod sim;
pub mod site;
