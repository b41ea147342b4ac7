//! Processes of the first release that read the config before an upgrade, and go on after it.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::FENCE;
use super::machines::Machines;
use crate::cli::sandbox::{Exits, wait_until};
use crate::support::skip::strace_or_skip;

/// A process of the first release that has been stopped.
struct Held(Child);

impl Held {
    /// Stops it when it opens the repository's `folder` for the `nth` time.
    fn at(machines: &Machines, words: &str, folder: &str, nth: usize) -> Self {
        let log = machines.home.path("trace");
        let mut strace = machines.home.program("strace");
        // With `-D` the program is this process's own child.
        strace.args(["-D", "-e", "trace=openat", "-e"]);
        strace.arg(format!("inject=openat:signal=STOP:when={nth}"));
        strace.arg("-P").arg(machines.in_repo(folder));
        strace.arg("-o").arg(&log).arg(&machines.first_release);
        strace.args(words.split_whitespace());
        let child = strace.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let mut held = Self(child.unwrap());
        wait_until(|| {
            assert_eq!(held.0.try_wait().unwrap(), None, "{words} was not held");
            fs::read_to_string(&log).is_ok_and(|log| log.contains("stopped by SIGSTOP"))
        });
        held
    }

    /// Lets it go on, and gives its exit code.
    fn finish(mut self) -> i32 {
        kill_process(Pid::from_child(&self.0), Signal::CONT).unwrap();
        self.0.wait().unwrap().code().unwrap()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fence {
    Stands,
    /// Nothing has written to the repository for a day.
    Lapsed,
}

fn packs(machines: &Machines) -> BTreeSet<PathBuf> {
    let files = walkdir::WalkDir::new(machines.in_repo("packs")).into_iter();
    let files = files.map(|file| file.unwrap().into_path());
    files.filter(|path| path.is_file()).collect()
}

fn upgrade_and_go_on(machines: &mut Machines) {
    machines.home.ok("upgrade");
    for _ in 0..3 {
        machines.new_night();
    }
}

/// Also the next snapshot and prune, which meet whatever was retired, lose nothing.
#[track_caller]
fn assert_nothing_is_lost(machines: &mut Machines) {
    machines.assert_new_restores();
    machines.new_night();
    let prune = machines.home.ok("prune --max-unused 0 --json").summary();
    assert_eq!(prune["waiting_bytes"], 0);
    machines.assert_new_restores();
    machines.assert_old_is_refused("list");
}

/// Holds a command across an upgrade and three snapshots, and gives its exit code. `FIRST` in its
/// words stands for the first snapshot, which it may remove.
fn hold_across_upgrade(words: &str, folder: &str, nth: usize, fence: Fence) -> Option<i32> {
    let mut machines = Machines::in_use_or_skip().filter(|_| strace_or_skip())?;
    let (first, _) = machines.taken.remove(0);
    let held = Held::at(&machines, &words.replace("FIRST", &first), folder, nth);
    upgrade_and_go_on(&mut machines);
    if fence == Fence::Lapsed {
        fs::remove_file(machines.in_repo(FENCE)).unwrap();
    }
    let before = packs(&machines);
    let code = held.finish();
    if fence == Fence::Stands {
        assert!(
            before.is_subset(&packs(&machines)),
            "{words} deleted a pack"
        );
    }
    assert_nothing_is_lost(&mut machines);
    Some(code)
}

#[test]
fn a_snapshot_loses_nothing() {
    // Before it has announced itself, and once it has all but its record.
    for folder in ["retired", "running"] {
        let code = hold_across_upgrade("snapshot data", folder, 1, Fence::Stands);
        assert!(matches!(code, None | Some(0)), "{folder}: {code:?}");
    }
}

#[test]
fn a_prune_loses_nothing() {
    // Before its plan, with its plan made, and just before it deletes.
    for (folder, nth) in [("snapshots", 1), ("running", 1), ("running", 3)] {
        for fence in [Fence::Stands, Fence::Lapsed] {
            hold_across_upgrade("prune FIRST --max-unused 0", folder, nth, fence);
        }
    }
}

#[test]
fn a_check_takes_the_new_packs_for_damage_and_loses_nothing() {
    let code = hold_across_upgrade("check --read-data", "snapshots", 1, Fence::Stands);
    assert!(matches!(code, None | Some(4)), "{code:?}");
}

#[test]
fn a_repair_loses_nothing() {
    for fence in [Fence::Stands, Fence::Lapsed] {
        hold_across_upgrade("repair", "retired", 1, fence);
    }
}

#[test]
fn a_tag_and_a_rewrite_lose_nothing() {
    for words in ["tag latest --add old", "rewrite --exclude absent"] {
        hold_across_upgrade(words, "snapshots", 1, Fence::Stands);
    }
}

/// This is the one place where it has read the config, waits for its user, and then writes that
/// config again.
#[test]
fn the_config_that_a_repair_puts_back_is_replaced_by_the_next_snapshot() {
    let Some(mut machines) = Machines::in_use_or_skip() else {
        return;
    };
    machines.old_ok("init -r other");
    machines.home.write("ask", "touch asked; cat answer");
    machines.home.program("mkfifo").arg("answer").exits(0);
    let mut repair = machines.old("repair --from other --from-password-command");
    let repair = repair.arg("sh ask").stdout(Stdio::null());
    let mut repair = Held(repair.stderr(Stdio::null()).spawn().unwrap());
    wait_until(|| machines.home.path("asked").exists());

    upgrade_and_go_on(&mut machines);
    let before = packs(&machines);
    let answer = fs::File::create(machines.home.path("answer"));
    answer.unwrap().write_all(b"password\n").unwrap();
    repair.0.wait().unwrap();
    assert!(before.is_subset(&packs(&machines)));

    machines.old_ok("list");
    machines.home.fails(4, "check").prints("before the upgrade");
    machines.home.ok("snapshot data").says("put back");
    assert_nothing_is_lost(&mut machines);
}
