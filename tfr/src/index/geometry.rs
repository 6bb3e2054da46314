//! Where in a run a key goes. All of it follows from the run's head.

use siphasher::sip::SipHasher13;

use super::{Form, IndexKind, Key, Posting, RunHead};
use crate::Height;

/// A look-up reads and checks one bucket, of about this many postings.
const BUCKET_BITS: u32 = 9;
/// A key that is not in a short run meets one of its postings once in 2^19 times.
const SPARSENESS_BITS: u32 = 19;

#[derive(Clone, Debug)]
pub(super) struct Geometry {
    pub(super) buckets: u32,
    /// A bucket has this many bits of positions.
    pub(super) width_bits: u32,
    /// The Rice parameter.
    pub(super) remainder_bits: u32,
    pub(super) value_bits: u32,
    coinbase_bits: u32,
    first: Height,
    /// The last block's hash depends on every key, so nobody can choose keys that collide under it.
    salt: Option<SipHasher13>,
}

impl Geometry {
    pub(super) fn of(head: &RunHead) -> Self {
        let filled = head.postings.div_ceil(1 << BUCKET_BITS);
        let (buckets, width_bits, salt) = match head.form {
            Form::Long => {
                let buckets = filled.max(2).next_power_of_two();
                (buckets, u64::BITS - buckets.ilog2(), None)
            }
            Form::Filters => (u32::try_from(head.heights.count() + 1).unwrap_or(u32::MAX), 0, None),
            Form::Short => {
                // The first bytes are the zeros of its proof of work.
                let salt = head.last_hash.0.0.last_chunk().expect("a hash has 32 bytes");
                (filled.max(1), BUCKET_BITS + SPARSENESS_BITS, Some(SipHasher13::new_with_key(salt)))
            }
        };
        let mean_gap = (u128::from(buckets) << width_bits) / u128::from(head.postings.max(1));
        let coinbase_bits = u32::from(head.kind == IndexKind::Transactions);
        Self {
            buckets,
            width_bits,
            remainder_bits: mean_gap.max(1).ilog2().min(width_bits),
            value_bits: head.heights.count().next_power_of_two().ilog2() + coinbase_bits,
            coinbase_bits,
            first: head.heights.first(),
            salt,
        }
    }

    pub(super) fn position(&self, key: Key) -> u64 {
        let Some(salt) = &self.salt else { return key.0 };
        let positions = u128::from(self.buckets) << self.width_bits;
        ((u128::from(salt.hash(&key.0.to_le_bytes())) * positions) >> u64::BITS) as u64
    }

    pub(super) fn bucket_at(&self, position: u64) -> u32 {
        ((position >> self.width_bits) as u32).min(self.buckets - 1)
    }

    pub(super) fn first_position(&self, bucket: u32) -> u64 {
        u64::from(bucket) << self.width_bits
    }

    pub(super) fn value(&self, posting: Posting) -> u64 {
        let offset = u64::from(posting.height.0 - self.first.0);
        offset << self.coinbase_bits | u64::from(posting.is_coinbase && self.coinbase_bits > 0)
    }

    pub(super) fn posting(&self, key: Key, value: u64) -> Posting {
        let height = Height(self.first.0.saturating_add((value >> self.coinbase_bits) as u32));
        Posting { key, height, is_coinbase: self.coinbase_bits > 0 && value & 1 == 1 }
    }
}
