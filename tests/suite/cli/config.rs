//! The config file, and what beats it.

use super::sandbox::{DEFAULT_REPO, Exits, Sandbox, as_saved};

#[test]
fn a_flag_beats_a_variable_which_beats_the_profile_which_beats_the_top() {
    let home = Sandbox::new();
    home.configure("repo = '~/top'\n[profiles.p]\nrepo = '~/profile'\n");
    let variables = [("BACKUP_PROFILE", "p"), ("BACKUP_REPO", "~/variable")];
    for (words, set, expected) in [
        ("init", 0, "top"),
        ("init", 1, "profile"),
        ("init", 2, "variable"),
        ("init --repo=~/flag", 2, "flag"),
    ] {
        home.command(words)
            .envs(variables[..set].iter().copied())
            .exits(0);
        assert!(home.path(expected).join("config").exists(), "{expected}");
    }
    assert!(!home.path("~").exists() && !home.path(DEFAULT_REPO).exists());
}

#[test]
fn relative_paths_start_at_the_file() {
    let home = Sandbox::new();
    home.write(
        "etc/c.toml",
        "repo = 'store'\npaths = ['../data']\nexclude_file = 'skip'\n",
    );
    home.write("etc/skip", "sub\n");
    home.ok("--config etc/c.toml init");
    home.command("run")
        .env("BACKUP_CONFIG", "etc/c.toml")
        .exits(0);
    assert_eq!(home.ok("-r etc/store ls latest:data").stdout, "a.txt\n");
}

#[test]
fn it_may_be_saved_in_any_form() {
    let home = Sandbox::new();
    for saved in as_saved("# café\n[profiles.p]\npaths = ['~/data']\nname = 'café'\n") {
        home.configure(saved);
        home.ok("run p");
    }
    assert_eq!(home.listed("name"), ["café"; 4]);
}

#[test]
fn mistakes_are_named_with_their_line() {
    let home = Sandbox::new();
    for (line, advice) in [
        ("keep-dialy = 7", "did you mean 'keep-daily'?"),
        ("[profile.other]", "did you mean 'profiles'?"),
        ("password = 'hunter2'", "use password-file"),
        (
            "max-size = '1,500 GB'",
            "the comma could mark thousands or a fraction",
        ),
        ("chunker = 'fastcdc:agv=64K'", "avg"),
        ("gitignore = 'yes'", "true or false"),
        ("repo = /mnt/disk", "the file is TOML"),
    ] {
        home.configure(format!("[profiles.p]\n\n{line}\n"));
        let outcome = home.fails(2, "list");
        outcome.says("config.toml, line 3").says(advice);
        assert!(!outcome.stderr.contains("hunter2"));
    }
}

#[test]
fn a_missing_file_or_profile_stops_the_run() {
    let home = Sandbox::new();
    home.fails(1, "snapshot data --config gone.toml")
        .says("cannot read the config file");
    home.configure("[profiles.nightly]\n");
    home.fails(1, "run nigthly").says("did you mean 'nightly'?");
    home.fails(2, "run nightly").says("nothing to back up");
    home.fails(2, "list --config /dev/zero")
        .says("longer than 1.00 MiB");
    assert!(!home.path(DEFAULT_REPO).exists());
}

#[test]
fn pasted_characters_that_are_hard_to_see_are_named() {
    let home = Sandbox::new();
    for (line, cause) in [
        ("repo\u{a0}= 'x'", "non-breaking"),
        ("repo = “x”", "curly quotes"),
    ] {
        home.configure(format!("threads = 1\n{line}\n"));
        home.fails(2, "list").says("line 2").says(cause);
    }
}
