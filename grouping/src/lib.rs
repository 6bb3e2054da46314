//! Who is in a group and what it has agreed.

pub mod cluster;
pub mod matrix;
pub mod text;

mod keys;

pub use keys::{MemberId, NotAnId, PublicKey, SecretKey, Signable, Signature, Signed};
