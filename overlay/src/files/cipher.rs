//! Encrypting a file's stripes and name with ChaCha20-Poly1305. Each file has a random key, and each part a nonce.

use grouping::files::UploadId;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

pub(super) const TAG_LEN: usize = 16;

/// Names are padded to this, so that holders do not learn their length.
const NAME_LEN: usize = 255;

/// No stripe has this number.
const NAME_PART: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct FileKey {
    pub(super) secret: [u8; 32],
    pub(super) upload: UploadId,
}

fn nonce(part: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&part.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl FileKey {
    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &self.secret).expect("its keys have 32 bytes"))
    }

    /// No part may be encrypted twice.
    pub(super) fn encrypt(&self, part: u32, mut bytes: Vec<u8>) -> Vec<u8> {
        let sealed = self.cipher().seal_in_place_append_tag(nonce(part), Aad::from(self.upload.0.0), &mut bytes);
        sealed.expect("a stripe is far below the cipher's limit");
        bytes
    }

    pub(super) fn decrypt(&self, part: u32, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let len = self.cipher().open_in_place(nonce(part), Aad::from(self.upload.0.0), &mut bytes).ok()?.len();
        bytes.truncate(len);
        Some(bytes)
    }

    /// A longer name is cut short.
    pub(super) fn label(&self, name: &str) -> Vec<u8> {
        let mut padded = name.as_bytes()[..name.floor_char_boundary(NAME_LEN)].to_vec();
        padded.resize(NAME_LEN, 0);
        self.encrypt(NAME_PART, padded)
    }

    pub(super) fn name(&self, label: &[u8]) -> Option<String> {
        Some(String::from_utf8_lossy(&self.decrypt(NAME_PART, label.to_vec())?).trim_end_matches('\0').to_owned())
    }
}

#[cfg(test)]
mod tests {
    use tfr::Digest;

    use super::*;

    const KEY: FileKey = FileKey { secret: [7; 32], upload: UploadId(Digest([9; 32])) };

    #[test]
    fn a_stripe_decrypts_only_unchanged_and_in_its_own_place() {
        let sealed = KEY.encrypt(3, b"a descriptor".to_vec());
        assert_eq!(sealed.len(), 12 + TAG_LEN);
        assert_eq!(KEY.decrypt(3, sealed.clone()).unwrap(), b"a descriptor");
        assert_eq!(KEY.decrypt(4, sealed.clone()), None);
        assert_eq!(FileKey { upload: UploadId(Digest([8; 32])), ..KEY }.decrypt(3, sealed.clone()), None);
        assert_eq!(KEY.decrypt(3, sealed[1..].to_vec()), None);
    }

    #[test]
    fn labels_have_one_length_and_cut_names_between_characters() {
        let long = "é".repeat(200);
        assert_eq!(KEY.label("a").len(), KEY.label(&long).len());
        assert_eq!(KEY.name(&KEY.label(&long)).unwrap(), "é".repeat(127));
    }
}
