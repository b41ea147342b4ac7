//! `run`, `schedule` and `status`.

use std::fs;

use super::sandbox::{Exits, PROGRAM, Sandbox};
use crate::support::skip::programs_or_skip;

const HOOKS: &str = r#"
before = 'echo before >> log'
after = 'echo after $BACKUP_EXIT_CODE >> log'
on-success = 'echo success $BACKUP_PROFILE $BACKUP_SNAPSHOT_ID >> log'
on-failure = 'echo failure $BACKUP_FAILED_STEP >> log; printf %s "$BACKUP_ERROR" > error'
"#;

fn with_profile(lines: &str) -> Sandbox {
    let home = Sandbox::new();
    home.configure(format!("{HOOKS}[profiles.p]\npaths = ['~/data']\n{lines}"));
    home
}

#[test]
fn a_run_takes_every_step_and_prunes_only_its_own_series() {
    let home = with_profile("keep-last = 1\ncopy-to = '~/second'\ncheck = '100%'\n");
    home.ok("init -r second");
    let others = [home.snapshot("data/sub"), home.snapshot("data/sub")];
    home.snapshot("data");
    let lines = home.ok("run p --json").json();
    let summaries: Vec<_> = lines
        .iter()
        .filter(|line| line["type"] == "summary")
        .collect();
    let steps: Vec<_> = summaries
        .iter()
        .map(|line| line["command"].as_str().unwrap())
        .collect();
    assert_eq!(steps, ["snapshot", "prune", "copy", "check", "run"]);
    let id = summaries[0]["id"].as_str().unwrap();
    assert_eq!(home.listed("id"), [&others[0], &others[1], id]);
    assert_eq!(home.ok("-r second list --json").json().len(), 1);
    assert_eq!(
        home.read("log"),
        format!("before\nafter 0\nsuccess p {id}\n")
    );
    home.ok("status --max-age 1h").prints("The last run of p");
}

#[test]
fn a_failed_snapshot_leads_to_no_prune_and_shows_in_status_until_the_next_success() {
    let home = with_profile("name = 'n'\nkeep-last = 1\ncommand = 'dump=test -e ready'\n");
    let before = [
        home.snapshot("data --name n"),
        home.snapshot("data --name n"),
    ];
    home.fails(1, "run p");
    assert_eq!(home.listed("id"), before);
    assert_eq!(home.read("log"), "before\nafter 1\nfailure snapshot\n");
    home.fails(1, "status").says("the last run of p");
    home.fails(1, "status --prometheus")
        .prints("profile=\"p\"} 0\n");
    home.write("ready", "");
    home.ok("run p");
    home.ok("status");
}

#[test]
fn a_source_that_has_become_empty_stops_every_run_until_one_is_forced() {
    let home = with_profile("keep-last = 1\n");
    home.ok("run p");
    fs::remove_dir_all(home.path("data")).unwrap();
    fs::create_dir(home.path("data")).unwrap();
    home.fails(1, "run p").says("--force");
    assert_eq!(home.listed("files"), [2]);
    home.ok("run p --force");
    home.ok("run p");
    assert_eq!(home.listed("files"), [0]);
}

#[test]
fn a_failed_before_hook_stops_the_snapshot_but_not_the_cleaning_up() {
    let home = with_profile("before = ['exit 7', 'touch second']\n");
    home.ok("init");
    home.fails(1, "run p")
        .says("the 'before' hook exited with status 7");
    assert_eq!(home.read("log"), "after 1\nfailure before\n");
    assert!(home.listed("id").is_empty() && !home.path("second").exists());
}

#[test]
fn values_reach_hooks_as_data() {
    let home = with_profile("repo = '~/$(touch planted)'\n");
    home.fails(10, "run p");
    assert!(home.read("error").contains("$(touch planted)"));
    assert!(!home.path("planted").exists());
}

#[test]
fn a_dry_run_starts_no_hook_and_changes_nothing() {
    let home = with_profile("keep-last = 1\n");
    let before = [home.snapshot("data"), home.snapshot("data")];
    home.ok("run p --dry-run")
        .prints("Would remove")
        .says("planned without the snapshot");
    let summary = home.ok("run p --dry-run --json").summary();
    assert!(
        summary["command"] == "run" && summary["dry_run"] == true && summary["id"].is_null(),
        "{summary}"
    );
    assert_eq!(home.listed("id"), before);
    assert!(!home.path("log").exists());
}

