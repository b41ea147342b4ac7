//! Snapshot, look, restore and check.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::sandbox::{DEFAULT_REPO, Exits, Sandbox, noise};

#[test]
fn the_first_snapshot_needs_no_set_up() {
    let home = Sandbox::new();
    home.ok("snapshot ~/data")
        .says(DEFAULT_REPO)
        .prints("2 (2 new, 0 changed), 11 B");
    home.write("data/a.txt", "changed\n");
    let second = home.ok("snapshot data -v");
    second.prints("data/a.txt").prints("(0 new, 1 changed)");
    assert!(second.stderr.is_empty() && !second.stdout.contains("b.txt"));
    home.ok("restore latest~1 out")
        .prints("Restored 2 files, 11 B");
    assert_eq!(
        [home.read("out/data/a.txt"), home.read("out/data/sub/b.txt")],
        ["alpha\n", "beta\n"]
    );
    home.ok("restore latest:data/sub part");
    assert_eq!(home.read("part/sub/b.txt"), "beta\n");
    for path in [
        "data/a.txt",
        "~/data/a.txt",
        home.path("data/a.txt").to_str().unwrap(),
    ] {
        assert_eq!(home.ok(&format!("cat latest:{path}")).stdout, "changed\n");
    }
    home.ok("check --read-data").prints("No damage found");
}

#[test]
fn snapshots_are_listed_oldest_first_and_chosen_by_time_and_filter() {
    let home = Sandbox::new();
    let new = home.snapshot("data --time 2026-03-02T10:30:00Z --host desk --name docs --tag b,a");
    let old = home.snapshot("data/sub --time 2026-03-01T23:30:00Z --host laptop");
    let listed = home.ok("snapshots --json").json();
    assert_eq!(home.listed("id"), [old.as_str(), &new]);
    for (field, value) in [
        ("time", json!("2026-03-02T10:30:00Z")),
        ("host", json!("desk")),
        ("name", json!("docs")),
        ("paths", json!([home.path("data")])),
        ("tags", json!(["a", "b"])),
    ] {
        assert_eq!(listed[1][field], value);
    }
    for (words, top) in [
        ("@2026-03-01", "sub\n"),
        ("@2026-03-02T10:30:00:data/sub", "b.txt\n"),
        ("latest --host laptop", "sub\n"),
        ("latest --tag a --name docs", "data\n"),
        (&old[..6], "sub\n"),
    ] {
        assert_eq!(home.ok(&format!("ls {words}")).stdout, top, "{words}");
    }
    home.command("list")
        .env("TZ", "JST-9")
        .exits(0)
        .prints("2026-03-02 08:30:00  laptop");
    home.command("ls @2026-03-01").env("TZ", "JST-9").exits(1);
}

#[test]
fn ls_shows_metadata() {
    let home = Sandbox::new();
    fs::set_permissions(home.path("data/a.txt"), fs::Permissions::from_mode(0o4750)).unwrap();
    std::os::unix::fs::symlink("a.txt", home.path("data/link")).unwrap();
    home.snapshot("data");
    assert_eq!(
        home.ok("ls -R latest").stdout,
        "data\ndata/a.txt\ndata/link\ndata/sub\ndata/sub/b.txt\n"
    );
    home.ok("ls -l latest:data")
        .prints("-rwsr-x--- ")
        .prints(" link -> a.txt\n");
    let file = &home.ok("ls latest:data/a.txt --json").json()[0];
    assert_eq!(
        json!([file["path"], file["kind"], file["size"], file["mode"]]),
        json!(["data/a.txt", "file", 6, 0o4750])
    );
}

#[test]
fn odd_names_are_shown_escaped_and_can_be_typed_either_way() {
    let home = Sandbox::new();
    for name in [
        &b"-dash"[..],
        b"a:b",
        b"back\\slash",
        b"line\nbreak",
        b"\x1b[2Jescape",
        b"latin\xe9",
    ] {
        home.write(
            OsStr::from_bytes(&[b"odd/", name].concat()),
            name.escape_ascii().to_string(),
        );
    }
    assert!(
        !home
            .ok("snapshot odd -v")
            .prints(r"\x1b[2Jescape")
            .stdout
            .contains('\x1b')
    );
    let listing = home.ok("ls latest:odd").stdout;
    assert_eq!(listing.lines().count(), 6);
    for shown in listing.lines() {
        let name = backup::text::unescape(shown.as_bytes());
        for typed in [shown.as_bytes(), &name] {
            let printed = home
                .command("cat")
                .arg(OsStr::from_bytes(&[b"latest:odd/", typed].concat()))
                .exits(0);
            assert_eq!(printed.stdout, name.escape_ascii().to_string());
        }
    }
}

