//! Drives a headless Chromium through WebDriver.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use serde_json::{Value, json};

use super::http;
use crate::support::skip::{Remedy, skip};

pub const ENTER: &str = "\u{e007}";
/// The key under which WebDriver names an element.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

const FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--remote-debugging-pipe",
    // These keep it off the network.
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Chromium {
    driver: Child,
    address: String,
    session: String,
}

fn on_path(names: &[&str]) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH")?;
    let mut paths = std::env::split_paths(&folders)
        .flat_map(|folder| names.iter().map(move |name| folder.join(name)));
    paths.find(|path| path.is_file())
}

/// Waits for something that the browser does in its own time.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Chromium {
    /// It keeps everything below `home`, and saves files in `downloads` there. Nothing if it is not
    /// installed.
    pub fn start(home: &Path) -> Option<Self> {
        let Some((browser, driver)) =
            on_path(&["chromium", "chromium-browser"]).zip(on_path(&["chromedriver"]))
        else {
            skip(
                "chromium and chromedriver",
                Remedy::Install("chromium chromium-driver"),
            );
            return None;
        };
        let mut command = Command::new(driver);
        // Without a UTF-8 locale it saves files only under ASCII names.
        command
            .arg("--port=0")
            .env_clear()
            .env("LANG", "C.UTF-8")
            .env("HOME", home)
            .env("PATH", "/usr/bin:/bin")
            .process_group(0);
        let mut driver = command
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap())
            .lines()
            .map(Result::unwrap);
        let port = lines.find_map(|line| {
            Some(
                line.split_once("successfully on port ")?
                    .1
                    .trim_end_matches('.')
                    .to_owned(),
            )
        });
        let mut chromium = Self {
            driver,
            address: format!("127.0.0.1:{}", port.unwrap()),
            session: "/session".into(),
        };
        let mut flags = FLAGS.map(String::from).to_vec();
        flags.push(format!(
            "--user-data-dir={}",
            home.join("profile").display()
        ));
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then(|| "--no-sandbox".into()),
        );
        let preferences = json!({"download.default_directory": home.join("downloads")});
        let options = json!({"binary": browser, "args": flags, "prefs": preferences});
        let session = chromium.post(
            "",
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}}),
        );
        chromium.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        Some(chromium)
    }

    fn call(&self, method: &str, path: &str, body: &Value) -> Result<Value, String> {
        let head = format!(
            "{method} {}{path} HTTP/1.1\r\nHost: {}",
            self.session, self.address
        );
        let response = http::send(&self.address, &head, &body.to_string());
        let mut answer: Value =
            serde_json::from_slice(&response.body).map_err(|error| error.to_string())?;
        if response.status == 200 {
            Ok(answer["value"].take())
        } else {
            Err(answer.to_string())
        }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.call("POST", path, &body).unwrap()
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    pub fn resize(&self, width: u32) {
        let screen =
            json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen}),
        );
    }

    pub fn prefer(&self, scheme: &str) {
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setEmulatedMedia", "params": media}),
        );
    }

    /// Presses keys, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|way| json!({"type": way, "value": key})));
        let keyboard =
            json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Vec<_>>()});
        self.post("/actions", json!({"actions": [keyboard]}));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        let element = self.post(
            "/element",
            json!({"using": "css selector", "value": selector}),
        );
        self.post(
            &format!("/element/{}/click", element[ELEMENT].as_str().unwrap()),
            json!({}),
        );
    }

    /// The value of a JavaScript expression; null while the page is being replaced.
    pub fn value(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.call("POST", "/execute/sync", &script)
            .unwrap_or_default()
    }

    /// Waits for a loaded page that shows this text.
    #[track_caller]
    pub fn sees(&self, text: &str) {
        let shown = || self.value("document.readyState == 'complete' && document.body.innerText");
        eventually(text, || shown().as_str()?.contains(text).then_some(()));
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let _ = self.call("DELETE", "", &json!({}));
        }
        // The group holds only the driver and the browser that it started.
        let _ = rustix::process::kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
