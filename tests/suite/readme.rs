//! The README's examples are run as they stand, in a copy of what they use.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::tree;

/// The lines of each fenced block in one language.
fn blocks(language: &str) -> Vec<Vec<&'static str>> {
    let parts = include_str!("../../README.md").split("```").skip(1).step_by(2);
    parts
        .map(str::lines)
        .filter_map(|mut lines| (lines.next() == Some(language)).then(|| lines.collect()))
        .collect()
}

/// A home with `~/data` in it, and a checkout.
fn stage() -> TempDir {
    let home = TempDir::new().unwrap();
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    std::fs::create_dir_all(home.path().join("data")).unwrap();
    std::fs::write(home.path().join("data/a.txt"), "something").unwrap();
    let copied = Command::new("cp")
        .arg("-R")
        .args(["sample-repo", "docs"].map(|name| project.join(name)))
        .arg(home.path())
        .status();
    assert!(copied.unwrap().success());
    home
}

/// Runs a line in a shell, and gives what it prints.
fn run(home: &Path, line: &str) -> String {
    let folder = Path::new(env!("CARGO_BIN_EXE_backup")).parent().unwrap();
    let path = format!("{}:/usr/bin:/bin", folder.display());
    let mut shell = Command::new("sh");
    shell
        .args(["-c", line])
        .current_dir(home)
        .env_clear()
        .env("HOME", home)
        .env("PATH", path)
        .env("TZ", "UTC");
    let output = shell.output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_command_succeeds() {
    let home = stage();
    let lines =
        blocks("sh").concat().into_iter().map(|line| line.replace("cargo run --release --", "backup"));
    let commands: Vec<_> = lines.filter(|line| !line.starts_with("cargo ")).collect();
    assert!(commands.len() >= 5);
    for command in commands {
        run(home.path(), &command);
    }
    tree::assert_same(&tree::read(&home.path().join("out/data")), &tree::read(&home.path().join("data")));
}

#[test]
fn the_tour_prints_what_it_shows_and_changes_nothing() {
    let home = stage();
    let before = tree::read(&home.path().join("sample-repo"));
    let tour = format!("\n{}", blocks("console").concat().join("\n"));
    let steps: Vec<_> = tour.split("\n$ ").skip(1).collect();
    assert!(steps.len() >= 3);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        assert_eq!(run(home.path(), command).trim_end(), shown.trim_end(), "{command}");
    }
    tree::assert_same(&tree::read(&home.path().join("sample-repo")), &before);
}
