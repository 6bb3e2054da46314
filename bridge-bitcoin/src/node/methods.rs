//! Every RPC method that gcblock calls under its own credentials. The client takes no other, so this is what an
//! `rpcwhitelist` must allow.

use std::fmt;

use overlay::ChainError;

use super::Node;

/// What gcblock needs a method for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Feature {
    Archiving,
    Pruning,
    Gateway,
    Wallets,
    Doctor,
    Crawl,
    /// `gettxoutproof` without a block hash, and without an index.
    Proofs,
    /// Filters, and the calls that search old blocks for descriptors.
    Filters,
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Archiving => "archiving",
            Self::Pruning => "pruning",
            Self::Gateway => "the gateway",
            Self::Wallets => "wallets, `rescan` and `restore --into-node`",
            Self::Doctor => "`doctor`",
            Self::Crawl => "`crawl`",
            Self::Filters => "filters and searches by descriptor",
            Self::Proofs => "`gettxoutproof` by an unspent output",
        })
    }
}

/// A method cannot be named without joining [`Method::ALL`].
macro_rules! methods {
    ($($variant:ident: $name:literal for $($feature:ident)&+,)*) => {
        /// An RPC method of Core's. It displays as its name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Method {
            $($variant,)*
        }

        impl Method {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// What fails without it, the most basic first. Every feature also needs the methods of archiving.
            pub fn needed_for(self) -> &'static [Feature] {
                match self {
                    $(Self::$variant => &[$(Feature::$feature),+],)*
                }
            }
        }
    };
}

methods! {
    GetBlock: "getblock" for Archiving,
    GetBlockchainInfo: "getblockchaininfo" for Archiving,
    GetBlockCount: "getblockcount" for Archiving,
    GetBlockHash: "getblockhash" for Archiving,
    GetBlockHeader: "getblockheader" for Archiving,
    GetChainStates: "getchainstates" for Archiving,
    GetNetworkInfo: "getnetworkinfo" for Archiving,
    GetBlockStats: "getblockstats" for Pruning & Gateway,
    PruneBlockchain: "pruneblockchain" for Pruning,
    SetNetworkActive: "setnetworkactive" for Pruning,
    DecodeRawTransaction: "decoderawtransaction" for Gateway,
    GetBestBlockHash: "getbestblockhash" for Gateway,
    GetBlockFromPeer: "getblockfrompeer" for Gateway,
    GetPeerInfo: "getpeerinfo" for Gateway & Crawl,
    GetIndexInfo: "getindexinfo" for Wallets & Doctor,
    GetWalletInfo: "getwalletinfo" for Wallets,
    ListDescriptors: "listdescriptors" for Wallets,
    LoadWallet: "loadwallet" for Wallets,
    RescanBlockchain: "rescanblockchain" for Wallets,
    ScanBlocks: "scanblocks" for Wallets,
    SubmitBlock: "submitblock" for Wallets,
    GetChainTxStats: "getchaintxstats" for Wallets & Doctor,
    GetNodeAddresses: "getnodeaddresses" for Crawl,
    GetTxOut: "gettxout" for Proofs,
    RestoreWallet: "restorewallet" for Wallets,
    GetBlockFilter: "getblockfilter" for Filters,
    GetDescriptorInfo: "getdescriptorinfo" for Filters,
    DeriveAddresses: "deriveaddresses" for Filters,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Node {
    /// The methods that the node does not let us call. It carries none of them out.
    pub async fn forbidden_methods(&self) -> Result<Vec<Method>, ChainError> {
        let mut forbidden = Vec::new();
        if !self.rpc().allows(Method::ALL).await? {
            for &method in Method::ALL {
                if !self.rpc().allows(&[method]).await? {
                    forbidden.push(method);
                }
            }
        }
        Ok(forbidden)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_docs_list_every_method_under_what_needs_it() {
        let docs = include_str!("../../../docs/clients.md");
        let mut by_feature = BTreeMap::<Feature, Vec<String>>::new();
        for method in Method::ALL {
            method.needed_for().iter().for_each(|&it| by_feature.entry(it).or_default().push(format!("`{method}`")));
        }
        for (feature, methods) in by_feature {
            let row = format!("| For {feature} | {} |", methods.join(", "));
            assert!(docs.lines().any(|line| line == row), "docs/clients.md lacks: {row}");
        }
        let names: Vec<_> = Method::ALL.iter().map(|method| method.name()).collect();
        let setting = format!("rpcwhitelist=gcblock:{}", names.join(","));
        assert!(docs.lines().any(|line| line == setting), "docs/clients.md lacks: {setting}");
    }
}
