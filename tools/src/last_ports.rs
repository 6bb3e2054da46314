//! The ports that `--listen` with port 0 got last time. Without them, a group that restarts all at once could not
//! find itself again.

use std::fs;
use std::path::Path;

const FILE: &str = "ports";

/// `listen` with the remembered port in place of port 0. `None` if that changes nothing.
pub(crate) fn recalled(datadir: &Path, listen: &[String]) -> Option<Vec<String>> {
    let port: u16 = fs::read_to_string(datadir.join(FILE)).ok()?.trim().parse().ok()?;
    let [address] = listen else { return None };
    let stem = address.strip_suffix('0').filter(|stem| stem.ends_with("/tcp/") || stem.ends_with(':'))?;
    Some(vec![format!("{stem}{port}")])
}

/// It is only a hint, so a failure is no error.
pub(crate) fn remember(datadir: &Path, addresses: &[String]) {
    let port = addresses.iter().filter_map(|address| address.rsplit_once("/tcp/")?.1.parse::<u16>().ok()).next_back();
    if let Some(port) = port {
        fs::write(datadir.join(FILE), format!("{port}\n")).ok();
    }
}
