//! `gcblock config`.

use std::ffi::OsString;
use std::path::Path;

use clap::Args;
use serde_json::{Map, json};

use crate::{config, output};

#[derive(Args)]
pub(crate) struct ConfigArgs {
    /// Print a commented gcblock.toml to start from
    #[arg(long)]
    example: bool,
}

pub(crate) fn run(ConfigArgs { example }: ConfigArgs, datadir: &Path, json: bool) -> anyhow::Result<()> {
    if example {
        return output::report(json, &json!({ "example": config::EXAMPLE }), || config::EXAMPLE.to_owned());
    }
    let (mut object, mut rows) = (Map::new(), Vec::new());
    for (name, setting) in config::load(datadir)? {
        let values: Vec<_> = setting.values.iter().map(|value| shown(&name, value)).collect();
        object.insert(name.clone(), json!({ "values": values, "source": setting.source }));
        rows.push([name, values.join(", "), setting.source]);
    }
    output::report(json, &object, || match rows.is_empty() {
        true => format!("Neither {} nor a variable sets anything.", datadir.join(config::FILE).display()),
        false => output::table([["SETTING", "VALUE", "FROM"].map(str::to_owned)].into_iter().chain(rows)),
    })
}

/// This output gets pasted into requests for help, so a login in the node's URL is left out.
fn shown(name: &str, value: &OsString) -> String {
    let text = value.to_string_lossy();
    match text.rsplit_once('@') {
        Some((_, host)) if name == "bitcoin-rpc" => format!("…@{host}"),
        _ => text.into_owned(),
    }
}
