//! `backup web`, through plain HTTP and through a real browser.

mod browser;
mod chromium;
mod http;
mod serving;

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::cli::sandbox::Sandbox;

/// The program, serving the sandbox's repository until this is dropped.
struct Server {
    process: Child,
    url: String,
    /// `127.0.0.1:PORT`.
    address: String,
    /// `/TOKEN/`.
    base: String,
}

impl Server {
    fn start(sandbox: &Sandbox) -> Self {
        let mut process = sandbox
            .command("web")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let url = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let (address, base) = url
            .strip_prefix("http://")
            .unwrap()
            .split_once('/')
            .unwrap();
        Self {
            process,
            address: address.into(),
            base: format!("/{base}"),
            url,
        }
    }

    fn get(&self, route: &str) -> http::Response {
        let head = format!(
            "GET {}{route} HTTP/1.1\r\nHost: {}",
            self.base, self.address
        );
        http::send(&self.address, &head, "")
    }

    #[track_caller]
    fn page(&self, route: &str) -> String {
        let response = self.get(route);
        assert_eq!(response.status, 200, "{route}: {}", response.text());
        response.text()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Overwrites a stretch of the largest pack, starting this many percent into it.
fn damage_data(sandbox: &Sandbox, percent: usize) {
    let packs = walkdir::WalkDir::new(
        sandbox
            .path(crate::cli::sandbox::DEFAULT_REPO)
            .join("packs"),
    );
    let paths = packs.into_iter().map(|entry| entry.unwrap().into_path());
    let pack = paths
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let mut bytes = std::fs::read(&pack).unwrap();
    let length = bytes.len();
    bytes[length * percent / 100..][..length / 20].fill(0);
    std::fs::remove_file(&pack).unwrap();
    std::fs::write(pack, bytes).unwrap();
}
