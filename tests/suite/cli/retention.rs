//! `prune`, `tag`, `pin` and `rewrite`.

use serde_json::json;

use super::sandbox::{Exits, Sandbox, noise};

fn history() -> (Sandbox, [String; 3]) {
    let home = Sandbox::new();
    let ids = [
        (1, "2026-03-01T10:00Z"),
        (2, "2026-03-01T20:00Z"),
        (3, "2026-03-02T10:00Z"),
    ]
    .map(|(seed, time)| {
        home.write("data/version", noise(seed, 100_000));
        home.snapshot(&format!("data --time {time}"))
    });
    (home, ids)
}

#[test]
fn a_dry_run_gives_the_zone_and_each_reason_and_the_real_run_agrees() {
    let (home, ids) = history();
    let in_japan = |words: &str| {
        home.command(&format!("prune --keep-last 1 --keep-daily 5 {words}"))
            .env("TZ", "JST-9")
            .exits(0)
    };
    in_japan("--dry-run --show-lost")
        .prints("time zone JST")
        .prints(&format!("remove  {}  2026-03-02 05:00:00", &ids[1][..8]))
        .prints("last, daily\n")
        .prints(&format!("{}:data/version", &ids[1][..8]))
        .prints("Would remove 1 snapshot, keep 2");
    assert_eq!(home.listed("id"), ids);
    let outcome = in_japan("--json");
    let reasons: Vec<_> = outcome.json()[..3]
        .iter()
        .map(|verdict| verdict["reasons"].clone())
        .collect();
    assert_eq!(
        reasons,
        [json!(["daily"]), json!([]), json!(["last", "daily"])]
    );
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
        home.fails(1, &format!("prune {rule}"))
            .says("would keep no snapshot");
    }
    assert_eq!(home.listed("id"), ids);
}

#[test]
fn pins_and_tags_protect() {
    let (home, ids) = history();
    home.ok("pin latest~2").prints("is pinned");
    home.ok("tag latest~1 --add good,bad");
    home.ok("tag latest~1 --remove bad")
        .prints("is tagged good\n");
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
    home.ok("rewrite --exclude version --dry-run")
        .prints("Would rewrite 3 of 3 snapshots");
    home.ok("rewrite latest --exclude version")
        .says("prune --max-unused 0");
    assert_eq!(home.listed("files"), [3, 3, 2]);
}

#[test]
fn a_stray_number_beside_a_rule_is_not_taken_for_a_snapshot() {
    let (home, ids) = history();
    let first_digit = format!("--keep-last 5 {}", &ids[0][..1]);
    for words in [
        &first_digit,
        "--keep-within 1y 6d",
        "--max-size 10 b",
        "--keep-daily 7 1000",
        "7 --probation 14d",
    ] {
        home.fails(2, &format!("prune {words}"))
            .says("stray number");
    }
    assert_eq!(home.listed("id"), ids);
    home.ok(&format!("prune --keep-last 5 {}", &ids[0][..8]));
    assert_eq!(home.listed("id"), ids[1..]);
}

#[test]
fn rules_that_cannot_remove_anything_say_why() {
    let (home, _) = history();
    home.ok("prune --keep-last 1 --name typo")
        .says("no snapshot has that host, name and tags");
    let home = Sandbox::new();
    for night in 1..=3 {
        home.snapshot(&format!("data --name dump-{night}"));
    }
    home.ok("prune --keep-last 1")
        .says("each snapshot is a series of its own");
    home.ok("prune --keep-last 1 --name dump-3")
        .says("each snapshot is a series of its own");
    for night in [4, 5, 5] {
        home.snapshot(&format!("data --name dump-{night}"));
    }
    home.ok("prune --keep-last 2")
        .says("almost every snapshot is a series of its own");
}

