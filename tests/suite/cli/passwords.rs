//! Encryption from the outside: where passwords come from, and where they must not go.

use super::sandbox::{Exits, Sandbox, as_saved};

const PASSWORD: &str = "sécret words";

fn encrypted() -> Sandbox {
    let home = Sandbox::new();
    home.write("pw", format!("{PASSWORD}\n"));
    home.command("init")
        .env("BACKUP_PASSWORD", PASSWORD)
        .exits(0)
        .prints("Created an encrypted repository");
    home
}

#[test]
fn every_source_gives_the_same_password() {
    let home = encrypted();
    home.command("list --password-command")
        .arg("cat pw; echo notes")
        .exits(0);
    home.command("list")
        .env("BACKUP_PASSWORD_FILE", "~/pw")
        .exits(0);
    home.command("list")
        .env("BACKUP_PASSWORD_COMMAND", "cat pw")
        .exits(0);
    home.configure("password-command = 'false'\n[profiles.p]\npassword-file = '~/pw'\n");
    home.ok("list --profile p");
    for saved in as_saved(&format!("{PASSWORD}\n")) {
        home.write("saved", saved);
        home.command("list --password-file saved")
            .env("BACKUP_PASSWORD", "outranked")
            .exits(0);
    }
}

#[test]
fn a_wrong_or_missing_password_exits_with_12_and_is_not_shown() {
    let home = encrypted();
    let outcome = home
        .command("list")
        .env("BACKUP_PASSWORD", "hunter2")
        .exits(12);
    assert!(!outcome.stderr.contains("hunter2"));
    home.fails(12, "list")
        .says("no terminal")
        .says("--password-file");
}

#[test]
fn a_source_that_would_give_a_weak_password_is_refused() {
    let home = Sandbox::new();
    home.fails(1, "init --password-file gone")
        .says("cannot read the password file");
    for (content, why) in [
        (&b"\n"[..], "empty"),
        (b"-----BEGIN\nkey\n", "more than one line"),
        (b"caf\xe9", "UTF-8"),
    ] {
        home.write("pw", content);
        home.fails(2, "init --password-file pw").says(why);
    }
    home.command("init --password-command")
        .arg("echo half; exit 3")
        .exits(1)
        .says("exited with status 3");
    home.fails(12, "init --encrypt");
    home.fails(10, "list");
}

#[test]
fn children_do_not_inherit_the_password() {
    let home = encrypted();
    home.configure("command = 'env=env > command-env'\nbefore = 'env > hook-env'\n");
    home.command("run")
        .env("BACKUP_PASSWORD", PASSWORD)
        .env("OTHER", "kept")
        .exits(0);
    for seen in ["command-env", "hook-env"].map(|file| home.read(file)) {
        assert!(
            seen.contains("OTHER=kept") && !seen.contains(PASSWORD),
            "{seen}"
        );
    }
}

#[test]
fn a_plain_repository_is_not_written_to_while_a_password_is_set() {
    let home = Sandbox::new();
    home.ok("init").prints("not encrypted");
    home.snapshot("data");
    for words in ["snapshot data", "prune", "pin latest"] {
        home.command(words)
            .env("BACKUP_PASSWORD", PASSWORD)
            .exits(1)
            .says("not encrypted");
    }
    assert_eq!(home.listed("pinned"), [false]);
}

#[test]
fn keys_are_added_changed_and_removed() {
    let home = encrypted();
    home.write("second", "two");
    home.write("third", "three");
    home.ok("key add --password-file pw --new-password-file second");
    home.ok("key passwd --password-file second --new-password-file third");
    home.fails(12, "list --password-file second");
    let keys = home.ok("key list --json --password-file third").json();
    let [current, other] = [true, false].map(|current| {
        keys.iter().find(|key| key["current"] == current).unwrap()["id"]
            .as_str()
            .unwrap()
    });
    home.fails(1, &format!("key remove {current} --password-file third"));
    home.ok(&format!("key remove {} --password-file third", &other[..8]));
    home.fails(12, "list --password-file pw");
}

#[test]
fn a_copy_may_have_another_password_but_is_plain_only_when_asked() {
    let home = encrypted();
    home.write("other", "another password");
    home.snapshot("data --password-file pw");
    home.ok("init -r sealed --password-file other");
    home.ok("init -r open");
    home.fails(10, "copy --to absent --password-file pw");
    home.fails(12, "copy --to sealed --password-file pw")
        .says("--to-password-file");
    home.ok("copy --to sealed --password-file pw --to-password-file other");
    assert_eq!(
        home.ok("-r sealed --password-file other cat latest:data/a.txt")
            .stdout,
        "alpha\n"
    );
    home.fails(1, "copy --to open --password-file pw")
        .says("--to-plain");
    home.ok("copy --to open --password-file pw --to-plain")
        .prints("Copied 1 snapshot");
    home.ok("copy --to open --password-file pw --to-plain")
        .prints("Copied 0 snapshots");
}
