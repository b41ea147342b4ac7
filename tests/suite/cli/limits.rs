//! Low limits on memory, threads and open files: the program works with less, or says what it
//! lacks.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::sandbox::{Exits, PROGRAM, Sandbox, noise};
use crate::files::users::{by_descriptor, is_root};
use crate::support::skip::root_or_skip;

const COMMANDS: [&str; 7] = [
    "snapshot data --force",
    "list",
    "restore latest out --overwrite",
    "export latest",
    "check --read-data",
    "prune --keep-last 1",
    "run",
];

/// A home with an encrypted repository. Root is exempt from the limit on processes, and so hands
/// each test to a user who has no others.
struct Limited {
    home: Sandbox,
    user: u32,
}

impl Limited {
    fn new(user: u32) -> Self {
        let home = Sandbox::new();
        home.write("data/big", noise(1, 3 << 20));
        home.write("password", "test");
        home.configure(
            "paths = '~/data'\npassword-file = '~/password'\nkeep-last = 1\nthreads = 2",
        );
        home.snapshot("data");
        if is_root() {
            home.program("chown")
                .args(["-R", &user.to_string(), "."])
                .exits(0);
        }
        Self { home, user }
    }

    /// Whether the command worked. If not, it must have named one of the `causes`.
    fn works(&self, words: &str, resource: Resource, limit: u64, causes: &[&str]) -> bool {
        let program = File::open(PROGRAM).unwrap();
        let mut command = by_descriptor(&program);
        command
            .args(words.split(' '))
            .env_clear()
            .env("HOME", self.home.path(""))
            .current_dir(self.home.path(""));
        if is_root() {
            command.uid(self.user).gid(self.user);
        }
        let limit_itself = move || {
            Ok(setrlimit(
                resource,
                Rlimit {
                    current: Some(limit),
                    maximum: Some(limit),
                },
            )?)
        };
        // SAFETY: the closure makes one system call.
        let output = unsafe { command.pre_exec(limit_itself) }.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        let is_clear = matches!(output.status.code(), Some(1 | 3))
            && causes.iter().any(|cause| said.contains(cause));
        assert!(
            (output.status.success() || is_clear) && !said.contains("panicked"),
            "{words} under {resource:?} {limit}: {}\n{said}",
            output.status
        );
        output.status.success()
    }

    /// Every command must work under the last limit, and the repository must be sound after them
    /// all.
    fn sweep(&self, resource: Resource, limits: &[u64], causes: &[&str]) {
        for words in COMMANDS {
            let worked: Vec<_> = limits
                .iter()
                .map(|&limit| self.works(words, resource, limit, causes))
                .collect();
            assert_eq!(worked.last(), Some(&true), "{words}");
        }
        self.home.ok("check --read-data");
    }
}

/// The address space that the program takes before it does anything, which depends on how it was
/// built.
fn space_to_start() -> u64 {
    let starts = |mebibytes: &u64| {
        let script = format!(
            "ulimit -c 0; ulimit -v {}; exec \"$0\" --version",
            mebibytes << 10
        );
        Command::new("sh")
            .args(["-c", &script, PROGRAM])
            .output()
            .unwrap()
            .status
            .success()
    };
    (4..1000).step_by(4).find(starts).unwrap() << 20
}

#[test]
fn little_address_space() {
    let start = space_to_start();
    let limits = [4, 40, 80, 300].map(|mebibytes| start + (mebibytes << 20));
    Limited::new(61071).sweep(Resource::As, &limits, &["memory"]);
}

#[test]
fn few_open_files() {
    Limited::new(61072).sweep(Resource::Nofile, &[8, 12, 16, 48], &["Too many open files"]);
}

#[test]
fn few_threads() {
    let limited = Limited::new(61073);
    assert!(limited.works("list", Resource::Nproc, 1, &[]));
    if root_or_skip("counting one user's threads") {
        limited.sweep(
            Resource::Nproc,
            &[1, 2, 4, 6, 40],
            &["cannot start a thread"],
        );
    }
}

#[test]
fn hooks_run_when_memory_runs_out() {
    let limited = Limited::new(61074);
    limited.home.configure(
        "paths = '~/data'\npassword-file = '~/password'\nfinally = 'echo $BACKUP_ERROR > log'",
    );
    // Deriving the key takes 64 MiB.
    let limit = space_to_start() + (32 << 20);
    assert!(!limited.works("run", Resource::As, limit, &["memory"]));
    assert_eq!(limited.home.read("log"), "there is not enough memory\n");
}
