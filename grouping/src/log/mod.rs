//! Agreeing on the next entry, by Tendermint. The Malachite core does the ordering; its types stay in here.

mod context;
mod engine;
mod message;
mod pool;
mod replica;
mod witness;

pub use message::{Message, Note, SignedVote, Step, Vote};
pub use replica::{Impasse, Outputs, Replica};
