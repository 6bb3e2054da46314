//! The flags that say where the Bitcoin node is, and how to log in.

use std::path::{self, PathBuf};

use bridge_bitcoin::NodeOptions;
use clap::Args;

/// The password has no flag, since anyone on the machine can read a command line.
const PASSWORD_VARIABLE: &str = "GCBLOCK_BITCOIN_PASSWORD";

#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Bitcoin node (found as bitcoin-cli finds it, unless these say otherwise)")]
pub(crate) struct NodeArgs {
    /// Bitcoin Core's data directory [default: ~/.bitcoin]
    #[arg(long, value_name = "DIR")]
    bitcoin_datadir: Option<PathBuf>,

    /// Its configuration file [default: bitcoin.conf in its data directory]
    #[arg(long, value_name = "FILE")]
    bitcoin_conf: Option<PathBuf>,

    /// main, test, testnet4, signet or regtest
    #[arg(long, value_name = "NAME")]
    bitcoin_network: Option<String>,

    /// Its RPC address, such as http://127.0.0.1:8332
    #[arg(long, value_name = "URL")]
    bitcoin_rpc: Option<String>,

    /// Its .cookie file
    #[arg(long, value_name = "FILE")]
    bitcoin_cookie: Option<PathBuf>,

    /// The RPC user, for a login by password
    #[arg(long, value_name = "NAME")]
    bitcoin_user: Option<String>,

    /// A file that holds that user's password; or set GCBLOCK_BITCOIN_PASSWORD
    #[arg(long, value_name = "FILE")]
    bitcoin_password_file: Option<PathBuf>,
}

impl NodeArgs {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Its paths hold in any working directory, so other commands can take it over from the sidecar.
    pub(crate) fn options(&self) -> NodeOptions {
        let absolute = |path: &PathBuf| path::absolute(path).unwrap_or_else(|_| path.clone());
        // Core looks for a relative name in its data directory. People also mean the current one.
        let conf = self.bitcoin_conf.as_ref().map(|path| if path.is_file() { absolute(path) } else { path.clone() });
        NodeOptions {
            datadir: self.bitcoin_datadir.as_ref().map(absolute),
            conf,
            network: self.bitcoin_network.clone(),
            rpc_url: self.bitcoin_rpc.clone(),
            cookie: self.bitcoin_cookie.as_ref().map(absolute),
            user: self.bitcoin_user.clone(),
            password: std::env::var(PASSWORD_VARIABLE).ok().filter(|password| !password.is_empty()),
            password_file: self.bitcoin_password_file.as_ref().map(absolute),
        }
    }
}

impl std::fmt::Debug for NodeArgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.options().fmt(f)
    }
}
