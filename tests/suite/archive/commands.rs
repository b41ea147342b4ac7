//! `backup export` and `backup import` as their users meet them.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::handmade::Archive;
use crate::cli::sandbox::{DEFAULT_REPO, Exits, PROGRAM, Sandbox, noise};
use crate::support::skip::programs_or_skip;

#[test]
fn an_export_can_be_imported_from_a_file_or_a_pipe() {
    let home = Sandbox::new();
    home.snapshot("data");
    assert_eq!(
        home.ok("export latest:data/sub -o sub.tar --json")
            .summary()["files"],
        1
    );
    assert_eq!(
        home.path("sub.tar")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    assert_eq!(
        home.ok("export latest:data/sub --json").stdout,
        home.read("sub.tar")
    );
    assert_eq!(
        home.ok("import sub.tar --json").summary()["name"],
        "sub.tar"
    );
    let mut piped =
        home.command("import --json --time 2020-02-03 --name old --host far --tag b,a --root /srv");
    let summary = piped
        .stdin(File::open(home.path("sub.tar")).unwrap())
        .exits(0)
        .summary();
    let expected = json!([
        "2020-02-03T00:00:00Z",
        "old",
        "far",
        ["a", "b"],
        ["/srv/sub"]
    ]);
    assert_eq!(
        json!(["time", "name", "host", "tags", "paths"].map(|field| &summary[field])),
        expected
    );
    assert_eq!(
        home.ok("cat latest:/srv/sub/b.txt --name old").stdout,
        "beta\n"
    );
}

#[test]
fn exit_codes_tell_a_partial_import_from_a_failed_one() {
    let home = Sandbox::new();
    home.write(
        "a.tar",
        Archive::default().file("../up", "").file("kept", "").end(),
    );
    home.fails(3, "import a.tar").says("../up");
    home.ok("export latest").says("lacks 1 path");
    home.write("a.tar", Archive::default().file("kept", "").0);
    home.fails(1, "import a.tar").says("cut short");
    home.fails(1, "import absent.tar").says("absent.tar");
    home.write("a.tar", Archive::default().folder("hollow").end());
    home.fails(1, "import a.tar").says("--force");
    assert_eq!(home.listed("files"), [1]);
    home.ok("import a.tar --force");
}

#[test]
fn a_damaged_export_leaves_the_old_file_as_it_was() {
    let home = Sandbox::new();
    home.write("data/big", noise(1, 1 << 20));
    home.snapshot("data");
    let packs = walkdir::WalkDir::new(home.path(DEFAULT_REPO).join("packs"))
        .into_iter()
        .flatten();
    fs::remove_file(
        packs
            .max_by_key(|pack| pack.metadata().unwrap().len())
            .unwrap()
            .path(),
    )
    .unwrap();
    home.write("out/a.tar", "old");
    home.fails(4, "export latest -o out/a.tar")
        .says("cannot export 'data/");
    assert_eq!(
        (
            home.read("out/a.tar"),
            home.path("out").read_dir().unwrap().count()
        ),
        ("old".into(), 1)
    );
}

#[test]
fn a_terminal_is_neither_written_nor_read() {
    if !programs_or_skip(&["script"]) {
        return;
    }
    let home = Sandbox::new();
    home.snapshot("data");
    for (words, why) in [
        ("export latest", "not for a terminal"),
        ("export latest -o /dev/tty", "not for a terminal"),
        ("import", "no archive"),
    ] {
        home.program("script")
            .args(["-qec", &format!("'{PROGRAM}' {words}"), "/dev/null"])
            .exits(2)
            .prints(why);
    }
}
