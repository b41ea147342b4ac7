//! The JSON that the program prints is exactly what `docs/reference/scripting.md` promises.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use serde_json::Value;

use super::sandbox::{DEFAULT_REPO, Exits, Sandbox, noise};

/// The fields of each type of line, and of each command's summary.
type Fields = BTreeMap<String, BTreeSet<String>>;

fn in_backticks(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('`').skip(1).step_by(2)
}

/// Reads the tables of the section on JSON lines. What is in brackets explains, and `+x` stands for
/// the fields of `x`.
fn promised() -> Fields {
    let page = include_str!("../../../docs/reference/scripting.md");
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with("JSON lines"))
        .unwrap();
    let (mut promised, mut prefix) = (Fields::new(), "");
    for row in section.lines().filter(|line| line.starts_with("| ")) {
        let cells: Vec<_> = row.trim_matches('|').split('|').map(str::trim).collect();
        if !cells[0].starts_with('`') {
            prefix = if cells[0] == "Command" {
                "summary of "
            } else {
                ""
            };
            continue;
        }
        let unbracketed: String = cells[cells.len() - 1]
            .split(['(', ')'])
            .step_by(2)
            .collect();
        let fields = in_backticks(&unbracketed).flat_map(|field| match field.strip_prefix('+') {
            Some(other) => promised[other].clone(),
            None => [field.to_owned()].into(),
        });
        let fields: BTreeSet<_> = fields.collect();
        promised
            .extend(in_backticks(cells[0]).map(|name| (format!("{prefix}{name}"), fields.clone())));
    }
    promised
}

/// Every line that a tour of the commands prints, on either stream.
fn tour() -> Vec<Value> {
    let home = Sandbox::new();
    let mut printed = String::new();
    let mut run = |code, words: &str| {
        let outcome = home.command(&format!("--json {words}")).exits(code);
        printed += &(outcome.stdout.clone() + &outcome.stderr);
        outcome
    };
    home.configure("[profiles.p]\npaths = ['~/data']\n");
    home.write("data/noise", noise(1, 200_000));
    home.write("one", "first");
    home.write("two", "second");
    home.write("empty", "");
    std::os::unix::fs::symlink("a.txt", home.path("data/link")).unwrap();
    run(0, "snapshot data -v");
    home.write("data/a.txt", "changed\n");
    home.write("data/binary", [0]);
    run(3, "snapshot data gone --files-from empty");
    run(1, "ls latest:gone");
    for words in [
        "run p",
        "status",
        "schedule p --dry-run",
        "schedule p --cron",
        "list",
        "ls -R latest",
        "find *",
        "history data/a.txt",
        "history data/link",
        "du",
        "diff latest~2 latest --patch",
        "stats",
        "restore latest out",
        "export latest -o out.tar",
        "import out.tar",
        "rewrite --exclude binary --dry-run",
        "prune latest~3 --show-lost --dry-run",
        "chunk data/noise",
        "compare data --chunker fastcdc",
        "init -r copy --compatible",
        "upgrade -r copy",
        "copy --to copy",
        "init -r secret --password-file one",
        "key list -r secret --password-file one",
        "key passwd -r secret --password-file one --new-password-file two",
    ] {
        run(0, words);
    }
    let added = run(
        0,
        "key add -r secret --password-file two --new-password-file one",
    )
    .summary();
    run(
        0,
        &format!(
            "key remove {} -r secret --password-file two",
            added["id"].as_str().unwrap()
        ),
    );

    let files = walkdir::WalkDir::new(home.path(DEFAULT_REPO).join("packs")).into_iter();
    let pack = files
        .map(|file| file.unwrap().into_path())
        .max_by_key(|path| path.metadata().unwrap().len());
    let mut bytes = std::fs::read(pack.as_ref().unwrap()).unwrap();
    bytes[100_000] ^= 1;
    for (path, bytes) in [
        (pack.unwrap(), bytes),
        (home.path(DEFAULT_REPO).join("config"), b"lost".into()),
    ] {
        std::fs::remove_file(&path).unwrap();
        home.write(path, bytes);
    }
    run(4, "check --read-data");
    run(4, "repair");
    printed
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn every_field_is_documented_and_a_name_has_one_type() {
    let (mut printed, mut types) = (Fields::new(), BTreeMap::new());
    for mut line in tour() {
        let fields = line.as_object_mut().unwrap();
        let mut take = |name| fields.remove(name).unwrap().as_str().unwrap().to_owned();
        let kind = match take("type") {
            kind if kind == "summary" => format!("summary of {}", take("command")),
            kind => kind,
        };
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            let first = types.entry(name.clone()).or_insert(discriminant(value));
            assert_eq!(
                *first,
                discriminant(value),
                "{name} has another type in {kind}"
            );
        }
        printed
            .entry(kind)
            .or_default()
            .extend(fields.keys().cloned());
    }
    let mut promised = promised();
    // The first two come from commands that run until they are stopped, and the last is only a
    // group of fields.
    for name in ["mounted", "listening", "savings", "downloads"] {
        promised.remove(name).unwrap();
    }
    assert_eq!(
        Vec::from_iter(printed.keys()),
        Vec::from_iter(promised.keys())
    );
    for (kind, fields) in printed {
        assert_eq!(fields, promised[&kind], "{kind}");
    }
}
