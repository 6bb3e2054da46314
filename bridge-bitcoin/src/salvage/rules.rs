//! What a block must meet when no node vouches for its header.

use bitcoin::hashes::Hash as _;
use bitcoin::params::Params;
use bitcoin::{CompactTarget, Target};
use overlay::Header;
use tfr::{BlockHash, Height};

use crate::block::Block;
use crate::check::check_block;
use crate::network::{NETWORKS, Network};
use crate::wire::{block_hash, field, link, reversed};

pub(super) struct Rules {
    pub network: &'static Network,
    params: Params,
    pub genesis: BlockHash,
}

pub(super) fn bits_of(header: &Header) -> CompactTarget {
    CompactTarget::from_consensus(u32::from_le_bytes(field(header, 72)))
}

/// How many hashes a block takes on average. No chain's sum comes near the limit.
pub(super) fn work(bits: CompactTarget) -> u128 {
    match Target::from_compact(bits).to_work().to_le_bytes().as_chunks() {
        (&[low, high], _) if high == [0; 16] => u128::from_le_bytes(low),
        _ => u128::MAX,
    }
}

impl Rules {
    pub(super) fn of(network: &'static Network) -> Self {
        let theirs = bitcoin::Network::from_core_arg(network.name).expect("the library knows Core's networks");
        let genesis = block_hash(bitcoin::constants::genesis_block(theirs).block_hash().to_byte_array());
        Self { network, params: Params::new(theirs), genesis }
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        NETWORKS.iter().map(Self::of)
    }

    /// Whether `header` has the work that it claims, and could be at `height` of this chain.
    pub(super) fn admits(&self, height: Height, header: &Header) -> bool {
        let (link, target) = (link(header), Target::from_compact(bits_of(header)));
        let is_possible = if self.params.no_pow_retargeting {
            bits_of(header) == self.params.max_attainable_target.to_compact_lossy()
        } else {
            target <= self.params.max_attainable_target
        };
        is_possible
            && target.is_met_by(bitcoin::BlockHash::from_byte_array(reversed(link.hash.0.0)))
            && (height == Height(0)) == (link.hash == self.genesis)
            && (height == Height(1)) == (link.parent == self.genesis)
    }

    /// As Core's `PermittedDifficultyTransition`, so that a cheap block cannot follow a dear one.
    pub(super) fn may_follow(&self, height: Height, parents: CompactTarget, own: CompactTarget) -> bool {
        if self.params.allow_min_difficulty_blocks {
            return true;
        }
        if u64::from(height.0) % self.params.difficulty_adjustment_interval() != 0 {
            return own == parents;
        }
        let (before, rounded) =
            (Target::from_compact(parents), |it: Target| Target::from_compact(it.to_compact_lossy()));
        let permitted =
            rounded(before.min_transition_threshold())..=rounded(before.max_transition_threshold(&self.params));
        permitted.contains(&Target::from_compact(own))
    }

    /// The header of `raw`, if the block is all that it commits to, and could be at `height`.
    pub(super) fn checked<'a>(&self, height: Height, raw: &'a [u8]) -> Option<&'a Header> {
        let header = raw.first_chunk().filter(|header| self.admits(height, header))?;
        check_block(self.network, height, header, raw).ok()?;
        (!self.demands_height(height) || self.states_height(height, raw)).then_some(header)
    }

    /// Whether a block's coinbase must begin with its height there (BIP 34). Regtest may be run without that rule.
    pub(super) fn demands_height(&self, height: Height) -> bool {
        height.0 >= self.params.bip34_height.max(1) && !self.params.no_pow_retargeting
    }

    /// Some coinbases of version 1 blocks begin with what reads as a later height, so BIP 34's version counts too.
    fn states_height(&self, height: Height, raw: &[u8]) -> bool {
        let start = bitcoin::script::Builder::new().push_int(height.0.into()).into_bytes();
        raw.first_chunk().is_some_and(|version| i32::from_le_bytes(*version) >= 2)
            && Block::parse(raw).is_ok_and(|block| block.txs[0].inputs().all(|it| it.script.starts_with(&start)))
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::consensus::serialize;

    use super::*;
    use crate::network::{MAIN, REGTEST};
    use crate::stand_in::StandInChain;

    #[test]
    fn a_block_needs_its_chain_s_work_and_its_place() {
        let (main, regtest, chain) = (Rules::of(&MAIN), Rules::of(&REGTEST), StandInChain::generate(4, 1));
        let genesis = serialize(&bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin));
        assert!(main.checked(Height(0), &genesis).is_some() && main.checked(Height(7), &genesis).is_none());
        assert!(regtest.checked(Height(0), &genesis).is_none());
        let mut block = chain.block(Height(2)).to_vec();
        assert!(regtest.checked(Height(2), &block).is_some() && main.checked(Height(2), &block).is_none());
        assert!(regtest.checked(Height(1), &block).is_none());
        while link(block.first_chunk().unwrap()).hash.0.0[0] < 0x80 {
            block[76] += 1;
        }
        assert!(regtest.checked(Height(2), &block).is_none());
    }

    #[test]
    fn a_coinbase_states_a_height_only_from_version_2_on() {
        let (main, mut block) = (Rules::of(&MAIN), bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin));
        block.txdata[0].input[0].script_sig = bitcoin::script::Builder::new().push_int(490_897).into_script();
        assert!(!main.states_height(Height(490_897), &serialize(&block)));
        block.header.version = bitcoin::block::Version::TWO;
        assert!(main.states_height(Height(490_897), &serialize(&block)));
        assert!(!main.states_height(Height(490_898), &serialize(&block)));
    }

    #[test]
    fn difficulty_changes_only_between_periods_and_at_most_fourfold() {
        let may_follow = |height, parents, own| {
            let [parents, own] = [parents, own].map(CompactTarget::from_consensus);
            Rules::of(&MAIN).may_follow(Height(height), parents, own)
        };
        // From Core's pow_tests.cpp.
        assert!(may_follow(68_544, 0x1c05_a3f4, 0x1c01_68fd) && !may_follow(68_544, 0x1c05_a3f4, 0x1c01_68fc));
        assert!(may_follow(46_368, 0x1c38_7f6f, 0x1d00_e1fd) && !may_follow(46_368, 0x1c38_7f6f, 0x1d00_e1fe));
        assert!(may_follow(46_369, 0x1c38_7f6f, 0x1c38_7f6f) && !may_follow(46_369, 0x1c38_7f6f, 0x1c38_7f70));
    }

    #[test]
    #[ignore = "needs ../shared"]
    fn shared_data_mainnet_blocks_pass_at_their_own_heights() {
        let main = Rules::of(&MAIN);
        for entry in std::fs::read_dir(crate::shared_data("mainnet-blocks")).unwrap() {
            let path = entry.unwrap().path();
            let height = path.file_stem().unwrap().to_str().unwrap()["mainnet-".len()..].parse().unwrap();
            let raw = std::fs::read(&path).unwrap();
            assert!(main.checked(Height(height), &raw).is_some(), "{height}");
            assert!(height < 227_931 || main.checked(Height(height + 1), &raw).is_none(), "{height}");
        }
    }
}
