//! Bitcoin's networks, and the facts that differ between them.

use tfr::Height;

use crate::wire::{sha256d, write_bytes};

/// The first bytes of the hash of the public signet's challenge. Any other challenge is another chain.
const PUBLIC_SIGNET_MAGIC: [u8; 4] = [0x0a, 0x03, 0xcf, 0x40];
const PUBLIC_SIGNET_CHALLENGE: &str = "512103ad5e0edad18cb1f0fc0d28a3d4f1f3e445640337489abb10404f2d1e086be43021\
    0359ef5021964fe22d6f8e05b2463c9540ce96883fe3b278760f048f5189f2e6c452ae";

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Network {
    /// As in `getblockchaininfo` and in the sections of `bitcoin.conf`.
    pub name: &'static str,
    /// Its folder inside Core's data directory.
    pub folder: &'static str,
    pub rpc_port: u16,
    pub p2p_port: u16,
    magic: [u8; 4],
    /// The first height at which a witness commitment counts.
    pub segwit: Height,
    pub halving_interval: u32,
    /// The heights of the UTXO snapshots that Core 31 accepts.
    pub snapshots: &'static [u32],
}

pub(crate) const MAIN: Network = Network {
    snapshots: &[840_000, 880_000, 910_000, 935_000],
    ..network("main", "", 8332, [0xf9, 0xbe, 0xb4, 0xd9], 481_824)
};
pub(crate) const REGTEST: Network = Network {
    halving_interval: 150,
    snapshots: &[110, 200, 299],
    ..network("regtest", "regtest", 18443, [0xfa, 0xbf, 0xb5, 0xda], 0)
};
pub(crate) static NETWORKS: [Network; 5] = [
    MAIN,
    Network {
        snapshots: &[2_500_000, 4_840_000],
        ..network("test", "testnet3", 18332, [0x0b, 0x11, 0x09, 0x07], 834_624)
    },
    Network { snapshots: &[90_000, 120_000], ..network("testnet4", "testnet4", 48332, [0x1c, 0x16, 0x3f, 0x28], 1) },
    Network { snapshots: &[160_000, 290_000], ..network("signet", "signet", 38332, PUBLIC_SIGNET_MAGIC, 1) },
    REGTEST,
];

const fn network(name: &'static str, folder: &'static str, rpc_port: u16, magic: [u8; 4], segwit: u32) -> Network {
    let (p2p_port, segwit) = (rpc_port + 1, Height(segwit));
    Network { name, folder, rpc_port, p2p_port, magic, segwit, halving_interval: 210_000, snapshots: &[] }
}

impl Network {
    /// The network whose rules the chain named `chain` follows.
    pub(crate) fn of_chain(chain: &str) -> Option<&'static Self> {
        let name = if chain.starts_with("signet-") { "signet" } else { chain };
        NETWORKS.iter().find(|network| network.name == name)
    }

    /// About what a transaction takes in a node's block and undo files: the chain's size over its number of
    /// transactions, both from Core 31's `chainparams.cpp`. A chain without such figures is taken to be like mainnet.
    pub(crate) fn bytes_per_transaction(chain: &str) -> u64 {
        match chain {
            "test" => 457,
            "testnet4" => 2184,
            "signet" => 837,
            _ => 651,
        }
    }

    pub(crate) fn with_magic(magic: [u8; 4]) -> Option<&'static Self> {
        NETWORKS.iter().find(|network| network.magic == magic)
    }
}

/// Names a signet. All signets share their first block, so only the challenge tells them apart.
pub(crate) fn signet_name(challenge: &[u8]) -> String {
    if const_hex::encode(challenge) == PUBLIC_SIGNET_CHALLENGE {
        return "signet".to_owned();
    }
    let mut script = Vec::new();
    write_bytes(&mut script, challenge);
    format!("signet-{}", const_hex::encode(&sha256d(&[&script])[..16]))
}

/// The four bytes that start each block in a `blk` file, and each P2P message, on the chain named `chain`.
pub fn magic(chain: &str) -> Option<[u8; 4]> {
    match chain.strip_prefix("signet-") {
        Some(hash) => const_hex::decode_to_array(hash.get(..8)?).ok(),
        None => Network::of_chain(chain).map(|network| network.magic),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn magics_agree_with_the_bitcoin_crate() {
        for network in &NETWORKS {
            let theirs = bitcoin::Network::from_core_arg(network.name).unwrap().magic();
            assert_eq!(magic(network.name), Some(theirs.to_bytes()));
        }
        assert_eq!(magic("liquid"), None);
    }

    #[test]
    fn a_custom_signet_is_its_own_chain() {
        let public = const_hex::decode(PUBLIC_SIGNET_CHALLENGE).unwrap();
        assert_eq!(sha256d(&[&[public.len() as u8], &public])[..4], PUBLIC_SIGNET_MAGIC);
        assert_eq!(signet_name(&public), "signet");
        let custom = signet_name(&[0x51]);
        assert_ne!(custom, signet_name(&[0x52]));
        assert_eq!(magic(&custom), Some([0x54, 0xd2, 0x6f, 0xbd]));
        assert_eq!(Network::of_chain(&custom).unwrap().name, "signet");
    }
}
