//! Finds the node's address and credentials in its own files, without touching the network.

use std::fmt;
use std::path::{Path, PathBuf};

use reqwest::Url;
use serde::{Deserialize, Serialize};

use super::addresses::{P2pAddress, RpcBinds, parse_port};
use super::conf::{Conf, ConfLine, network_named, read_text};
use super::rpc::Credentials;
use crate::network::{MAIN, NETWORKS, Network};

/// The settings that an operator may be told to change. None of them is a secret.
const ADVISED_SETTINGS: [&str; 7] =
    ["prune", "txindex", "txospenderindex", "rest", "blockfilterindex", "listen", "server"];

/// What the operator said about the node. The rest comes from Core's data directory and `bitcoin.conf`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NodeOptions {
    pub datadir: Option<PathBuf>,
    pub conf: Option<PathBuf>,
    pub network: Option<String>,
    pub rpc_url: Option<String>,
    pub cookie: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<String>,
    /// It wins over `password`.
    pub password_file: Option<PathBuf>,
}

impl fmt::Debug for NodeOptions {
    // Someone may have put a password in the URL too.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeOptions")
            .field("datadir", &self.datadir)
            .field("conf", &self.conf)
            .field("network", &self.network)
            .field("cookie", &self.cookie)
            .finish_non_exhaustive()
    }
}

/// Why the node cannot be found. No variant repeats text that could hold a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LocateError {
    #[error(
        "Bitcoin Core's data directory {0} does not exist: name it with --bitcoin-datadir, \
         or give --bitcoin-rpc and --bitcoin-cookie"
    )]
    NoDatadir(PathBuf),
    #[error("cannot read {path}: {reason}")]
    Unreadable { path: PathBuf, reason: String },
    #[error("{path}, line {line}: {reason}")]
    BadLine { path: PathBuf, line: usize, reason: &'static str },
    #[error("bitcoin.conf chooses several networks: keep one of chain, regtest, signet, testnet and testnet4")]
    ManyNetworks,
    #[error("there is no network named {0:?}: use main, test, testnet4, signet or regtest")]
    UnknownNetwork(String),
    #[error("{0} in bitcoin.conf has no valid value: correct it (Core takes no quotes), or give --bitcoin-rpc")]
    BadSetting(&'static str),
    #[error("the node's RPC address is not valid: write it like http://127.0.0.1:8332 (Core does not speak https)")]
    BadUrl,
    #[error(
        "the node's RPC address holds a login, which anyone can read in the list of processes: \
         give --bitcoin-user and --bitcoin-password-file instead"
    )]
    LoginInUrl,
    #[error("--bitcoin-user has no password: give --bitcoin-password-file, or leave the user out to use the cookie")]
    NoPassword,
    #[error("cannot set up an HTTP client: {0}")]
    Client(String),
    #[error("{path}, line {line}: {key} must be {form}; Core takes no quotes around a value")]
    BadValue { path: PathBuf, line: usize, key: &'static str, form: &'static str },
    #[error("the node's norpccookiefile leaves it no cookie: give --bitcoin-user and --bitcoin-password-file")]
    NoCookie,
}

