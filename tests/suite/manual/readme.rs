//! The README's examples are run as they stand, in a copy of what they use.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::page::Page;
use super::{printed_by, project, shell};
use crate::support::tree;

/// The lines of all fenced blocks in one language.
fn lines_of(language: &str) -> Vec<String> {
    let readme = Page::read("README.md");
    let blocks = readme.blocks().filter(|block| block.language == language);
    blocks
        .flat_map(|block| block.lines)
        .map(str::to_owned)
        .collect()
}

/// A home with `~/data` in it, and a checkout.
fn stage() -> TempDir {
    let home = TempDir::new().unwrap();
    std::fs::create_dir_all(home.path().join("data")).unwrap();
    std::fs::write(home.path().join("data/a.txt"), "something").unwrap();
    let copied = Command::new("cp")
        .arg("-R")
        .args(["sample-repo", "docs"].map(|name| project().join(name)))
        .arg(home.path())
        .status();
    assert!(copied.unwrap().success());
    home
}

/// Runs a line in a shell, and gives what it prints.
fn run(home: &Path, line: &str) -> String {
    printed_by(&mut shell(home, &[], line))
}

#[test]
fn every_command_succeeds() {
    let home = stage();
    let lines = lines_of("sh")
        .into_iter()
        .map(|line| line.replace("cargo run --release --", "backup"));
    let commands: Vec<_> = lines.filter(|line| !line.starts_with("cargo ")).collect();
    assert!(commands.len() >= 5);
    for command in commands {
        run(home.path(), &command);
    }
    tree::assert_same(
        &tree::read(&home.path().join("out/data")),
        &tree::read(&home.path().join("data")),
    );
}

#[test]
fn the_tour_prints_what_it_shows_and_changes_nothing() {
    let home = stage();
    let before = tree::read(&home.path().join("sample-repo"));
    let tour = format!("\n{}", lines_of("console").join("\n"));
    let steps: Vec<_> = tour.split("\n$ ").skip(1).collect();
    assert!(steps.len() >= 3);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        assert_eq!(
            run(home.path(), command).trim_end(),
            shown.trim_end(),
            "{command}"
        );
    }
    tree::assert_same(&tree::read(&home.path().join("sample-repo")), &before);
}

#[test]
fn the_figures_are_those_of_the_benchmarks() {
    let (readme, benchmarks) = (
        Page::read("README.md"),
        Page::read("docs/reference/benchmarks.md"),
    );
    let (shown, measured) = (
        readme.table("| | First snapshot"),
        benchmarks.table("| Workload | Tool"),
    );
    let number = |cell: &str| cell.replace(',', "").parse::<f64>().unwrap();
    // The benchmarks' columns for the first and later sizes, the first and later times, and the
    // restore.
    let columns = [2, 3, 4, 5, 7];
    let workloads = ["tree", "tar", "db", "programs", "dumps", "media"];
    assert_eq!(shown.len(), workloads.len());
    for (row, workload) in shown.iter().zip(workloads) {
        let tools = measured.iter().filter(|tool| tool[0] == workload);
        let (ours, others): (Vec<_>, Vec<_>) =
            tools.partition(|tool| tool[1].starts_with("backup "));
        let expected = columns.map(|column| {
            if ours[0][column].is_empty() {
                return String::new();
            }
            let best = others
                .iter()
                .map(|tool| tool[column])
                .min_by(|a, b| number(a).total_cmp(&number(b)));
            format!("{} ({})", ours[0][column], best.unwrap())
        });
        assert_eq!(row[1..], expected, "{workload}");
    }
}
