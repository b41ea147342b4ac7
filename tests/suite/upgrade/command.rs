//! What the program prints and changes.

use serde_json::json;

use super::{EXTENSIONS, FENCE};
use crate::cli::sandbox::{DEFAULT_REPO, Exits, Sandbox};
use crate::storage::servers::Remote;
use crate::support::tree;

const SUGGESTION: &str = "use `backup upgrade`";

#[test]
fn it_changes_only_the_config_and_can_be_tried_and_repeated() {
    let home = Sandbox::new();
    home.ok("init --compatible");
    home.ok("snapshot data");
    let files = || tree::read(&home.path(DEFAULT_REPO));
    let before = files();

    home.ok("upgrade --dry-run").prints("was not upgraded");
    let plan = home.ok("upgrade -n --json").summary();
    assert_eq!(plan["extensions"], json!(EXTENSIONS));
    assert_eq!([&plan["upgraded"], &plan["dry_run"]], [true, true]);
    tree::assert_same(&files(), &before);

    home.ok("upgrade").prints("Every other machine");
    let after = files();
    let changed: Vec<_> = after
        .iter()
        .filter(|(name, facts)| facts.content.is_some() && before.get(*name) != Some(facts))
        .map(|(name, _)| name.to_str().unwrap())
        .collect();
    assert_eq!(changed, ["config", FENCE, "spare/config", "upgraded"]);

    home.ok("upgrade").prints("is up to date");
    let again = home.ok("upgrade --json").summary();
    assert_eq!(again["upgraded"], false);
    assert_eq!(again["extensions"], json!([]));
    tree::assert_same(&files(), &after);
    home.ok("check --read-data");
}

#[test]
fn a_new_repository_needs_none_and_a_missing_one_is_not_made() {
    let home = Sandbox::new();
    home.fails(10, "upgrade");
    assert!(!home.ok("snapshot data").stderr.contains(SUGGESTION));
    let before = tree::read(&home.path(DEFAULT_REPO));
    home.ok("upgrade").prints("is up to date");
    tree::assert_same(&tree::read(&home.path(DEFAULT_REPO)), &before);
}

#[test]
fn it_is_suggested_once_and_only_where_that_is_seen() {
    let home = Sandbox::new();
    home.ok("init --compatible");
    assert_eq!(home.ok("snapshot data --quiet").stderr, "");
    home.ok("snapshot data").says(SUGGESTION);
    assert!(!home.ok("snapshot data").stderr.contains(SUGGESTION));
}

#[test]
fn it_works_on_each_kind_of_server() {
    let starts = [Remote::s3, Remote::azure, Remote::sftp];
    for remote in starts.into_iter().filter_map(|start| start()) {
        let home = Sandbox::new();
        let run = |words: &str| {
            let mut command = home.command(words);
            command.envs(remote.environment());
            command.env("BACKUP_REPO", &remote.url).exits(0)
        };
        run("init --compatible --no-encrypt");
        run("snapshot data");
        run("upgrade").prints("Upgraded");
        run("upgrade").prints("is up to date");
        home.write("data/a.txt", "changed\n");
        run("snapshot data");
        run("prune --keep-last 1 --max-unused 0 --settle 0");
        run("check --read-data");
        assert_eq!(run("cat latest:data/a.txt").stdout, "changed\n");
        let running = remote.open().list("running").unwrap();
        assert_eq!(
            Vec::from_iter(running.iter().map(|file| &file.name)),
            [FENCE]
        );
    }
}
