//! One member of the demo: a stand-in node in this process, and a real sidecar process beside it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context as _, bail};
use bridge_bitcoin::stand_in::{StandIn, StandInChain, StandInOptions};
use tokio::process::{Child, Command};

use crate::client::Client;

pub(super) struct Member {
    pub(super) node: StandIn,
    pub(super) client: Client,
    process: Process,
    datadir: PathBuf,
}

struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    fn check(&mut self) -> anyhow::Result<()> {
        if let Some(status) = self.child.try_wait()? {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            bail!("a sidecar stopped ({status}): {}", log.lines().last().unwrap_or("it said nothing"));
        }
        Ok(())
    }
}

impl Drop for Process {
    /// It must be dead before its folder is removed, or it could write there again.
    fn drop(&mut self) {
        self.child.start_kill().ok();
        while let Ok(None) = self.child.try_wait() {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Member {
    pub(super) async fn start(folder: PathBuf, chain: &StandInChain) -> anyhow::Result<Self> {
        let node = StandIn::start(chain.clone(), StandInOptions::new(folder.join("stand-in"))).await?;
        let (datadir, log) = (folder.join("sidecar"), folder.join("sidecar.log"));
        let mut command = Command::new(std::env::current_exe()?);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"GCBLOCK_")) {
            command.env_remove(name);
        }
        command.arg("--datadir").arg(&datadir).args(["run", "--exit-with-stdin", "--bitcoin-rpc", &node.url()]);
        command.arg("--bitcoin-cookie").arg(node.cookie_path()).arg("--bitcoin-datadir").arg(folder.join("stand-in"));
        command.args(["--listen", "/ip4/127.0.0.1/tcp/0", "--control", "127.0.0.1:0"]);
        command.args((!chain.has_spent_outputs()).then_some("--waive-spent"));
        // In a group of its own, it does not get the terminal's Ctrl-C ahead of the demo.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(File::create(&log)?).process_group(0);
        let mut process = Process { child: command.spawn().context("cannot start a sidecar")?, log };
        loop {
            process.check()?;
            if let Ok(client) = Client::connect(&datadir).await {
                return Ok(Self { node, client, process, datadir });
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub(super) fn check(&mut self) -> anyhow::Result<()> {
        self.process.check()
    }

    /// Every file in its data directory.
    pub(super) fn stored_bytes(&self) -> io::Result<u64> {
        fn bytes_under(path: &Path) -> io::Result<u64> {
            match fs::metadata(path) {
                Ok(folder) if folder.is_dir() => fs::read_dir(path)?.map(|entry| bytes_under(&entry?.path())).sum(),
                Ok(file) => Ok(file.len()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
                Err(error) => Err(error),
            }
        }
        bytes_under(&self.datadir)
    }

    /// The most memory that its sidecar has had resident. Only Linux tells.
    pub(super) fn peak_memory_bytes(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.child.id()?)).ok()?;
        let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix("kB")?;
        Some(kibibytes.trim().parse::<u64>().ok()? << 10)
    }
}
