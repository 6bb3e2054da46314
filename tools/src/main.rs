//! The `gcblock` command.

fn main() {}
