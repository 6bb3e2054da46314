//! Whole-system tests and the simulator.
