//! A headless Chromium, driven through its DevTools pipe, for the tests named `real_browser`. It resolves no names.

use std::io::{BufRead as _, BufReader, Write as _};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

const FLAGS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// A browser with one tab. Dropping it closes it.
pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    tab: Option<Value>,
    calls: u64,
    _profile: TempDir,
}

impl Browser {
    /// Starts `$CHROMIUM_EXE`, or `chromium`, and shows `url`.
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().expect("a folder is made");
        // Chromium wants its pipe on descriptors 3 and 4, which only a shell sets up without unsafe code.
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"exec "${CHROMIUM_EXE:-chromium}" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        shell.args(FLAGS).arg(format!("--user-data-dir={}", profile.path().display()));
        shell.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut process = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("sh starts");
        let replies = BufReader::new(process.stdout.take().expect("it is piped"));
        let mut browser = Self { process, replies, tab: None, calls: 0, _profile: profile };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }));
        browser.tab = Some(attached["sessionId"].take());
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// A method of the DevTools protocol.
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        const GONE: &str = "Chromium runs: install it, or set CHROMIUM_EXE";
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        self.tab.iter().for_each(|tab| request["sessionId"] = tab.clone());
        write!(self.process.stdin.as_mut().expect("it is piped"), "{request}\0").expect(GONE);
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).expect(GONE);
            let mut reply: Value = serde_json::from_slice(bytes.split_last().expect(GONE).1).expect("it sends JSON");
            if reply["id"] == self.calls {
                assert!(reply["error"].is_null(), "{method} failed: {reply}");
                return reply["result"].take();
            }
        }
    }

    /// The value of a JavaScript expression in the tab.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }))["result"]["value"]
            .take()
    }

    /// The whole page, as a PNG.
    pub fn screenshot(&mut self) -> Vec<u8> {
        let (width, height) = (self.evaluate("innerWidth"), self.evaluate("document.body.scrollHeight"));
        let clip = json!({ "x": 0, "y": 0, "width": width, "height": height, "scale": 1 });
        let shot = self.call("Page.captureScreenshot", json!({ "clip": clip, "captureBeyondViewport": true }));
        data_encoding::BASE64.decode(shot["data"].as_str().unwrap_or_default().as_bytes()).expect("it is Base64")
    }
}

impl Drop for Browser {
    /// Chromium ends, with its children, when its pipe closes. `wait` closes it.
    fn drop(&mut self) {
        self.process.wait().ok();
    }
}
