//! Whole-system tests and the simulator.

pub mod browser;
pub mod core;
pub mod core_group;
pub mod fuzz;
pub mod miner;
pub mod sidecar;
pub mod sim;
pub mod site;