/// Where the node is, and what its configuration says that its RPC does not.
pub(super) struct Location {
    pub url: Url,
    pub credentials: Credentials,
    /// The `bitcoin.conf` that applies, whether or not it exists yet.
    pub conf_path: Option<PathBuf>,
    pub blocks_dir: Option<PathBuf>,
    /// The network's folder in the data directory.
    pub network_dir: Option<PathBuf>,
    pub log_path: Option<PathBuf>,
    pub wallet_dir: Option<PathBuf>,
    pub p2p: P2pAddress,
    pub signet_challenge: Option<String>,
    pub advised_lines: Vec<(&'static str, ConfLine)>,
    pub conf: Conf,
    /// As far as its files tell.
    pub network: &'static Network,
}

pub(super) fn locate(options: &NodeOptions, default_datadir: &Path) -> Result<Location, LocateError> {
    let given_url = options.rpc_url.as_deref().map(parse_url).transpose()?;
    let given_password = options.password_file.as_deref().map(read_password).transpose()?.or(options.password.clone());
    let has_credentials = options.cookie.is_some() || given_password.is_some();
    // A node that is fully described may be on another machine, so the local default must not interfere.
    let needs_files = options.datadir.is_some() || options.conf.is_some() || given_url.is_none() || !has_credentials;
    let files = if needs_files { Files::read(options, default_datadir)? } else { Files::none(options)? };
    let setting = |key| files.conf.get(files.network, key);
    let password = |user: Option<&str>, password: &str| Credentials::Password {
        user: user.or(setting("rpcuser")).unwrap_or_default().to_owned(),
        password: password.to_owned(),
    };

    let credentials = if let Some(cookie) = &options.cookie {
        Credentials::Cookie(cookie.clone())
    } else if let Some(given) = &given_password {
        password(options.user.as_deref(), given)
    } else if let Some(configured) = setting("rpcpassword") {
        password(options.user.as_deref(), configured)
    } else if options.user.is_some() {
        return Err(LocateError::NoPassword);
    } else if files.conf.is_negated(files.network, "rpccookiefile") {
        return Err(LocateError::NoCookie);
    } else if files.datadir.is_dir() {
        let name = setting("rpccookiefile").unwrap_or(".cookie");
        Credentials::Cookie(files.datadir.join(files.network.folder).join(name))
    } else {
        return Err(LocateError::NoDatadir(files.datadir));
    };

    let is_local = given_url.is_none() && setting("rpcconnect").is_none();
    let url = rpc_url(&files, given_url.zip(options.rpc_url.as_deref()))?;
    let p2p = P2pAddress::of(&files.conf, files.network, &url, is_local)?;
    let signet_challenge = setting("signetchallenge").map(str::to_owned);
    let blocks_base = setting("blocksdir").map_or(files.datadir.as_path(), Path::new);
    let blocks_dir = needs_files.then(|| blocks_base.join(files.network.folder).join("blocks"));
    let advised_lines =
        ADVISED_SETTINGS.into_iter().filter_map(|key| Some((key, files.conf.line(files.network, key)?))).collect();
    let network_dir = needs_files.then(|| files.datadir.join(files.network.folder));
    let log_path = network_dir.as_ref().map(|dir| dir.join(setting("debuglogfile").unwrap_or("debug.log")));
    let wallet_dir = setting("walletdir").map(PathBuf::from);
    Ok(Location {
        url,
        credentials,
        blocks_dir,
        network_dir,
        log_path,
        wallet_dir,
        p2p,
        signet_challenge,
        advised_lines,
        conf_path: files.conf_path,
        conf: files.conf,
        network: files.network,
    })
}

/// `given` is the operator's own address, and how it was written.
fn rpc_url(files: &Files, given: Option<(Url, &str)>) -> Result<Url, LocateError> {
    let binds = || RpcBinds::of(&files.conf, files.network);
    let (mut url, in_rpcconnect) = match (given, files.conf.get(files.network, "rpcconnect")) {
        (Some((url, text)), _) if port_in(text).is_some() => return Ok(url),
        (Some((url, _)), _) => (url, None),
        (None, Some(host)) => (parse_url(host).map_err(|_| LocateError::BadSetting("rpcconnect"))?, port_in(host)),
        (None, None) => return binds()?.local_url().ok_or(LocateError::BadSetting("rpcbind")),
    };
    let port = binds()?.port_at(&url, in_rpcconnect);
    url.set_port(Some(port)).map_err(|()| LocateError::BadUrl)?;
    Ok(url)
}

pub(super) fn default_datadir() -> PathBuf {
    let home = std::env::home_dir().unwrap_or_default();
    home.join(if cfg!(target_os = "macos") { "Library/Application Support/Bitcoin" } else { ".bitcoin" })
}

/// What Core's files say.
struct Files {
    datadir: PathBuf,
    conf_path: Option<PathBuf>,
    conf: Conf,
    network: &'static Network,
}

impl Files {
    fn none(options: &NodeOptions) -> Result<Self, LocateError> {
        let network = options.network.as_deref().map_or(Ok(&MAIN), network_named)?;
        Ok(Self { datadir: PathBuf::new(), conf_path: None, conf: Conf::default(), network })
    }

