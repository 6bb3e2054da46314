//! A real `gcblock run` process, driven through the command line as an operator would.

use std::fs::{self, File};
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Generous, since tests share few cores. It bounds a hang, and measures nothing.
const PATIENCE: Duration = Duration::from_secs(300);

/// The `gcblock` command with no settings from outside: `GCBLOCK_EXE`, or the one that was built with this test.
pub fn gcblock() -> Command {
    let beside = || Some(std::env::current_exe().ok()?.parent()?.parent()?.join("gcblock"));
    let exe = std::env::var_os("GCBLOCK_EXE").map(PathBuf::from).or_else(beside).filter(|exe| exe.is_file());
    without_settings(&exe.expect("gcblock is built: run `cargo build` first, or set GCBLOCK_EXE"))
}

/// The binary of the release whose format level is 1.
pub fn released_exe() -> PathBuf {
    std::env::var_os("RELEASED_GCBLOCK_EXE").expect("RELEASED_GCBLOCK_EXE is set").into()
}

fn without_settings(exe: &Path) -> Command {
    let mut command = Command::new(exe);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"GCBLOCK_")) {
        command.env_remove(name);
    }
    command
}

/// Waits until `holds` gives `Ok`, and panics with its last error if it never does.
#[track_caller]
pub fn eventually<T>(mut holds: impl FnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match holds() {
            Ok(value) => return value,
            Err(why) => assert!(began.elapsed() < PATIENCE, "gave up waiting: {why}"),
        }
        std::thread::sleep((began.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(250)));
    }
}

/// It is killed when dropped. In a failing test its log is printed first.
pub struct Sidecar {
    datadir: PathBuf,
    /// The flags of `run`. A change takes effect at the next start.
    pub flags: Vec<String>,
    /// The group ID that it runs under from its next start, if not ours.
    pub unix_group: Option<u32>,
    /// Another version of gcblock, for its commands from now on and for its next start.
    pub exe: Option<PathBuf>,
    launcher: Vec<String>,
    process: Option<Child>,
}

impl Sidecar {
    /// Returns once it answers. Unless `flags` say otherwise, it listens on a loopback address of its own.
    pub fn start(datadir: PathBuf, flags: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::start_through(Vec::new(), datadir, flags)
    }

    /// The same, with every command run by a program such as `nsenter`, given with its arguments.
    pub fn start_through(
        launcher: Vec<String>,
        datadir: PathBuf,
        flags: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        Self::launch(None, launcher, datadir, flags)
    }

    /// As [`start`](Self::start), with `exe` in place of this version.
    pub fn start_version(
        exe: Option<PathBuf>,
        datadir: PathBuf,
        flags: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        Self::launch(exe, Vec::new(), datadir, flags)
    }

    fn launch(
        exe: Option<PathBuf>,
        launcher: Vec<String>,
        datadir: PathBuf,
        flags: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        let mut flags: Vec<_> = flags.into_iter().map(|flag| flag.to_string()).collect();
        // With an address to itself, nothing else can take its port while it is down.
        let [a, b, c] = rand::random::<[u8; 3]>().map(|byte| byte.clamp(1, 254));
        for (flag, value) in [("--listen", format!("/ip4/127.{a}.{b}.{c}/tcp/0")), ("--control", "127.0.0.1:0".into())]
        {
            if !flags.iter().any(|given| given == flag) {
                flags.extend([flag.to_owned(), value]);
            }
        }
        let mut sidecar = Self { datadir, flags, unix_group: None, exe, launcher, process: None };
        sidecar.restart();
        sidecar
    }

    /// Kills it if it runs, starts it, and returns once it answers.
    pub fn restart(&mut self) {
        self.spawn();
        eventually(|| {
            let ended = self.process.as_mut().and_then(|process| process.try_wait().expect("it is our child"));
            assert!(ended.is_none(), "the sidecar stopped as it started: {}", self.log());
            self.try_status()
        });
    }

    /// As [`restart`](Self::restart), without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        fs::create_dir_all(self.datadir.parent().expect("it has a parent")).expect("the folder is made");
        let log = File::options().create(true).append(true).open(self.log_path()).expect("the log opens");
        let mut run = self.command(&["run", "--exit-with-stdin"]);
        let run = run.args(&self.flags).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
        if let Some(group) = self.unix_group {
            run.gid(group);
        }
        self.process = Some(run.spawn().expect("gcblock starts"));
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().expect("it is our child");
        }
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        let pid = rustix::process::Pid::from_child(self.process.as_ref().expect("it is running"));
        rustix::process::kill_process(pid, signal).expect("it is our child");
    }

    /// Waits for it to end by itself.
    pub fn wait(&mut self) -> ExitStatus {
        let mut process = self.process.take().expect("it is running");
        eventually(|| process.try_wait().expect("it is our child").ok_or_else(|| "it still runs".to_owned()))
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Child::id)
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn datadir(&self) -> &Path {
        &self.datadir
    }

    fn log_path(&self) -> PathBuf {
        self.datadir.with_extension("log")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    /// `gcblock --datadir DIR ARGS`, ready to be run.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.exe.as_deref().map_or_else(gcblock, without_settings);
        if let Some((program, its_args)) = self.launcher.split_first() {
            let direct = std::mem::replace(&mut command, Command::new(program));
            command.args(its_args).arg(direct.get_program());
            direct.get_envs().for_each(|(name, _)| _ = command.env_remove(name));
        }
        command.arg("--datadir").arg(&self.datadir).args(args);
        command
    }

    /// The standard output of a command that succeeds, or else its standard error.
    pub fn try_run(&self, args: &[&str]) -> Result<Vec<u8>, String> {
        let Output { status, stdout, stderr } = self.command(args).output().expect("gcblock starts");
        if status.success() { Ok(stdout) } else { Err(String::from_utf8_lossy(&stderr).into_owned()) }
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> String {
        match self.try_run(args) {
            Ok(output) => String::from_utf8_lossy(&output).trim().to_owned(),
            Err(error) => panic!("{args:?} failed: {error}"),
        }
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat())).expect("it prints one JSON value")
    }

    /// Asserts that a command exits 1, and gives what it said.
    #[track_caller]
    pub fn refusal(&self, args: &[&str]) -> String {
        let output = self.command(args).output().expect("gcblock starts");
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(1), "{args:?} said: {said}");
        said
    }

    pub fn try_status(&self) -> Result<Value, String> {
        serde_json::from_slice(&self.try_run(&["status", "--json"])?).map_err(|error| error.to_string())
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    pub fn id(&self) -> String {
        overlay::read_identity(&self.datadir).expect("it has run").id().to_string()
    }

    /// The first status that satisfies `holds`.
    #[track_caller]
    pub fn wait_until(&self, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(|| {
            self.try_status().and_then(|status| if holds(&status) { Ok(status) } else { Err(format!("{status:#}")) })
        })
    }

    /// Its status once it has made this many more audits, for a test that something does not happen meanwhile.
    #[track_caller]
    pub fn after_audits(&self, more: u64) -> Value {
        let audits = |status: &Value| status["counters"]["audits_passed"].as_u64().expect("it is a count");
        let before = audits(&self.status());
        self.wait_until(|status| audits(status) >= before + more || status["group"]["standing"] == "left")
    }

    /// Joins the group of `member`.
    #[track_caller]
    pub fn join(&self, member: &Self) {
        self.run(&["group", "join", &member.run(&["group", "invite"])]);
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<_> = log.lines().rev().take(25).collect();
            eprintln!("--- {}\n{}", self.log_path().display(), last.into_iter().rev().collect::<Vec<_>>().join("\n"));
        }
    }
}
