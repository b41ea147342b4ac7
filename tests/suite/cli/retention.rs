//! `prune`, `tag`, `pin` and `rewrite`.

use serde_json::json;

use super::sandbox::{Exits, Sandbox, noise};

fn history() -> (Sandbox, [String; 3]) {
    let home = Sandbox::new();
    let ids =
        [(1, "2026-03-01T10:00Z"), (2, "2026-03-01T20:00Z"), (3, "2026-03-02T10:00Z")].map(|(seed, time)| {
            home.write("data/version", noise(seed, 100_000));
            home.snapshot(&format!("data --time {time}"))
        });
    (home, ids)
}

#[test]
fn a_dry_run_gives_the_zone_and_each_reason_and_the_real_run_agrees() {
    let (home, ids) = history();
    let in_japan = |words: &str| {
        home.command(&format!("prune --keep-last 1 --keep-daily 5 {words}")).env("TZ", "JST-9").exits(0)
    };
    in_japan("--dry-run --show-lost")
        .prints("time zone JST")
        .prints(&format!("remove  {}  2026-03-02 05:00:00", &ids[1][..8]))
        .prints("last, daily\n")
        .prints(&format!("{}:data/version", &ids[1][..8]))
        .prints("Would remove 1 snapshot, keep 2");
    assert_eq!(home.listed("id"), ids);
    let outcome = in_japan("--json");
    let reasons: Vec<_> = outcome.json()[..3].iter().map(|verdict| verdict["reasons"].clone()).collect();
    assert_eq!(reasons, [json!(["daily"]), json!([]), json!(["last", "daily"])]);
    assert!(outcome.summary()["freed_bytes"].as_u64().unwrap() >= 100_000);
    assert_eq!(home.listed("id"), [ids[0].as_str(), &ids[2]]);
}

#[test]
fn nothing_goes_without_a_rule_or_by_a_rule_that_keeps_nothing() {
    let (home, ids) = history();
    home.ok("prune").prints("Removed 0 snapshots");
    home.ok("prune --keep-last -1");
    home.ok("prune --keep-last 1 --host elsewhere");
    for rule in ["--keep-last 0", "--keep-tag typo"] {
        home.fails(1, &format!("prune {rule}")).says("would keep no snapshot");
    }
    assert_eq!(home.listed("id"), ids);
}

#[test]
fn pins_and_tags_protect() {
    let (home, ids) = history();
    home.ok("pin latest~2").prints("is pinned");
    home.ok("tag latest~1 --add good,bad");
    home.ok("tag latest~1 --remove bad").prints("is tagged good\n");
    home.fails(1, "prune latest~2").says("unpin");
    home.ok("prune --keep-last 1 --keep-tag good");
    assert_eq!(home.listed("id"), ids);
    home.ok("unpin latest~2");
    home.ok("prune latest~2 latest");
    assert_eq!(home.listed("id"), [ids[1].as_str()]);
}

#[test]
fn a_size_limit_takes_the_oldest() {
    let (home, ids) = history();
    home.ok("prune --max-size 250kB");
    assert_eq!(home.listed("id"), ids[1..]);
}

#[test]
fn rewrite_takes_files_out() {
    let (home, _) = history();
    home.ok("rewrite --exclude version --dry-run").prints("Would rewrite 3 of 3 snapshots");
    home.ok("rewrite latest --exclude version").says("prune --max-unused 0");
    assert_eq!(home.listed("files"), [3, 3, 2]);
}
