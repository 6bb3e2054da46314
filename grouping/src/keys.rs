//! Keys, signatures, and values that carry their signer.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use tfr::Digest;

/// An Ed25519 secret key: a member's identity, a data directory's voting key, or a ticket's secret.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// The member that has this key as its identity.
    pub fn id(&self) -> MemberId {
        MemberId(self.public())
    }

    pub fn sign<T: Signable>(&self, value: &T) -> Signature {
        let signature = self.0.sign(&Digest::of(T::PURPOSE, value).0);
        Signature(*signature.r_bytes(), *signature.s_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(of {:?})", self.id())
    }
}

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

/// One signature is met several times: in a motion, a proposal and a certificate.
const REMEMBERED_SIGNATURES: usize = 4096;

thread_local! {
    static VERIFIED: RefCell<HashSet<Digest>> = RefCell::default();
}

impl PublicKey {
    pub fn signed<T: Signable>(&self, value: &T, signature: &Signature) -> bool {
        let message = Digest::of(T::PURPOSE, value);
        let memo = Digest::of("gcblock verified signature", &(self, message, signature));
        VERIFIED.with_borrow_mut(|verified| {
            if verified.contains(&memo) {
                return true;
            }
            let signature = ed25519_dalek::Signature::from_components(signature.0, signature.1);
            if VerifyingKey::from_bytes(&self.0).and_then(|key| key.verify_strict(&message.0, &signature)).is_err() {
                return false;
            }
            if verified.len() == REMEMBERED_SIGNATURES {
                verified.clear();
            }
            verified.insert(memo);
            true
        })
    }
}

/// A sidecar's lasting name: its identity key. It prints as hex, and `{:.8}` shortens it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub PublicKey);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0.0))
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

/// Text that is not a member's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a member's ID is 64 hex digits, as `gcblock group members --json` shows it")]
pub struct NotAnId;

impl FromStr for MemberId {
    type Err = NotAnId;

    fn from_str(text: &str) -> Result<Self, NotAnId> {
        let mut key = [0; 32];
        hex::decode_to_slice(text.trim(), &mut key).map_err(|_| NotAnId)?;
        Ok(Self(PublicKey(key)))
    }
}

/// An Ed25519 signature, in its two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signature([u8; 32], [u8; 32]);

/// Something that is signed. No two types share a purpose, so a signature never fits another use.
pub trait Signable: Serialize {
    const PURPOSE: &'static str;
}

/// A value, and who claims to have signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    pub body: T,
    pub signer: MemberId,
    pub signature: Signature,
}

impl<T: Signable> Signed<T> {
    pub fn new(body: T, identity: &SecretKey) -> Self {
        Self { signature: identity.sign(&body), signer: identity.id(), body }
    }

    pub fn is_genuine(&self) -> bool {
        self.signer.0.signed(&self.body, &self.signature)
    }
}