#[test]
fn restore_replaces_and_deletes_only_when_told_to() {
    let home = Sandbox::new();
    home.snapshot("data");
    home.write("data/a.txt", "edited");
    home.write("data/extra", "");
    home.fails(3, "restore latest --in-place")
        .says("a.txt")
        .says("--overwrite");
    home.ok("restore latest --in-place --overwrite --delete --dry-run")
        .prints("data/extra")
        .prints("Would restore 1 file");
    assert!(home.read("data/a.txt") == "edited" && home.path("data/extra").exists());
    home.ok("restore latest --in-place --overwrite --delete --numeric-owner");
    assert!(home.read("data/a.txt") == "alpha\n" && !home.path("data/extra").exists());
    assert_eq!(
        home.ok("restore latest out --include *.txt --exclude sub --json")
            .summary()["files"],
        1
    );
}

#[test]
fn the_summary_and_stats_say_what_saved_the_space() {
    let home = Sandbox::new();
    let mut content = noise(1, 300_000);
    home.write("data/one", &content);
    home.write("data/two", &content);
    home.write(
        "data/text",
        (0..40_000)
            .map(|number| format!("{number}\n"))
            .collect::<String>(),
    );
    let first = home.ok("snapshot data --json").summary();
    let at_least = |line: &serde_json::Value, field: &str, bytes| {
        assert!(line[field].as_u64().unwrap() >= bytes, "{field}: {line}")
    };
    at_least(&first, "saved_by_deduplication", 300_000);
    at_least(&first, "saved_by_compression", 100_000);
    content.iter_mut().step_by(5000).for_each(|byte| *byte ^= 1);
    home.write("data/one", &content);
    assert_eq!(
        home.ok("snapshot data --json --delta never --dry-run")
            .summary()["saved_by_deltas"],
        0
    );
    at_least(
        &home.ok("snapshot data --json").summary(),
        "saved_by_deltas",
        250_000,
    );
    let stats = &home.ok("stats --json").json()[0];
    at_least(stats, "saved_by_deltas", 250_000);
    assert_eq!(stats["snapshots"], 2);
    home.ok("stats latest")
        .prints("5 files in 1 snapshot")
        .prints("saved by deltas");
}

#[test]
fn damage_is_named_and_repaired_from_a_copy() {
    let home = Sandbox::new();
    home.write("data/big", noise(2, 200_000));
    let id = home.snapshot("data");
    home.ok("init -r second");
    home.ok("copy --to second");
    let packs = walkdir::WalkDir::new(home.path(DEFAULT_REPO).join("packs")).into_iter();
    let packs = packs
        .map(|pack| pack.unwrap().path().to_owned())
        .filter(|path| path.is_file());
    let pack = packs
        .max_by_key(|pack| pack.metadata().unwrap().len())
        .unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[100_000] ^= 1;
    fs::remove_file(&pack)
        .and_then(|()| fs::write(&pack, bytes))
        .unwrap();
    home.fails(4, "check --read-data -q")
        .prints(&format!("{}:data/big", &id[..8]));
    home.fails(3, "restore latest out").says("big");
    home.fails(4, "cat latest:data/big");
    home.fails(4, "repair").prints("Damage remains");
    home.ok("repair --from second").prints("No damage remains");
    assert_eq!(
        home.ok("check --read-data=100% --json").summary()["sound"],
        true
    );
}

#[test]
fn init_records_its_settings() {
    let home = Sandbox::new();
    home.ok("init --chunker fixed:size=4K --compression off --parity 5%");
    home.ok("stats")
        .prints("fixed:size=4")
        .prints("compression 0, parity 5%");
    home.fails(1, "init").says("already");
}

#[test]
fn chunk_needs_no_repository() {
    let home = Sandbox::new();
    let content = noise(3, 5000);
    home.write("file", &content);
    let [first, second] = [&content[..4096], &content[4096..]].map(blake3::hash);
    let expected = format!("0 4096 {first}\n4096 904 {second}\n");
    assert_eq!(
        home.ok("chunk file --chunker fixed:size=4K").stdout,
        expected
    );
    let input = fs::File::open(home.path("file")).unwrap();
    let lines = home
        .command("chunk - --json --chunker fixed:size=4K")
        .stdin(input)
        .exits(0)
        .json();
    assert_eq!(
        lines[1],
        json!({"type": "chunk", "offset": 4096, "length": 904, "blake3": second.to_string()})
    );
}

#[test]
fn the_manual_and_completions_know_the_flags() {
    let home = Sandbox::new();
    home.ok("man")
        .prints(".SS \"backup key passwd\"")
        .prints(r"keep\-daily");
    for shell in ["bash", "zsh", "fish"] {
        home.ok(&format!("completions {shell}"))
            .prints("keep-daily");
    }
}
