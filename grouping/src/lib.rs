//! Who is in a group and what it has agreed.

pub mod text;

mod keys;

pub use keys::{MemberId, NotAnId, PublicKey, SecretKey, Signable, Signature, Signed};