    fn read(options: &NodeOptions, default_datadir: &Path) -> Result<Self, LocateError> {
        let base = options.datadir.as_deref().unwrap_or(default_datadir);
        if options.datadir.is_some() && !base.is_dir() {
            return Err(LocateError::NoDatadir(base.to_owned()));
        }
        let conf_path = base.join(options.conf.as_deref().unwrap_or(Path::new("bitcoin.conf")));
        let read = |given: Option<&'static Network>| {
            let mut conf = Conf::default();
            if options.conf.is_some() || conf_path.try_exists().unwrap_or(true) {
                conf.read(&conf_path)?;
            }
            let chosen = |conf: &Conf| if given.is_some() { Ok(given) } else { conf.network() };
            for include in conf.includes(chosen(&conf)?.unwrap_or(&MAIN)) {
                conf.read(&base.join(include))?;
            }
            let network = chosen(&conf)?;
            let moved = conf.get(network.unwrap_or(&MAIN), "datadir").filter(|_| options.datadir.is_none());
            let datadir = moved.map_or(base, Path::new).to_owned();
            Ok::<_, LocateError>((conf, network, datadir))
        };
        let (mut conf, mut network, mut datadir) = read(options.network.as_deref().map(network_named).transpose()?)?;
        // That network's section may include other files.
        if let Some(used) = only_network_in(&datadir).filter(|used| network.is_none() && **used != MAIN) {
            (conf, network, datadir) = read(Some(used))?;
        }
        let network = network.unwrap_or(&MAIN);
        conf.read_settings(network, &datadir.join(network.folder))?;
        Ok(Self { datadir, conf_path: Some(conf_path), conf, network })
    }
}

/// A network chosen on bitcoind's command line shows only in which folder it has used.
fn only_network_in(datadir: &Path) -> Option<&'static Network> {
    let is_used =
        |network: &&Network| ["chainstate", ".cookie"].iter().any(|n| datadir.join(network.folder).join(n).exists());
    let mut used = NETWORKS.iter().filter(is_used);
    used.next().filter(|_| used.next().is_none())
}

fn parse_url(text: &str) -> Result<Url, LocateError> {
    let text = text.trim();
    if text.contains('@') {
        return Err(LocateError::LoginInUrl);
    }
    let full = if text.contains("://") {
        text.to_owned()
    } else if text.parse::<std::net::Ipv6Addr>().is_ok() {
        format!("http://[{text}]")
    } else {
        format!("http://{text}")
    };
    Url::parse(&full).ok().filter(|url| url.scheme() == "http" && url.has_host()).ok_or(LocateError::BadUrl)
}

/// The port written in an address. `Url` cannot tell an absent port from port 80.
fn port_in(address: &str) -> Option<u16> {
    let authority = address.trim().rsplit("://").next()?.split('/').next()?;
    let (host, port) = authority.rsplit_once(':')?;
    parse_port(port).filter(|_| !host.contains(':') || host.ends_with(']'))
}

/// The one line of a file that holds a password.
fn read_password(path: &Path) -> Result<String, LocateError> {
    match read_text(path, std::convert::identity)?.trim() {
        password if password.lines().count() == 1 => Ok(password.to_owned()),
        _ => {
            Err(LocateError::Unreadable { path: path.to_owned(), reason: "it must hold one line, the password".into() })
        }
    }
}

#[cfg(test)]
#[path = "locate_tests.rs"]
mod tests;
