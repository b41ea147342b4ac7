//! The shape of the code: which folder may use which, and what only one of them may do.

mod imports;

use std::collections::BTreeSet;

use imports::{ModulePath, Source};

/// Lowest first. Each may use those on the lines above it. The program, `cli`, is a crate of its
/// own.
const LAYERS: &[&[&str]] = &[
    &["remedy", "sys"],
    &["error"],
    &["observer", "parallel"],
    &["text"],
    &["chunker", "storage"],
    &["crypto", "zip"],
    &["format"],
    &["deflate"],
    &["repo"],
    &["chunks"],
    &["tree"],
    &["fs", "unpack"],
    &["ingest", "tar"],
    &["gc"],
    &["repository"],
    &["ops"],
    &["mount", "fuzzing", "cli"],
];

/// The crates through which the operating system is called directly.
const SYSTEM_CRATES: [&str; 3] = ["libc", "nix", "rustix"];

fn name(file: &ModulePath) -> String {
    file.join("::")
}

fn uses_of_higher_layers(source: &Source) -> Vec<String> {
    let layer = |file: &ModulePath| {
        let Some(top) = file.first() else {
            return LAYERS.len();
        };
        let found = LAYERS.iter().position(|layer| layer.contains(&&top[..]));
        found.unwrap_or_else(|| panic!("`{top}` has no place in LAYERS"))
    };
    let mut found = Vec::new();
    for (file, used) in source
        .imports()
        .into_iter()
        .filter(|(file, _)| !file.is_empty())
    {
        let higher = used
            .iter()
            .filter(|used| used.first() != file.first() && layer(used) >= layer(file));
        found.extend(higher.map(|used| format!("{} uses {}", name(file), name(used))));
    }
    found
}

/// Each import from which others lead back to the file that makes it.
fn imports_in_circles(source: &Source) -> Vec<String> {
    let imports = source.imports();
    let leads_to = |start: &ModulePath, goal: &ModulePath| {
        let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(file) = pending.pop() {
            pending.extend(
                imports[file]
                    .iter()
                    .copied()
                    .filter(|used| seen.insert(*used)),
            );
        }
        seen.contains(goal)
    };
    let mut found = Vec::new();
    for (file, used) in &imports {
        let circling = used.iter().filter(|used| leads_to(used, file));
        found.extend(circling.map(|used| format!("{} uses {}", name(file), name(used))));
    }
    found
}

fn system_calls_outside_sys(source: &Source) -> Vec<String> {
    let users = SYSTEM_CRATES
        .iter()
        .flat_map(|root| source.users_of(root).map(move |file| (file, root)));
    let outside = users.filter(|(file, _)| file.first().is_none_or(|top| top != "sys"));
    outside
        .map(|(file, root)| format!("{} uses {root}", name(file)))
        .collect()
}

fn flags_named_by_the_library(source: &Source) -> Vec<String> {
    let names_flag = |text: &str| {
        let has_flag = text
            .split([' ', '"'])
            .any(|word| word.len() > 2 && word.starts_with("--"));
        // A command of another program stands in backticks, or is passed to it as a word of its
        // own.
        text.contains("`backup ") || (has_flag && text.contains(' ') && !text.contains('`'))
    };
    let in_library = source
        .strings()
        .filter(|(file, _)| file.first().is_some_and(|top| top != "cli"));
    in_library
        .filter(|(_, text)| names_flag(text))
        .map(|(file, text)| format!("{}: {text}", name(file)))
        .collect()
}

#[track_caller]
fn assert_none(found: Vec<String>) {
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn no_layer_uses_one_above_it() {
    assert_none(uses_of_higher_layers(&Source::of_project()));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_none(imports_in_circles(&Source::of_project()));
}

#[test]
fn only_sys_calls_the_operating_system() {
    assert_none(system_calls_outside_sys(&Source::of_project()));
}

#[test]
fn the_library_names_no_command_or_flag_of_the_program() {
    assert_none(flags_named_by_the_library(&Source::of_project()));
}

#[test]
fn each_rule_is_seen_to_be_broken_also_by_way_of_a_re_export() {
    let files = [
        ("lib.rs", "pub use tree::Entry;"),
        ("tree/mod.rs", "mod entry; pub use entry::Entry;"),
        (
            "tree/entry.rs",
            "use crate::{text::{self}, sys}; pub struct Entry;",
        ),
        (
            "text.rs",
            r#"fn f(_: crate::Entry) { println!("use --force {}", libc::EIO) }"#,
        ),
        (
            "sys.rs",
            "use rustix::fs; mod tests { use crate::tree::Entry; }",
        ),
    ];
    let source = Source::new(
        files
            .into_iter()
            .map(|(name, text)| (name.to_owned(), text.to_owned())),
    );
    assert_eq!(uses_of_higher_layers(&source), ["text uses tree::entry"]);
    assert_eq!(
        imports_in_circles(&source),
        ["text uses tree::entry", "tree::entry uses text"]
    );
    assert_eq!(system_calls_outside_sys(&source), ["text uses libc"]);
    assert_eq!(
        flags_named_by_the_library(&source),
        [r#"text: "use --force {}""#]
    );
}