#[test]
fn a_killed_run_counts_as_failed_and_an_overlapping_one_is_refused() {
    let home = with_profile(&format!(
        "before = '\"{PROGRAM}\" run p 2> inner; kill -KILL $PPID'\n"
    ));
    home.snapshot("data");
    assert_eq!(home.command("run p").status().unwrap().code(), None);
    assert!(home.read("inner").contains("already running"));
    home.fails(1, "status").says("it was killed");
}

#[test]
fn status_finds_stale_series_whatever_is_dated_in_the_future() {
    let home = Sandbox::new();
    home.fails(10, "status --prometheus")
        .prints("backup_repository_up{");
    home.ok("init");
    home.fails(1, "status").says("no snapshots");
    home.snapshot("data --name old --time 3d");
    home.snapshot("data --name old --time 2099-01-01");
    home.snapshot("data --name a\"b --host h");
    home.ok("status --max-age 4d");
    home.ok("status --max-age 26h --host h");
    let lines = home
        .fails(1, "status --max-age 26h --json")
        .says("old on")
        .json();
    assert!(
        lines.len() == 2
            && lines
                .iter()
                .all(|line| line["stale"] == (line["name"] == "old"))
    );
    home.ok("status --prometheus")
        .prints("host=\"h\",name=\"a\\\"b\"} 11\n");
}

#[test]
fn systemd_accepts_the_units_whatever_the_paths_hold() {
    for folder in ["my 100% $HOME", "it's \"odd\" \\ here"] {
        let home = Sandbox::new();
        let (program, config) = (
            home.path(folder).join("backup"),
            home.path(folder).join("c.toml"),
        );
        home.write(&config, "[profiles.'50% é']\npaths = ['~/data']\n");
        // Copied by another process, so that no test's child inherits the file open for writing.
        home.program("cp").arg(PROGRAM).arg(&program).exits(0);
        let mut schedule = home.program(&program);
        schedule
            .args(["schedule", "50% é", "--at", "22:30", "--config"])
            .arg(&config);
        schedule
            .env("XDG_CACHE_HOME", "/a 5% $cache")
            .env("XDG_STATE_HOME", home.path(folder))
            .exits(0);
        let units = home.path(".config/systemd/user/backup-50.25.20.c3.a9");
        let units = ["service", "timer"].map(|kind| format!("{}.{kind}", units.display()));
        assert!(home.read(&units[0]).contains("\"--profile=50%% é\""));
        assert!(
            home.read(&units[0])
                .contains("\nEnvironment=\"XDG_CACHE_HOME=/a 5%% $cache\"\n")
        );
        assert!(home.read(&units[1]).contains("OnCalendar=*-*-* 22:30:00\n"));
        if !programs_or_skip(&["systemd-analyze"]) {
            continue;
        }
        let complaints = home
            .program("systemd-analyze")
            .arg("verify")
            .args(&units)
            .exits(0)
            .stderr;
        assert!(!complaints.contains("backup-50"), "{complaints}");
    }
}

#[test]
fn a_unit_of_the_users_own_is_not_replaced() {
    let home = with_profile("");
    home.ok("schedule p -o units");
    home.ok("schedule p -o units --every weekly");
    home.write("units/backup-p.timer", "mine");
    home.fails(1, "schedule p -o units")
        .says("was not written by backup");
    assert_eq!(home.read("units/backup-p.timer"), "mine");
}

#[test]
fn the_cron_line_runs_the_profile() {
    let home = Sandbox::new();
    home.write("it's 100%/c.toml", "[profiles.p]\npaths = ['~/data']\n");
    let line = home
        .command("schedule p --cron --every weekly --config")
        .arg("it's 100%/c.toml")
        .exits(0)
        .stdout;
    let script = line.strip_prefix("0 2 * * 1 ").unwrap();
    assert_eq!(script.matches('%').count(), script.matches("\\%").count());
    let outcome = home
        .program("sh")
        .arg("-c")
        .arg(script.replace("\\%", "%"))
        .exits(0);
    assert_eq!(outcome.stdout + &outcome.stderr, "");
    assert_eq!(home.listed("id").len(), 1);
}

#[test]
fn a_scheduled_run_uses_the_folders_of_the_shell_that_scheduled_it() {
    let home = with_profile("");
    let in_shell = |words| {
        let folders = [
            ("XDG_DATA_HOME", home.path("my data")),
            ("XDG_STATE_HOME", home.path("my state")),
        ];
        home.command(words).envs(folders).exits(0)
    };
    let line = in_shell("schedule p --cron").stdout;
    home.program("sh")
        .arg("-c")
        .arg(line.strip_prefix("0 2 * * * ").unwrap())
        .exits(0);
    in_shell("status").prints("The last run of p");
    assert!(!home.path(".local").exists());
}
