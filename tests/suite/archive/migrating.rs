//! Runs the scripts of `docs/guides/migrating.md` on repositories that the real restic and borg
//! have made.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::samples::set_time;
use crate::cli::sandbox::{Exits, PROGRAM, Sandbox, noise};
use crate::support::skip::programs_or_skip;
use crate::support::tree::{self, Tree};

fn is_installed(tool: &str) -> bool {
    programs_or_skip(&[tool, "bash", "jq", "setfacl", "setfattr"])
}

fn shell(home: &Sandbox, script: &str) {
    let programs = Path::new(PROGRAM).parent().unwrap().display();
    let mut bash = home.program("bash");
    bash.env("PATH", format!("{programs}:/usr/bin:/bin"))
        .env("TZ", "WEST+5")
        .env("LC_ALL", "C.UTF-8");
    bash.env("RESTIC_REPOSITORY", home.path("old"))
        .env("RESTIC_PASSWORD", "secret")
        .env("BORG_REPO", home.path("old"));
    bash.env("HOME", home.path("").components().as_path());
    bash.args(["-ec", script]).exits(0);
}

/// Stores two versions with the commands, moves them over, and checks all that `carried` leaves of
/// them.
fn migrate(tool: &str, prepare: &str, store: [&str; 2], carried: fn(&mut Tree)) {
    let home = Sandbox::new();
    let (data, mut big) = (home.path("data"), noise(1, 1 << 20));
    home.write(format!("data/{}/é", "long".repeat(50)), "a long name");
    symlink("a.txt", data.join("link")).unwrap();
    std::fs::set_permissions(data.join("sub"), PermissionsExt::from_mode(0o2750)).unwrap();
    shell(&home, &format!("echo odd > data/$'\\xff'; {prepare}"));
    let versions = store.map(|command| {
        big.iter_mut()
            .step_by(20_000)
            .for_each(|byte| *byte = byte.wrapping_add(1));
        home.write("data/big", &big);
        tree::read(&data)
            .keys()
            .for_each(|path| set_time(&data.join(path), 1_500_000_000, 0));
        shell(&home, command);
        tree::read(&data)
    });

    let page = include_str!("../../../docs/guides/migrating.md")
        .split_once(&format!("## From {tool}"))
        .unwrap()
        .1;
    shell(
        &home,
        page.split_once("```bash")
            .unwrap()
            .1
            .split_once("```")
            .unwrap()
            .0,
    );
    assert_eq!(
        home.listed("time"),
        ["2020-01-01T12:00:00Z", "2021-01-01T12:00:00Z"]
    );
    for (selector, mut expected) in ["latest~1", "latest"].into_iter().zip(versions) {
        home.ok(&format!("restore {selector}:{} {selector}", data.display()));
        carried(&mut expected);
        tree::assert_same(&tree::read(&home.path(selector).join("data")), &expected);
    }
    assert!(home.listed("added_bytes")[1].as_u64().unwrap() < 50_000);
    let last_imported = home.listed("id").pop().unwrap();
    let next = home.ok("snapshot data --json").summary();
    assert!(
        next["parent"] == last_imported && next["added_bytes"].as_u64().unwrap() < 10_000,
        "{next}"
    );
}

const EXTRAS: &str = "ln data/a.txt data/second; mkfifo data/pipe
    setfattr -n user.note -v kept data/sub/b.txt; setfacl -m u:4321:r,d:g:0:rx data/sub";

#[test]
fn a_history_moves_over_from_restic() {
    let store = [
        "TZ=UTC restic backup ~/data --time '2020-01-01 12:00:00'",
        "TZ=UTC restic backup ~/data --time '2021-01-01 12:00:00' --tag yearly",
    ];
    if is_installed("restic") {
        migrate("restic", &format!("{EXTRAS}; restic init"), store, |tree| {
            tree.remove(Path::new("pipe"));
            tree.iter_mut()
                .for_each(|(path, facts)| facts.first_name = path.clone());
        });
    }
}

#[test]
fn a_history_moves_over_from_borg() {
    let store = [
        "borg create --timestamp 2020-01-01T12:00:00 '::the first' ~/data",
        "borg create --timestamp 2021-01-01T12:00:00 ::second ~/data",
    ];
    if is_installed("borg") {
        migrate(
            "borg",
            &format!("{EXTRAS}; borg init -e none"),
            store,
            |tree| {
                tree.values_mut().for_each(|facts| facts.xattrs.clear());
            },
        );
    }
}
