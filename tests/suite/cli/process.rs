//! Pipes, signals, limits, and a home folder that cannot be written to.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::sandbox::{DEFAULT_REPO, Exits, PROGRAM, Sandbox, noise};

#[test]
fn a_closed_pipe_is_no_error_and_stops_no_work() {
    let home = Sandbox::new();
    home.write("data/big", noise(1, 1 << 20));
    let closed = || std::io::pipe().unwrap().1;
    for words in [
        "snapshot data -v",
        "cat latest:data/big",
        "chunk data/big --chunker fixed:size=64",
        "ls -R latest",
        "list --json",
        "man",
        "completions bash",
        "--help",
    ] {
        assert!(
            !home
                .command(words)
                .stdout(closed())
                .exits(0)
                .stderr
                .contains("error"),
            "{words}"
        );
    }
    assert_eq!(home.listed("files"), [3]);
    home.command("status --max-age 0s")
        .stdout(closed())
        .stderr(closed())
        .exits(1);
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let home = Sandbox::new();
    home.snapshot("data");
    for words in ["cat latest:data/a.txt", "list"] {
        home.command(words)
            .stdout(File::create("/dev/full").unwrap())
            .exits(1)
            .says("No space left");
    }
}

#[test]
fn without_a_terminal_there_is_no_bar_or_colour_and_quiet_is_silent() {
    let home = Sandbox::new();
    let outcome = home
        .command("snapshot data gone")
        .env("TERM", "xterm")
        .exits(3);
    assert!(!(outcome.stdout + &outcome.stderr).contains(['\x1b', '\r']));
    for words in [
        "snapshot data",
        "restore latest out",
        "prune --keep-last 1",
        "check",
        "status",
    ] {
        let outcome = home.ok(&format!("-q {words}"));
        assert_eq!(outcome.stdout + &outcome.stderr, "", "{words}");
    }
}

#[test]
fn a_signal_ends_even_a_stuck_run_with_130_and_no_snapshot() {
    for (signal, script) in [
        (Signal::INT, "while echo more; do :; done"),
        (Signal::TERM, "while kill -0 $PPID; do sleep 0.1; done"),
    ] {
        let home = Sandbox::new();
        let mut command = home.command("snapshot -q --command");
        let mut child = command
            .arg(format!("dump=echo started >&2; {script}"))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut messages = BufReader::new(child.stderr.take().unwrap()).lines();
        assert_eq!(messages.next().unwrap().unwrap(), "started");
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(130));
        assert!(home.listed("id").is_empty());
        home.ok("check");
    }
}

#[test]
fn a_write_that_fails_loses_nothing() {
    let home = Sandbox::new();
    let before = home.snapshot("data");
    home.write("data/big", noise(2, 2 << 20));
    home.program("sh")
        .args(["-c", "ulimit -f 1000 && exec \"$0\" snapshot data", PROGRAM])
        .exits(1)
        .says("too large");
    assert_eq!(home.listed("id"), [before]);
    home.ok("check --read-data");
}

#[test]
fn it_works_without_a_writable_home() {
    let home = Sandbox::new();
    home.snapshot("data");
    home.write("c.toml", "paths = 'data'");
    // Nothing can be created below a file, even by root.
    let homeless = |words: &str| {
        home.command(&format!("-r {DEFAULT_REPO} {words}"))
            .env("HOME", home.path("c.toml/home"))
            .exits(0)
    };
    assert_eq!(homeless("restore latest out").stderr, "");
    assert_eq!(home.read("out/data/a.txt"), "alpha\n");
    homeless("run --config c.toml").says("will not know of this run");
    assert_eq!(home.listed("id").len(), 2);
}

#[test]
fn the_xdg_variables_move_the_default_folders() {
    let home = Sandbox::new();
    home.write("CONFIG/backup/config.toml", "paths = '~/data'");
    let variables = ["CONFIG", "DATA", "CACHE", "STATE"]
        .map(|kind| (format!("XDG_{kind}_HOME"), home.path(kind)));
    home.command("run").envs(variables).exits(0);
    assert!(
        ["DATA/backup/repo/config", "CACHE/backup", "STATE/backup"]
            .iter()
            .all(|path| home.path(path).exists())
    );
    assert!(!home.path(".local").exists() && !home.path(".cache").exists());
}
