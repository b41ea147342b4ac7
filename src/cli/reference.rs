//! Keeps `docs/commands.md` equal to the help that the program prints.

use clap::{Command, CommandFactory};

use crate::Cli;

const UPDATE: &str = "UPDATE_DOCS=1 cargo test --bin backup reference";

/// Every command with its whole name, before clap copies the global flags into each.
fn commands(parent: &Command, name: &str) -> Vec<(String, Command)> {
    let inner =
        parent.get_subcommands().flat_map(|inner| commands(inner, &format!("{name} {}", inner.get_name())));
    std::iter::once((name.to_owned(), parent.clone())).chain(inner).collect()
}

fn page() -> String {
    let mut page = format!(
        "# Commands\n\nThis is the help that `backup` prints. Every command also takes the global options. \
         To regenerate the page:\n`{UPDATE}`\n"
    );
    for (name, command) in commands(&Cli::command(), "backup") {
        let help =
            command.bin_name(&name).term_width(110).disable_help_flag(true).render_long_help().to_string();
        let lines: Vec<_> = help.trim_end().lines().map(str::trim_end).collect();
        page += &format!("\n## {name}\n\n```text\n{}\n```\n", lines.join("\n"));
    }
    page
}

#[test]
fn the_reference_is_up_to_date() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page(), "docs/commands.md is stale: run `{UPDATE}`");
}

#[test]
fn the_definitions_are_consistent() {
    Cli::command().debug_assert();
}

#[test]
fn every_command_has_examples() {
    for (name, command) in commands(&Cli::command(), "backup") {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(help.starts_with("Examples:\n") && help.contains(&name), "{name} has no example");
    }
}
