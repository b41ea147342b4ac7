//! Hooks that clean up: after signals, and around a disk that they mount.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::sandbox::{Exits, PROGRAM, Sandbox, wait_until};
use crate::files::users::with_own_mounts;

const CLEANING: &str = "
after = ['echo first >> log', 'echo second $BACKUP_EXIT_CODE >> log']
on-failure = 'echo failure >> log'
finally = ['false', 'echo finally >> log']
";

/// Starts a run in a process group of its own, and waits until it has made the file `started`.
fn start(home: &Sandbox) -> Child {
    let child = home
        .command("run -q")
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .unwrap();
    wait_until(|| home.path("started").exists());
    child
}

#[test]
fn every_hook_runs_after_each_signal_behind_a_silent_dump() {
    for signal in [Signal::TERM, Signal::HUP, Signal::INT] {
        let home = Sandbox::new();
        home.configure(format!(
            "command = 'dump=touch started; exec sleep 30'{CLEANING}"
        ));
        let mut run = start(&home);
        kill_process(Pid::from_child(&run), signal).unwrap();
        assert_eq!(run.wait().unwrap().code(), Some(130));
        assert_eq!(home.read("log"), "first\nsecond 130\nfailure\nfinally\n");
        home.fails(1, "status").says("interrupted");
    }
}

#[test]
fn hooks_that_print_run_to_their_end_when_nobody_reads_it() {
    let home = Sandbox::new();
    home.configure(
        "paths = '~/data'
         after = 'echo starting; echo loudly >&2; head -c 300000 /dev/zero && echo after >> log'
         finally = 'echo unmounting; echo finally >> log'",
    );
    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(
        home.command("run -q")
            .stderr(closed)
            .status()
            .unwrap()
            .code(),
        Some(0)
    );
    assert_eq!(home.read("log"), "after\nfinally\n");
    home.ok("run -q")
        .says("starting\nloudly\n")
        .says("unmounting");
}

#[test]
fn every_hook_runs_behind_a_step_that_never_stops() {
    let home = Sandbox::new();
    home.program("mkfifo").arg("list").exits(0);
    home.configure(format!("files-from = '~/list'{CLEANING}"));
    let mut run = home
        .command("run -q")
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    // This opens only once the run has opened the other end, where it then waits for a line.
    let _silent = fs::File::create(home.path("list")).unwrap();
    kill_process(Pid::from_child(&run), Signal::TERM).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(130));
    assert_eq!(home.read("log"), "first\nsecond 130\nfailure\nfinally\n");
}

#[test]
fn a_signal_to_the_whole_group_does_not_cut_a_slow_hook_short() {
    let home = Sandbox::new();
    home.configure(
        "paths = '~/data'\nkeep-last = 1\nafter = ['touch started; sleep 2 && echo \
                    slow >> log', 'echo next >> log']",
    );
    let mut run = start(&home);
    kill_process_group(Pid::from_child(&run), Signal::TERM).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(130));
    assert_eq!(home.read("log"), "slow\nnext\n");
}

#[test]
fn an_interrupted_before_hook_has_ended_before_it_is_undone() {
    let home = Sandbox::new();
    let slow_to_stop = r#"trap "sleep 0.3; echo stopped >> log; exit" TERM; touch started; while :; do sleep 0.05; done"#;
    home.configure(format!(
        "paths = '~/data'\nbefore = ['{slow_to_stop}', 'echo never >> log']{CLEANING}"
    ));
    let mut run = start(&home);
    kill_process(Pid::from_child(&run), Signal::TERM).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(130));
    assert_eq!(
        home.read("log"),
        "stopped\nfirst\nsecond 130\nfailure\nfinally\n"
    );
}

#[test]
fn under_nohup_a_hangup_stops_nothing() {
    let home = Sandbox::new();
    home.configure("paths = '~/data'\nbefore = 'kill -HUP $PPID; sleep 0.1'");
    home.program("nohup").args([PROGRAM, "run"]).exits(0);
    assert_eq!(home.listed("id").len(), 1);
}

#[test]
fn finally_runs_last_and_its_failure_fails_the_run() {
    let home = Sandbox::new();
    home.configure(
        "paths = '~/data'\non-success = 'echo success >> log'\nfinally = 'echo finally \
         $BACKUP_EXIT_CODE >> log; false'",
    );
    home.fails(1, "run")
        .says("the 'finally' hook exited with status 1");
    assert_eq!(home.read("log"), "success\nfinally 0\n");
    home.fails(1, "status").says("'finally' hook");
}

#[test]
fn hooks_can_unmount_the_repository_and_no_step_judges_the_bare_mount_point() {
    with_own_mounts(|| {
        let home = Sandbox::new();
        home.ok("init -r disk/repo");
        fs::create_dir(home.path("mnt")).unwrap();
        let configure = |lines: &str| {
            home.configure(format!(
                "repo = '~/mnt/repo'\npaths = '~/data'\nbefore = 'mount --bind disk mnt'\n{lines}"
            ));
        };
        let snapshots = || home.ok("-r disk/repo list --json").json().len();

        configure("after = 'umount mnt'");
        home.ok("run");
        configure("after = 'umount mnt'\nkeep-last = 1\ncheck = '100%'");
        home.fails(10, "run")
            .says("has gone away")
            .says("'finally'");
        assert_eq!(snapshots(), 2);
        configure("finally = 'umount mnt'\nkeep-last = 1\ncheck = '100%'");
        home.ok("run");
        assert_eq!(snapshots(), 1);
        assert_eq!(fs::read_dir(home.path("mnt")).unwrap().count(), 0);
    });
}

#[test]
fn another_repository_in_the_same_place_is_not_pruned() {
    let home = Sandbox::new();
    for repo in ["repo", "other"] {
        home.ok(&format!("init -r {repo}"));
        home.snapshot(&format!("data -r {repo}"));
        home.snapshot(&format!("data -r {repo}"));
    }
    home.configure(
        "repo = '~/repo'\npaths = '~/data'\nkeep-last = 1\nafter = 'mv repo away; mv other repo'",
    );
    home.fails(10, "run").says("another is in its place");
    assert_eq!(home.listed("id").len(), 2);
}
