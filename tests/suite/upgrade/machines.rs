//! Today's program and the first release, with one repository and some data that changes nightly.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cli::sandbox::{DEFAULT_REPO, Exits, Outcome, Sandbox, noise};
use crate::support::skip::{Remedy, skip};
use crate::support::tree::{self, Tree};

/// Where `.ci/build-first-release` puts it.
const FIRST_RELEASE: &str = "target/first-release/bin/backup";
/// How the first release refuses an upgraded repository.
pub const REFUSAL: &str = "uses the feature \"delta-chains\", which this program does not know";

/// The two share a home, and so a cache, as they do where a program is updated.
pub struct Machines {
    pub home: Sandbox,
    pub first_release: PathBuf,
    nights: usize,
    /// Each snapshot's id, and what it must give back.
    pub taken: Vec<(String, Tree)>,
}

impl Machines {
    /// There is no repository yet.
    pub fn or_skip() -> Option<Self> {
        let first_release = Path::new(env!("CARGO_MANIFEST_DIR")).join(FIRST_RELEASE);
        if !first_release.is_file() {
            skip("the program's first release", Remedy::BuildFirstRelease);
            return None;
        }
        Some(Self {
            home: Sandbox::new(),
            first_release,
            nights: 0,
            taken: Vec::new(),
        })
    }

    /// With a plain repository in which the first release has taken two snapshots.
    pub fn in_use_or_skip() -> Option<Self> {
        let mut machines = Self::or_skip()?;
        machines.old_ok("init");
        machines.old_night();
        machines.old_night();
        Some(machines)
    }

    pub fn in_repo(&self, name: &str) -> PathBuf {
        self.home.path(DEFAULT_REPO).join(name)
    }

    /// The first release with the space-separated `words`.
    pub fn old(&self, words: &str) -> Command {
        let mut command = self.home.program(&self.first_release);
        command.args(words.split_whitespace());
        command
    }

    #[track_caller]
    pub fn old_ok(&self, words: &str) -> Outcome {
        self.old(words).exits(0)
    }

    #[track_caller]
    pub fn assert_old_is_refused(&self, words: &str) {
        self.old(words).exits(1).says(REFUSAL);
    }

    /// Changes the data in the ways that chains, approximate copies and recipes are for.
    fn edit(&mut self) {
        self.nights += 1;
        let mut table = noise(1, 200_000);
        for night in 0..self.nights {
            for place in (night * 1000..table.len()).step_by(20_000) {
                table[place..place + 100].copy_from_slice(&noise(place as u64, 100));
            }
        }
        self.home.write("data/table", table);

        let mut program = noise(2, 100_000);
        for address in program.iter_mut().step_by(12) {
            *address = address.wrapping_add(self.nights as u8);
        }
        self.home.write("data/program", program);

        let mut dump = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        writeln!(dump, "night {}", "x".repeat(self.nights)).unwrap();
        for (row, bytes) in noise(3, 40_000).chunks(4).enumerate() {
            writeln!(dump, "{row},customer {},paid", hex::encode(bytes)).unwrap();
        }
        self.home.write("data/dump.gz", dump.finish().unwrap());
    }

    /// Changes the data, and runs a command that takes a snapshot and prints JSON.
    pub fn night(&mut self, mut snapshot: Command) {
        self.edit();
        let summary = snapshot.exits(0).summary();
        let id = summary["id"].as_str().unwrap().to_owned();
        self.taken.push((id, tree::read(&self.home.path("data"))));
    }

    pub fn old_night(&mut self) {
        self.night(self.old("snapshot data --json"));
    }

    pub fn new_night(&mut self) {
        self.night(self.home.command("snapshot data --json"));
    }

    /// Asserts that a program finds no damage, and gives back every snapshot.
    #[track_caller]
    fn assert_all_is_well(&self, program: impl Fn(&str) -> Command) {
        for (id, expected) in &self.taken {
            program(&format!("restore {id} out")).exits(0);
            tree::assert_same(&tree::read(&self.home.path("out/data")), expected);
            std::fs::remove_dir_all(self.home.path("out")).unwrap();
        }
        program("check --read-data").exits(0);
    }

    #[track_caller]
    pub fn assert_old_restores(&self) {
        self.assert_all_is_well(|words| self.old(words));
    }

    #[track_caller]
    pub fn assert_new_restores(&self) {
        self.assert_all_is_well(|words| self.home.command(words));
    }
}
