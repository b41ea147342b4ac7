//! Errors say what to do, and their exit codes tell them apart.

use std::fs;

use serde_json::Value;

use super::sandbox::{DEFAULT_REPO, Exits, Sandbox};

#[test]
fn a_repository_that_is_not_there_is_never_created() {
    let home = Sandbox::new();
    home.fails(10, "list");
    home.fails(10, "snapshot data -r absent")
        .says("backup init");
    assert!(!home.path("absent").exists());
    for (empty, words) in [
        ("mount", "snapshot data -r mount"),
        (DEFAULT_REPO, "snapshot data"),
    ] {
        fs::create_dir_all(home.path(empty)).unwrap();
        home.fails(10, words).says("mounted");
        assert_eq!(fs::read_dir(home.path(empty)).unwrap().count(), 0);
    }
}

#[test]
fn a_mistyped_address_does_not_become_a_folder() {
    let home = Sandbox::new();
    for repo in ["s4://bucket/x", "host:folder", "~nobody/repo", ""] {
        home.command("init -r").arg(repo).exits(2).says("hint:");
    }
    assert_eq!(fs::read_dir(home.path("")).unwrap().count(), 1);
}

#[test]
fn bad_values_exit_with_2_and_give_the_cause() {
    let home = Sandbox::new();
    for (words, cause) in [
        ("snapshot data --chunker fastcdc:agv=64K", "avg"),
        (
            "snapshot data --chunker fixed:size=16",
            "does not suit a repository",
        ),
        ("snapshot data --time 03/04/2026", "day or the month"),
        ("snapshot data --exclude-larger-than 1,500MB", "comma"),
        ("snapshot data --command no-name", "db.sql="),
        ("snapshot data --threads 0", "from 1 to"),
        ("snapshot", "<PATH>"),
        ("restore latest", "<TARGET>"),
        ("status --max-age 30m", "minutes (min) or months (mo)"),
        ("status --prometheus --json", "choose one"),
        ("import --password-file -", "only once"),
        ("check --read-data=101", "more than 100"),
    ] {
        home.fails(2, words).says(cause);
    }
    assert!(!home.path(DEFAULT_REPO).exists());
}

#[test]
fn unknown_and_ambiguous_snapshots_exit_with_1() {
    let home = Sandbox::new();
    let mut first_digits = Vec::new();
    let shared = loop {
        let digit = home.snapshot("data").remove(0);
        if first_digits.contains(&digit) {
            break digit;
        }
        first_digits.push(digit);
    };
    home.fails(1, &format!("prune {shared}"))
        .says("ambiguous")
        .says("give more digits");
    home.fails(1, "restore 0123456789abcdef out")
        .says("backup list");
    home.fails(1, "ls newest").says("latest~N");
    home.fails(1, "cat latest:data/gone").says("backup ls");
    home.fails(1, "cat latest:data").says("is a folder");
    assert!(!home.path("out").exists());
}

#[test]
fn errors_are_json_too() {
    let home = Sandbox::new();
    for (code, words) in [(10, "list --json"), (2, "--json list --bogus")] {
        let outcome = home.fails(code, words);
        let error: Value = serde_json::from_str(&outcome.stderr).unwrap();
        assert!(
            error["type"] == "error" && error["code"] == code && error["message"].is_string(),
            "{error}"
        );
        assert_eq!(outcome.stdout, "");
    }
}
