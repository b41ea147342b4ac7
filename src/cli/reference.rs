//! Keeps `docs/reference/commands.md` equal to the help that the program prints.

use clap::{Command, CommandFactory};

use crate::Cli;

const UPDATE: &str = "UPDATE_DOCS=1 cargo test --bin backup reference";

/// Every command with its full name, before clap copies the global flags into each.
fn commands(parent: &Command, name: &str) -> Vec<(String, Command)> {
    let inner = parent
        .get_subcommands()
        .flat_map(|inner| commands(inner, &format!("{name} {}", inner.get_name())));
    std::iter::once((name.to_owned(), parent.clone()))
        .chain(inner)
        .collect()
}

fn page() -> String {
    let mut page = format!(
        "# Commands\n\nThis is the help that `backup` prints. Every command also takes the global options. \
         To regenerate the page:\n`{UPDATE}`\n"
    );
    for (name, command) in commands(&Cli::command(), "backup") {
        let help = command
            .bin_name(&name)
            .term_width(110)
            .disable_help_flag(true)
            .render_long_help()
            .to_string();
        let lines: Vec<_> = help.trim_end().lines().map(str::trim_end).collect();
        page += &format!("\n## {name}\n\n```text\n{}\n```\n", lines.join("\n"));
    }
    page
}

#[test]
fn the_reference_is_up_to_date() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == page(),
        "docs/reference/commands.md is stale: run `{UPDATE}`"
    );
}

#[test]
fn the_definitions_are_consistent() {
    Cli::command().debug_assert();
}

/// The words of each use of the program in a line for the shell.
fn invocations(line: &str) -> Vec<Vec<&str>> {
    let pieces = line.split('\'').zip([false, true].into_iter().cycle());
    let words = pieces.flat_map(|(piece, is_quoted)| match is_quoted {
        true => vec![piece],
        false => piece.split_whitespace().collect(),
    });
    let words: Vec<_> = words.take_while(|word| *word != "#").collect();
    let parts = words.split(|word| ["|", "&&", ">"].contains(word));
    parts
        .filter(|part| part.first() == Some(&"backup"))
        .map(<[_]>::to_vec)
        .collect()
}

#[test]
fn every_command_has_examples_that_parse() {
    for (name, command) in commands(&Cli::command(), "backup") {
        let help = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let examples: Vec<_> = help.lines().flat_map(invocations).collect();
        assert!(
            examples
                .iter()
                .any(|words| words.join(" ").starts_with(&name)),
            "{name} has no example"
        );
        for words in examples {
            Cli::command()
                .try_get_matches_from(&words)
                .unwrap_or_else(|error| panic!("{words:?}: {error}"));
        }
    }
}

#[test]
fn every_example_in_the_manual_parses() {
    let files = walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).into_iter();
    let paths = files.map(|file| file.unwrap().into_path());
    let mut examples = 0;
    for path in paths.filter(|path| path.extension() == Some("md".as_ref())) {
        let page = std::fs::read_to_string(&path).unwrap();
        let blocks = page
            .split("```")
            .filter_map(|block| block.strip_prefix("sh\n"));
        for words in blocks.flat_map(str::lines).flat_map(invocations) {
            // A request for the version comes back as an error too, but not as one for standard
            // error.
            if let Err(error) = Cli::command().try_get_matches_from(&words) {
                assert!(
                    !error.use_stderr(),
                    "{}: {words:?}: {error}",
                    path.display()
                );
            }
            examples += 1;
        }
    }
    assert!(examples > 0);
}
