//! Low limits on memory, threads and open files: the program works with less, or says what it lacks.

use std::fs::File;
use std::os::unix::process::CommandExt;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::sandbox::{Exits, PROGRAM, Sandbox, noise};
use crate::files::users::{by_descriptor, is_root};

/// A user with no other processes, since root is exempt from the limit on them.
const USER: u32 = 61077;
const COMMANDS: [&str; 7] = [
    "snapshot data --force",
    "list",
    "restore latest out --overwrite",
    "export latest",
    "check --read-data",
    "prune --keep-last 1",
    "run",
];

struct Limited(Sandbox);

impl Limited {
    fn new() -> Self {
        let home = Sandbox::new();
        home.write("data/big", noise(1, 3 << 20));
        home.write("password", "test");
        home.configure("paths = '~/data'\npassword-file = '~/password'\nkeep-last = 1");
        home.snapshot("data");
        if is_root() {
            home.program("chown").args(["-R", &USER.to_string(), "."]).exits(0);
        }
        Self(home)
    }

    /// Whether the command worked. If not, it must have named one of the `causes`.
    fn works(&self, words: &str, resource: Resource, limit: u64, causes: &[&str]) -> bool {
        let program = File::open(PROGRAM).unwrap();
        let mut command = by_descriptor(&program);
        command.args(words.split(' ')).env_clear().env("HOME", self.0.path("")).current_dir(self.0.path(""));
        if is_root() {
            command.uid(USER).gid(USER);
        }
        let limit_itself =
            move || Ok(setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) })?);
        // SAFETY: the closure makes one system call.
        let output = unsafe { command.pre_exec(limit_itself) }.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        let is_clear =
            matches!(output.status.code(), Some(1 | 3)) && causes.iter().any(|cause| said.contains(cause));
        assert!(
            (output.status.success() || is_clear) && !said.contains("panicked"),
            "{words} under {resource:?} {limit}: {}\n{said}",
            output.status
        );
        output.status.success()
    }

    /// Every command must work under the last limit, and the repository must be sound after them all.
    fn sweep(&self, resource: Resource, limits: &[u64], causes: &[&str]) {
        for words in COMMANDS {
            let worked: Vec<_> =
                limits.iter().map(|&limit| self.works(words, resource, limit, causes)).collect();
            assert_eq!(worked.last(), Some(&true), "{words}");
        }
        self.0.ok("check --read-data");
    }
}

#[test]
fn little_address_space() {
    let program = std::fs::metadata(PROGRAM).unwrap().len();
    let limits = [30, 60, 90, 300].map(|mebibytes| program + (mebibytes << 20));
    Limited::new().sweep(Resource::As, &limits, &["memory"]);
}

#[test]
fn few_open_files() {
    Limited::new().sweep(Resource::Nofile, &[8, 12, 16, 48], &["Too many open files"]);
}

#[test]
fn few_threads() {
    let limited = Limited::new();
    assert!(limited.works("list", Resource::Nproc, 1, &[]));
    if crate::files::users::root_or_skip("counting one user's threads") {
        limited.sweep(Resource::Nproc, &[1, 2, 4, 6, 40], &["cannot start a thread"]);
    }
}

#[test]
fn hooks_run_when_memory_runs_out() {
    let limited = Limited::new();
    limited
        .0
        .configure("paths = '~/data'\npassword-file = '~/password'\nfinally = 'echo $BACKUP_ERROR > log'");
    // Deriving the key takes 64 MiB.
    let limit = std::fs::metadata(PROGRAM).unwrap().len() + (50 << 20);
    assert!(!limited.works("run", Resource::As, limit, &["memory"]));
    assert_eq!(limited.0.read("log"), "there is not enough memory\n");
}
