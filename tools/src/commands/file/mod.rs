//! `gcblock file`: its flags, and the commands that move no bytes.

mod find;
mod get;
mod put;
mod show;
mod source;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::bail;
use clap::{Args, Subcommand};
use grouping::MemberId;
use grouping::files::RuleChange;
use indicatif::{ProgressBar, ProgressStyle};
use overlay::FileInfo;
use reqwest::Method;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::client::{self, Client};
use crate::control::FileCall;
use crate::output;

#[derive(Subcommand)]
pub(crate) enum FileCommand {
    /// Encrypt a file and spread it over the group, for every member to read unless --private; prints its ID
    Put(put::PutArgs),
    /// Get a file back
    Get {
        #[command(flatten)]
        file: NamedFileArg,
        /// Write it to this file; - is standard output
        #[arg(long, value_name = "PATH")]
        out: PathBuf,
    },
    /// List the files that this member owns or may read
    List,
    /// Show a file's rules, and ask its holders what they have
    Show(NamedFileArg),
    /// Change who may read one of this member's files; rules that are not named stay
    Rules {
        #[command(flatten)]
        file: FileArg,
        #[command(flatten)]
        rules: RuleArgs,
        /// Take this member off the denied list
        #[arg(long, value_name = "MEMBER", value_delimiter = ',', value_parser = id_digits)]
        undeny: Vec<String>,
        /// Drop the present rules first; alone, it lets every member read
        #[arg(long)]
        reset: bool,
    },
    /// Remove one of this member's files
    Rm(FileArg),
}

#[derive(Args)]
pub(crate) struct FileArg {
    /// The file's ID, or its first 8 digits or more
    #[arg(value_name = "ID", value_parser = id_digits)]
    id: String,
}

#[derive(Args)]
pub(crate) struct NamedFileArg {
    /// The file's name, or its ID, of which the first 8 digits will do
    #[arg(value_name = "ID|NAME")]
    id_or_name: String,
}

#[derive(Args)]
pub(crate) struct RuleArgs {
    /// Let no other member read it; `file rules` then drops the present rules first
    #[arg(long, conflicts_with = "allow")]
    private: bool,

    /// Let this member read, and none that is not named; may be repeated [default: every member]
    #[arg(long, value_name = "MEMBER", value_delimiter = ',', value_parser = id_digits)]
    allow: Vec<String>,

    /// Let this member neither read nor hold the file; may be repeated
    #[arg(long, value_name = "MEMBER", value_delimiter = ',', value_parser = id_digits)]
    deny: Vec<String>,

    /// Delete the file after this many reads
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    tokens: Option<u32>,
}

fn id_digits(text: &str) -> Result<String, &'static str> {
    let digits = text.trim().to_ascii_lowercase();
    let is_sound = (8..=64).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_sound { Ok(digits) } else { Err("an ID is 64 hex digits, and its first 8 will do") }
}

impl RuleArgs {
    async fn change(&self, client: &Client) -> anyhow::Result<RuleChange> {
        let (mut allow, deny) = (members(client, &self.allow).await?, members(client, &self.deny).await?);
        if self.private {
            allow.insert(client.report().await?.status.id.parse()?);
        }
        Ok(RuleChange { allow, deny, tokens: self.tokens, ..RuleChange::default() })
    }
}

/// The members whose IDs start with these digits.
async fn members(client: &Client, starts: &[String]) -> anyhow::Result<BTreeSet<MemberId>> {
    if starts.is_empty() {
        return Ok(BTreeSet::new());
    }
    let group = client.report().await?.status.group.ok_or(overlay::CommandError::NoGroup)?;
    let member = |start: &String| {
        let mut found = group.members.iter().chain(&group.evicted).filter(|member| member.id.starts_with(start));
        match (found.next(), found.next()) {
            (Some(member), None) => Ok(member.id.parse()?),
            (Some(_), Some(_)) => bail!("several members' IDs start with {start}; give more digits"),
            // A whole ID may be a former member's, which the sidecar can tell.
            (None, _) => start.parse().or_else(|_| bail!("{start} is not a member; see `gcblock group members`")),
        }
    };
    starts.iter().map(member).collect()
}

async fn call<T: DeserializeOwned>(client: &Client, call: FileCall) -> anyhow::Result<T> {
    client::fetch(client.request(Method::POST, "files/call").json(&call)).await
}

async fn info(client: &Client, id: &str) -> anyhow::Result<FileInfo> {
    call(client, FileCall::Info { id: id.to_owned() }).await
}

fn bytes_bar(doing: &str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left");
    output::progress_bar(doing, len).with_style(style.expect("the template is well formed"))
}

pub(crate) async fn run(command: FileCommand, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        FileCommand::Put(args) => put::run(args, client, json).await,
        FileCommand::Get { file, out } => get::run(&file.id_or_name, &out, client, json).await,
        FileCommand::List => show::list(client, json).await,
        FileCommand::Show(file) => {
            show::one(&find::by_id_or_name(client, &file.id_or_name).await?.id, client, json).await
        }
        FileCommand::Rules { file: FileArg { id }, rules, undeny, reset } => {
            let reset = reset || rules.private;
            let change = RuleChange { reset, undeny: members(client, &undeny).await?, ..rules.change(client).await? };
            call::<()>(client, FileCall::Rules { id: id.clone(), change }).await?;
            let file = info(client, &id).await?;
            output::report(json, &file, || format!("Readers: {}.", show::readers(&file)))
        }
        FileCommand::Rm(file) => {
            let id = info(client, &file.id).await?.id;
            call::<()>(client, FileCall::Remove { id: id.clone() }).await?;
            output::report(json, &json!({ "id": id }), || format!("Removed {id:.8}."))
        }
    }
}
