//! What `latest` means when a clock was wrong, or when there are several series.

use crate::cli::sandbox::Sandbox;

const COMMANDS: [&str; 12] = [
    "restore latest out --overwrite",
    "ls latest",
    "cat latest:data/a.txt",
    "du",
    "diff latest",
    "export latest -o out.tar",
    "find a.txt --snapshot latest",
    "list latest",
    "stats latest",
    "pin latest",
    "rewrite latest --exclude sub --dry-run",
    "copy latest --to copy",
];

#[test]
fn a_snapshot_from_the_future_is_passed_over_and_every_command_says_so() {
    let home = Sandbox::new();
    home.ok("init -r copy");
    let ahead = home.snapshot("data --time 2099-01-01");
    home.ok("cat -q latest:data/a.txt")
        .prints("alpha")
        .says("which is dated in the future (2099-01-01");
    home.write("data/a.txt", "fresh");
    home.snapshot("data");
    home.fails(1, "prune latest")
        .says("name the snapshot by its id");
    for command in COMMANDS {
        home.ok(&format!("-q {command}"))
            .says(&format!("dated in the future, such as {}", &ahead[..8]));
    }
    assert_eq!(home.read("out/data/a.txt"), "fresh");
    assert_eq!(
        home.ok(&format!("cat {ahead}:data/a.txt"))
            .prints("alpha")
            .stderr,
        ""
    );
    assert_eq!(home.listed("id").len(), 2);
}

#[test]
fn every_command_says_which_of_several_series_it_took() {
    let home = Sandbox::new();
    home.ok("init -r copy");
    home.snapshot("data --name daily --host desk");
    assert_eq!(home.ok("ls latest").stderr, "");
    let id = home.snapshot("data --name weekly --host desk");
    for command in COMMANDS.into_iter().chain(["ls @today"]) {
        home.ok(command)
            .says("of weekly on desk, which is one of 2 series");
    }
    home.fails(1, "ls latest:elsewhere")
        .says("of weekly on desk");
    for command in [
        "ls -q latest",
        "ls latest --name daily",
        &format!("ls {id}"),
    ] {
        assert_eq!(home.ok(command).stderr, "");
    }
}
