//! What `compare` says that versions add, against snapshots of a folder that goes through them.

use std::fs;

use super::rows;
use crate::cli::sandbox::{Exits, Outcome, Sandbox};
use crate::support::compressed::{gzip, revised, table};
use crate::support::noise;
use crate::unpacking::zip_writer::{Style, zip};

/// A folder `live`, with a snapshot and a copy of each of its versions.
struct Nights {
    home: Sandbox,
    /// How `cp` makes the copies.
    copy_flag: &'static str,
    /// For both `snapshot` and `compare`.
    flags: &'static str,
    added: Vec<u64>,
}

impl Nights {
    fn new() -> Self {
        let home = Sandbox::new();
        home.ok("init --chunker fastcdc");
        Self {
            home,
            copy_flag: "-a",
            flags: "",
            added: Vec::new(),
        }
    }

    fn with_small_files() -> Self {
        let nights = Self::new();
        for number in 0..600 {
            let name = format!("live/notes/{}/f{number}", number % 20);
            nights.home.write(name, format!("file {number}\n"));
        }
        nights
    }

    fn pass(&mut self) {
        let snapshot = self
            .home
            .ok(&format!("snapshot live --json {}", self.flags));
        let copy = format!("v{}", self.added.len());
        let mut cp = self.home.program("cp");
        cp.args([self.copy_flag, "live", &copy]).exits(0);
        self.added
            .push(snapshot.summary()["added_bytes"].as_u64().unwrap());
    }

    fn compare(&self, versions: &str) -> Outcome {
        let flags = self.flags;
        self.home.ok(&format!(
            "compare {versions} --chunker fastcdc --json {flags}"
        ))
    }

    fn copies(&self) -> String {
        Vec::from_iter((0..self.added.len()).map(|number| format!("v{number}"))).join(" ")
    }

    /// Each version within a fifth, from the copies and from the snapshots.
    #[track_caller]
    fn assert_predicted(&self) {
        for versions in [&self.copies(), "--snapshots"] {
            let row = rows(&self.compare(versions)).remove(0);
            let told: Vec<u64> = serde_json::from_value(row["added_by_version"].clone()).unwrap();
            let is_near = |(told, real): (&u64, &u64)| told.abs_diff(*real) <= real / 5;
            assert!(
                told.len() == self.added.len() && told.iter().zip(&self.added).all(is_near),
                "{versions}: {told:?} for {:?}",
                self.added
            );
        }
    }
}

#[test]
fn small_files_that_are_edited_touched_moved_and_copied() {
    let mut nights = Nights::with_small_files();
    nights.pass();
    for change in [
        "echo more >> notes/1/f1",
        "true",
        "touch notes/2/* notes/3/*",
        "mv notes elsewhere",
        "cp -a elsewhere again",
    ] {
        let mut shell = nights.home.program("sh");
        shell.current_dir(nights.home.path("live"));
        shell.args(["-c", change]).exits(0);
        nights.pass();
    }
    nights.assert_predicted();
    assert!(
        !nights
            .compare(&nights.copies())
            .stdout
            .contains("put down to copying")
    );
}

#[test]
fn copies_that_did_not_keep_their_times() {
    let mut nights = Nights::with_small_files();
    nights.copy_flag = "-r";
    for night in 0..3 {
        nights.home.write("live/notes/1/f1", noise(night, 100));
        nights.pass();
    }
    nights.assert_predicted();
    nights
        .compare(&nights.copies())
        .prints("put down to copying");
}

#[test]
fn a_table_and_a_program_that_change_every_night() {
    let mut nights = Nights::new();
    let (mut rows, mut program) = (table(1, 600_000), noise(2, 200_000));
    for night in 0..9 {
        rows = revised(&rows, night);
        for address in program.iter_mut().step_by(12) {
            *address = address.wrapping_add(4);
        }
        nights.home.write("live/table", &rows);
        nights.home.write("live/program", &program);
        nights.pass();
    }
    nights.assert_predicted();
}

#[test]
fn compressed_files_under_dated_names() {
    for flags in ["", "--unpack always", "--unpack never"] {
        let mut nights = Nights {
            flags,
            ..Nights::new()
        };
        let mut dump = table(1, 500_000);
        let member = |number: u64| (format!("part{number}"), table(number, 30_000));
        let mut members: Vec<_> = (10..20).map(member).collect();
        for night in 0..4 {
            dump = revised(&dump, night);
            members[0].1 = revised(&members[0].1, night);
            members.swap(1, 5 + night as usize);
            let _ = fs::remove_dir_all(nights.home.path("live"));
            let archive = zip(&members, Style::Plain, 0);
            nights
                .home
                .write(format!("live/2026-03-0{night}/dump.gz"), gzip(&dump));
            nights
                .home
                .write(format!("live/build-1.{night}.zip"), archive);
            nights.pass();
        }
        let is_unwrapped = nights.added[3] < nights.added[0] / 10;
        assert_eq!(
            is_unwrapped,
            flags != "--unpack never",
            "{:?}",
            nights.added
        );
        nights.assert_predicted();
    }
}
