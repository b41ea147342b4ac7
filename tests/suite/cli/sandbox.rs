//! A home folder of its own in which to run the program, with nothing inherited from the
//! environment.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub use crate::support::noise;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_backup");

/// Where the program puts a repository when none is named.
pub const DEFAULT_REPO: &str = ".local/share/backup/repo";

pub struct Sandbox {
    home: TempDir,
}

impl Sandbox {
    /// Starts with `data/a.txt` and `data/sub/b.txt`.
    pub fn new() -> Self {
        let sandbox = Self {
            home: TempDir::new().unwrap(),
        };
        sandbox.write("data/a.txt", "alpha\n");
        sandbox.write("data/sub/b.txt", "beta\n");
        sandbox
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.home.path().canonicalize().unwrap().join(relative)
    }

    pub fn write(&self, relative: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative)).unwrap()
    }

    pub fn configure(&self, toml: impl AsRef<[u8]>) {
        self.write(".config/backup/config.toml", toml);
    }

    /// Any program, started in the home folder.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("HOME", self.path(""))
            .env("PATH", "/usr/bin:/bin")
            .env("TZ", "UTC0");
        command.current_dir(self.path("")).stdin(Stdio::null());
        command
    }

    /// `backup` with the space-separated `words`.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(PROGRAM);
        command.args(words.split_whitespace());
        command
    }

    /// Runs `backup`, which must succeed.
    #[track_caller]
    pub fn ok(&self, words: &str) -> Outcome {
        self.command(words).exits(0)
    }

    #[track_caller]
    pub fn fails(&self, code: i32, words: &str) -> Outcome {
        self.command(words).exits(code)
    }

    /// Takes a snapshot and gives its id.
    #[track_caller]
    pub fn snapshot(&self, words: &str) -> String {
        self.ok(&format!("--json snapshot {words}")).summary()["id"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// One field of each snapshot, oldest first.
    #[track_caller]
    pub fn listed(&self, field: &str) -> Vec<Value> {
        self.ok("list --json")
            .json()
            .iter()
            .map(|snapshot| snapshot[field].clone())
            .collect()
    }
}

pub trait Exits {
    /// Runs to the end, which must come with this exit code.
    fn exits(&mut self, code: i32) -> Outcome;
}

impl Exits for Command {
    #[track_caller]
    fn exits(&mut self, code: i32) -> Outcome {
        let Output {
            status,
            stdout,
            stderr,
        } = self.output().unwrap();
        let [stdout, stderr] =
            [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(
            status.code(),
            Some(code),
            "{:?}\n{stdout}{stderr}",
            self.get_args()
        );
        Outcome { stdout, stderr }
    }
}

pub struct Outcome {
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// The lines of standard output, each of which must be an object with a type.
    #[track_caller]
    pub fn json(&self) -> Vec<Value> {
        let lines: Vec<Value> = self
            .stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        assert!(
            lines.iter().all(|line| line["type"].is_string()),
            "{}",
            self.stdout
        );
        lines
    }

    #[track_caller]
    pub fn summary(&self) -> Value {
        let last = self.json().pop().unwrap();
        assert_eq!(last["type"], "summary");
        last
    }

    #[track_caller]
    pub fn prints(&self, text: &str) -> &Self {
        assert!(
            self.stdout.contains(text),
            "{text:?} is not in standard output:\n{}",
            self.stdout
        );
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(
            self.stderr.contains(text),
            "{text:?} is not in standard error:\n{}",
            self.stderr
        );
        self
    }
}

/// `text` as various editors would save it.
pub fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let windows = text.replace('\n', "\r\n");
    [
        format!("\u{feff}\r\n{windows}\r\n").into_bytes(),
        text.trim_end().replace('\n', "\r").into_bytes(),
        format!("\u{feff}{windows}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ]
}

/// Waits for something that another process is sure to do.
#[track_caller]
pub fn wait_until(mut has_happened: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !has_happened() {
        assert!(started.elapsed().as_secs() < 120, "it did not happen");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}
