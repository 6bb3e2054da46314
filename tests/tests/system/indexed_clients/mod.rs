//! Electrum servers, explorers and Core Lightning, unchanged, through the gateway. Each stays on loopback.

mod electrum;
mod explorer;
mod ledger;
mod lightningd;
mod ord;
mod program;
