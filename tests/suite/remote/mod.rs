//! The program against repositories on real servers.

mod everyday;
mod fleet;
mod limits;
mod trouble;

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::cli::sandbox::{Exits, Outcome, Sandbox};
use crate::storage::servers::Remote;
use crate::support::tree::{self, Tree};

const PASSWORD: &str = "a-very-private-phrase";

/// A machine with a home and a cache of its own, set up to use one remote repository.
struct Host<'a> {
    home: Sandbox,
    remote: &'a Remote,
}

impl<'a> Host<'a> {
    fn new(remote: &'a Remote) -> Self {
        Self {
            home: Sandbox::new(),
            remote,
        }
    }

    fn with_new_repository(remote: &'a Remote) -> Self {
        let host = Self::new(remote);
        host.ok("init").prints("Created an encrypted repository");
        host
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.home.command(words);
        command.envs(self.remote.environment());
        command
            .env("BACKUP_REPO", &self.remote.url)
            .env("BACKUP_PASSWORD", PASSWORD);
        command
    }

    #[track_caller]
    fn ok(&self, words: &str) -> Outcome {
        let outcome = self.command(words).exits(0);
        assert!(
            !outcome.stdout.contains(PASSWORD) && !outcome.stderr.contains(PASSWORD),
            "{words}"
        );
        outcome
    }

    fn data(&self) -> Tree {
        tree::read(&self.home.path("data"))
    }

    /// `words` name the snapshot, and may add flags.
    #[track_caller]
    fn assert_restores(&self, words: &str, expected: &Tree) {
        self.ok(&format!("restore {words} out"));
        tree::assert_same(&tree::read(&self.home.path("out/data")), expected);
        fs::remove_dir_all(self.home.path("out")).unwrap();
    }
}

fn pack_bytes(remote: &Remote) -> u64 {
    remote
        .open()
        .list("packs")
        .unwrap()
        .iter()
        .map(|file| file.size)
        .sum()
}

fn bytes_below(folder: &Path) -> u64 {
    let entries = walkdir::WalkDir::new(folder)
        .into_iter()
        .map(|entry| entry.unwrap().metadata().unwrap());
    entries
        .filter(|status| status.is_file())
        .map(|status| status.len())
        .sum()
}
