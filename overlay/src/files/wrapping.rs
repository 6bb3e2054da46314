//! Wrapping a file's key for a member: one message of the one-way Noise pattern N, to its identity key in X25519 form.

use ed25519_dalek::{SigningKey, VerifyingKey};
use grouping::files::{UploadId, WrappedKey};
use grouping::{MemberId, SecretKey};
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, RingResolver};
use snow::types::{Cipher, Dh, Hash, Random};
use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};

use super::cipher::FileKey;

const PROTOCOL: &str = "Noise_N_25519_ChaChaPoly_SHA256";

fn noise<'a>(entropy: [u8; 32]) -> Option<snow::Builder<'a>> {
    Some(snow::Builder::with_resolver(PROTOCOL.parse().ok()?, Box::new(Primitives(entropy))))
}

fn prologue(upload: UploadId) -> Vec<u8> {
    [&b"gcblock file key 1"[..], &upload.0.0].concat()
}

impl FileKey {
    /// `entropy` becomes the ephemeral key. `None` if the member's ID is no usable key.
    pub(super) fn wrap(&self, reader: MemberId, entropy: [u8; 32]) -> Option<WrappedKey> {
        let public = VerifyingKey::from_bytes(&reader.0.0).ok().filter(|key| !key.is_weak())?.to_montgomery().0;
        let (prologue, mut message) = (prologue(self.upload), [0; 80]);
        let noise = noise(entropy)?.prologue(&prologue).ok()?.remote_public_key(&public).ok()?;
        noise.build_initiator().ok()?.write_message(&self.secret, &mut message).ok()?;
        let (encapsulated, rest) = message.split_first_chunk()?;
        Some(WrappedKey { encapsulated: *encapsulated, ciphertext: *rest.first_chunk()?, tag: *rest.last_chunk()? })
    }

    pub(super) fn from_wrapped(upload: UploadId, wrapped: &WrappedKey, identity: &SecretKey) -> Option<Self> {
        let private = SigningKey::from_bytes(&identity.seed()).to_scalar_bytes();
        let message = [&wrapped.encapsulated[..], &wrapped.ciphertext, &wrapped.tag].concat();
        let (prologue, mut payload) = (prologue(upload), [0; 80]);
        // The receiver draws no key.
        let noise = noise([0; 32])?.prologue(&prologue).ok()?.local_private_key(&private).ok()?;
        let len = noise.build_responder().ok()?.read_message(&message, &mut payload).ok()?;
        Some(Self { secret: payload[..len].try_into().ok()?, upload })
    }
}

/// The primitives that the transport's handshake uses too, and the host's randomness.
#[derive(Clone, Copy)]
struct Primitives([u8; 32]);

impl CryptoResolver for Primitives {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(Entropy(Some(self.0))))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        Some(Box::new(KeyPair::default()))
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn Hash>> {
        RingResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn Cipher>> {
        RingResolver.resolve_cipher(choice)
    }
}

/// Enough for one key.
struct Entropy(Option<[u8; 32]>);

impl Random for Entropy {
    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), snow::Error> {
        *<&mut [u8; 32]>::try_from(out).map_err(|_| snow::Error::Rng)? = self.0.take().ok_or(snow::Error::Rng)?;
        Ok(())
    }
}

#[derive(Default)]
struct KeyPair {
    private: [u8; 32],
    public: [u8; 32],
}

impl Dh for KeyPair {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        self.public.len()
    }

    fn priv_len(&self) -> usize {
        self.private.len()
    }

    fn set(&mut self, private: &[u8]) {
        self.private.copy_from_slice(private);
        self.public = x25519(self.private, X25519_BASEPOINT_BYTES);
    }

    fn generate(&mut self, random: &mut dyn Random) -> Result<(), snow::Error> {
        let mut private = [0; 32];
        random.try_fill_bytes(&mut private).map(|()| self.set(&private))
    }

    fn pubkey(&self) -> &[u8] {
        &self.public
    }

    fn privkey(&self) -> &[u8] {
        &self.private
    }

    fn dh(&self, public: &[u8], out: &mut [u8]) -> Result<(), snow::Error> {
        let (public, out) = public.first_chunk().zip(out.first_chunk_mut()).ok_or(snow::Error::Dh)?;
        *out = x25519(self.private, *public);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;
    use tfr::Digest;

    use super::*;

    #[test]
    fn a_key_unwraps_only_for_its_reader_and_its_file() {
        let key = FileKey { secret: [7; 32], upload: UploadId(Digest([9; 32])) };
        let (reader, other) = (SecretKey::from_seed([1; 32]), SecretKey::from_seed([2; 32]));
        let wrapped = key.wrap(reader.id(), [3; 32]).unwrap();
        assert_eq!(FileKey::from_wrapped(key.upload, &wrapped, &reader).unwrap().secret, key.secret);
        assert!(FileKey::from_wrapped(key.upload, &wrapped, &other).is_none());
        assert!(FileKey::from_wrapped(UploadId(Digest([8; 32])), &wrapped, &reader).is_none());
        assert_ne!(key.wrap(reader.id(), [4; 32]).unwrap().ciphertext, wrapped.ciphertext);
        // A point of small order would give everyone the key.
        assert!(key.wrap(MemberId(PublicKey([0; 32])), [3; 32]).is_none());
    }
}