#[test]
fn the_oldest_stays_on_request_and_that_alone_removes_nothing() {
    let (home, ids) = history();
    home.ok("prune --keep-oldest").prints("Removed 0 snapshots");
    home.ok("prune --keep-last 1 --keep-oldest --dry-run")
        .prints("oldest\n");
    home.ok("prune --max-size 250kB --keep-oldest");
    assert_eq!(home.listed("id"), [ids[0].as_str(), &ids[2]]);
}

#[test]
fn a_plan_names_each_path_that_a_snapshot_is_kept_for() {
    let home = Sandbox::new();
    home.write("usb/photo", "wedding");
    let take = || home.fails(3, "snapshot data usb never-there");
    take();
    std::fs::rename(home.path("usb"), home.path("unplugged")).unwrap();
    take();
    let (ids, usb) = (home.listed("id"), home.path("usb"));
    let line = format!(
        "{} stays as the last good copy of {}\n",
        &ids[0].as_str().unwrap()[..8],
        usb.display()
    );
    home.ok("prune --keep-last 1 --dry-run")
        .prints("last good copy of 1 path")
        .prints(&line);
    home.ok("prune --keep-last 1").prints(&line);
    let reasons = &home.ok("prune --keep-last 1 --json").json()[0]["reasons"];
    assert_eq!(
        *reasons,
        json!([format!("last-good-copy:{}", usb.display())])
    );
}

#[test]
fn check_repair_and_prune_all_point_to_the_way_out_of_damage() {
    let (home, ids) = history();
    let packs = walkdir::WalkDir::new(home.path(".local/share/backup/repo/packs"))
        .into_iter()
        .flatten();
    let mut data: Vec<_> = packs
        .filter(|file| file.metadata().unwrap().len() > 90_000)
        .collect();
    data.sort_by_key(|file| file.metadata().unwrap().modified().unwrap());
    std::fs::remove_file(data[2].path()).unwrap();
    home.fails(4, "check").prints("backup rewrite --hurt");
    home.fails(4, "repair").prints("backup rewrite --hurt");
    for words in ["check --json", "repair --json"] {
        let summary = home.fails(4, words).summary();
        let hint = summary["hint"].as_str().unwrap();
        assert!(hint.starts_with("Of files") && hint.contains("backup rewrite --hurt"));
    }
    let line = format!("{} stays as the last good copy of", &ids[1][..8]);
    home.fails(4, "prune --keep-last 1 --dry-run")
        .prints(&line)
        .says("backup rewrite --hurt");
    home.fails(4, "prune --keep-last 1")
        .says("backup rewrite --hurt");
    assert_eq!(home.listed("id"), ids);
    home.ok("rewrite --hurt")
        .prints("1 hurt path given up")
        .prints("Rewrote 1 of 3 snapshots");
    home.ok("prune --keep-last 1").prints(&line);
    assert_eq!(home.listed("id"), ids[1..]);
    home.ok("check --read-data");
    assert!(
        home.ok("check --json")
            .summary()
            .get("hint")
            .unwrap()
            .is_null()
    );
}

#[test]
fn with_a_delay_one_prune_retires_and_says_when_another_can_delete() {
    let (home, _) = history();
    home.ok("prune --keep-last 1 --settle 1h --dry-run")
        .prints("free about 0 B")
        .prints("by a later prune");
    let summary = home.ok("prune --keep-last 1 --settle 1h --json").summary();
    assert!(summary["freed_bytes"] == 0 && summary["settling_bytes"].as_u64().unwrap() > 200_000);
    home.ok("prune --settle 1h")
        .prints("to be deleted by a prune after 20");
    assert!(
        home.ok("prune --settle 0 --json").summary()["freed_bytes"]
            .as_u64()
            .unwrap()
            > 200_000
    );
}

#[test]
fn the_probation_of_the_config_file_guards_a_typed_prune_too() {
    let (home, ids) = history();
    home.write(".config/backup/config.toml", "probation = \"14d\"\n");
    home.ok("prune --keep-last 1 --dry-run")
        .prints("on probation")
        .prints("Would remove 0");
    home.ok("prune --keep-last 1 --probation 0");
    assert_eq!(home.listed("id"), ids[2..]);
}
