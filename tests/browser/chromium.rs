//! Headless Chromium, driven over the pipe of its DevTools protocol.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, fs, thread};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::eventually;

const NAMES: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];
/// Beyond the first two, these keep it from calling anyone.
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
                     --no-first-run --disable-background-networking --disable-component-update \
                     --disable-sync --no-proxy-server --hide-scrollbars";
const NO_LOOKUPS: &str = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
const PATIENCE: Duration = Duration::from_secs(120);

/// A browser with one page. Dropping it closes the browser.
pub struct Browser {
    child: Child,
    input: ChildStdin,
    output: Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    /// The uncaught exceptions, failed loads and breaches of the page's policy so far.
    pub errors: Vec<Value>,
    _profile: TempDir,
}

fn executable() -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        NAMES.iter().flat_map(|name| env::split_paths(&path).map(move |it| it.join(name)));
    candidates.find(|it| it.is_file()).expect("these tests need `chromium` on the PATH")
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        // It reads commands from descriptor 3, and answers on 4.
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null"#]).arg(executable());
        command.args(FLAGS.split_whitespace()).arg(NO_LOOKUPS);
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        // Its sandbox refuses to run as root.
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        let (input, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let (messages, output) = mpsc::channel();
        thread::spawn(move || {
            let mut all = BufReader::new(stdout).split(0).map_while(Result::ok);
            all.try_for_each(|message| messages.send(serde_json::from_slice(&message).unwrap()))
        });
        let errors = Vec::new();
        let mut this =
            Self { child, input, output, session: None, calls: 0, errors, _profile: profile };
        let target =
            this.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let attach = json!({ "targetId": target, "flatten": true });
        this.session = Some(this.call("Target.attachToTarget", attach)["sessionId"].take());
        this.call("Runtime.enable", json!({}));
        this.call("Log.enable", json!({}));
        this.call("Page.navigate", json!({ "url": url }));
        this
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.input.write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.output.recv_timeout(PATIENCE).expect("the browser answers");
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            let is_logged_error = message["params"]["entry"]["level"] == "error";
            if is_logged_error || message["method"] == "Runtime.exceptionThrown" {
                self.errors.push(message);
            }
        }
    }

    /// The value of a JavaScript expression in the page, or null if it throws.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// The visible text of each element that matches a selector.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script =
            format!("[...document.querySelectorAll({})].map(it => it.innerText)", json!(selector));
        serde_json::from_value(self.evaluate(&script)).unwrap_or_default()
    }

    /// Waits until the text of a matching element holds `text`.
    #[track_caller]
    pub fn shows(&mut self, selector: &str, text: &str) {
        eventually(&format!("{text:?} in {selector}"), || {
            thread::sleep(Duration::from_millis(50));
            self.texts(selector).iter().any(|found| found.contains(text))
        });
    }

    /// Checks that the page fits a wide and a narrow window. If `ZDF_SCREENSHOTS` names a folder, a
    /// picture of each goes there.
    #[track_caller]
    pub fn fits(&mut self, name: &str) {
        for (shape, width, height) in [("narrow", 360, 1000), ("wide", 1000, 760)] {
            let size = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
            self.call("Emulation.setDeviceMetricsOverride", size);
            assert_eq!(
                self.evaluate("document.documentElement.scrollWidth"),
                width,
                "{name}, {shape}"
            );
            if let Some(folder) = env::var_os("ZDF_SCREENSHOTS").map(PathBuf::from) {
                let shot = self.call("Page.captureScreenshot", json!({}));
                let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
                fs::write(folder.join(format!("{name}-{shape}.png")), png).unwrap();
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Asked to close, it ends its other processes too, and leaves the profile alone.
        let _ = self.input.write_all(b"{\"id\":0,\"method\":\"Browser.close\"}\0");
        while self.output.recv_timeout(Duration::from_secs(10)).is_ok() {}
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
