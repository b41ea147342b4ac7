//! What a snapshot takes in and leaves out.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal};

use super::sandbox::{DEFAULT_REPO, Exits, PROGRAM, Sandbox, as_saved};
use crate::files::rig::make_node;
use crate::support::skip::{programs_or_skip, strace_or_skip};

fn stored(home: &Sandbox, words: &str) -> Vec<String> {
    let entries = home
        .ok(&format!("ls -R --json {}", home.snapshot(words)))
        .json();
    let files = entries.iter().filter(|entry| entry["kind"] == "file");
    files
        .map(|entry| entry["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn each_exclusion_flag_leaves_out_its_files() {
    let home = Sandbox::new();
    home.write("data/#draft#", "");
    home.write("data/.gitignore", "a.txt\n");
    home.write(
        "data/cache/CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55",
    );
    home.write("data/cache/large", [0; 2000]);
    let all = stored(&home, "data");
    for (words, left_out) in [
        ("--exclude #*#", "#draft#"),
        ("--exclude ~/data/sub", "b.txt"),
        ("--gitignore", "a.txt"),
        ("--exclude-caches", "large"),
        ("--exclude-if-present CACHEDIR.TAG", "large"),
        ("--exclude-larger-than 1.5K", "large"),
    ] {
        let kept = stored(&home, &format!("data {words}"));
        assert_eq!(
            Vec::from_iter(all.iter().filter(|name| !kept.contains(name))),
            [left_out],
            "{words}"
        );
    }
}

#[test]
fn lists_may_be_saved_in_any_form() {
    let home = Sandbox::new();
    home.write("data/café", "");
    let (patterns, paths) = (
        as_saved("café\n# a.txt\nsub/\n"),
        as_saved("data/café\n# a note\n~/data/sub \n"),
    );
    for (patterns, paths) in patterns.into_iter().zip(paths) {
        home.write("patterns", patterns);
        home.write("paths", paths);
        assert_eq!(stored(&home, "data --exclude-file patterns"), ["a.txt"]);
        assert_eq!(stored(&home, "--files-from paths"), ["café", "b.txt"]);
    }
    home.write("patterns", b"caf\xe9");
    home.ok("snapshot data --exclude-file patterns")
        .says("is not UTF-8");
    home.write("paths", "data/a.txt\0data/sub\0");
    home.fails(2, "snapshot --files-from paths")
        .says("not text");
    assert_eq!(stored(&home, "--files-from-raw paths"), ["a.txt", "b.txt"]);
}

#[test]
fn a_list_in_a_legacy_code_page_or_without_paths_gets_a_warning() {
    let home = Sandbox::new();
    home.write("data/café", "");
    home.write("paths", b"data/a.txt\ndata/caf\xe9\n");
    home.fails(3, "snapshot --files-from paths")
        .says("is not UTF-8");
    home.write("paths", "");
    for flag in ["--files-from", "--files-from-raw"] {
        home.ok(&format!("snapshot data {flag} paths"))
            .says("names no path");
    }
    home.write("data/.backupignore", b"# caf\xe9\n");
    assert_eq!(home.ok("snapshot data").stderr, "");
    home.write("data/.backupignore", b"caf\xe9\n");
    home.ok("snapshot data")
        .says(".backupignore")
        .says("is not UTF-8");
}

#[test]
fn a_missing_list_or_source_leaves_nothing_behind() {
    let home = Sandbox::new();
    for words in ["data --exclude-file gone", "data --files-from gone", "gone"] {
        home.fails(1, &format!("snapshot {words}")).says("gone");
    }
    home.ok("snapshot data --dry-run")
        .prints("data/a.txt")
        .prints("nothing was stored");
    assert!(!home.path(DEFAULT_REPO).exists());
}

#[test]
fn one_missing_source_among_several_exits_with_3() {
    let home = Sandbox::new();
    home.fails(3, "snapshot data gone")
        .says("gone")
        .prints("1 path that could not be read");
    home.ok("list -v").prints("incomplete").prints("/gone");
    assert_eq!(home.ok("cat latest:data/a.txt").stdout, "alpha\n");
}

#[test]
fn a_source_that_has_become_empty_needs_force() {
    let home = Sandbox::new();
    home.snapshot("data/sub");
    fs::remove_file(home.path("data/sub/b.txt")).unwrap();
    home.fails(1, "snapshot data/sub").says("--force");
    assert_eq!(home.listed("files"), [1]);
    home.ok("snapshot data/sub --force");
}

#[test]
fn streams_become_files_beside_the_paths() {
    let home = Sandbox::new();
    let input = File::open(home.path("data/a.txt")).unwrap();
    let commands = [
        "--command",
        "one=echo 1",
        "--command",
        "dumps/two=x=2; echo $x",
    ];
    home.command("snapshot data --stdin piped")
        .args(commands)
        .stdin(input)
        .exits(0);
    for (path, content) in [
        ("piped", "alpha\n"),
        ("one", "1\n"),
        ("dumps/two", "2\n"),
        ("data/a.txt", "alpha\n"),
    ] {
        assert_eq!(home.ok(&format!("cat latest:{path}")).stdout, content);
    }
    home.fails(2, "snapshot --stdin x --files-from -")
        .says("only once");
}

#[test]
fn a_command_that_fails_halfway_makes_no_snapshot() {
    let home = Sandbox::new();
    for (ending, why) in [
        ("exit 2", "exited with status 2"),
        ("kill -KILL $$", "signal 9"),
    ] {
        home.command("snapshot data --command")
            .arg(format!("dump=echo half; {ending}"))
            .exits(1)
            .says(why);
    }
    assert!(home.listed("id").is_empty());
}

#[test]
fn a_pipeline_fails_if_any_part_does_unless_head_cuts_it_off() {
    if !programs_or_skip(&["bash"]) {
        return;
    }
    let home = Sandbox::new();
    let dump = |script: &str, code| {
        home.command("snapshot --command")
            .arg(format!("dump={script}"))
            .exits(code)
    };
    for script in [
        "false | cat",
        "echo half | (cat; exit 3) | cat",
        "false | cat; echo later",
        "(false | cat); echo later",
        "x=$(false | cat); echo later",
        "echo \"$(false | cat)\"",
        "false | head -1",
        "sh -c 'kill -PIPE $$' | cat",
        "echo 'a | head' | false | cat",
    ] {
        dump(script, 1).says("no snapshot was made");
    }
    dump("false | sort; true", 1).says("{ PART || true; }");
    assert!(home.listed("id").is_empty());
    for (script, output) in [
        ("(false | cat) || echo tested", "tested\n"),
        ("x=$(false | cat) || echo tested", "tested\n"),
        (
            "(false); { false || true; } | cat; echo $(echo fine | cat)",
            "fine\n",
        ),
        ("yes | head -2", "y\ny\n"),
        ("yes 'a|b' 2>&1 | cat | head -1 | tr a c", "c|b\n"),
        ("false | cat || echo tested", "tested\n"),
        (r"false; echo -n 'a\n' {b,c} | cat", "a\n {b,c}"),
    ] {
        dump(script, 0);
        assert_eq!(home.ok("cat latest:dump").stdout, output, "{script}");
    }
}

#[test]
fn a_silent_command_is_ended_with_all_that_it_started() {
    if !programs_or_skip(&["bash"]) {
        return;
    }
    let home = Sandbox::new();
    make_node(home.path("alive"), rustix::fs::FileType::Fifo, 0);
    // The pipe ends only when every process that holds it has.
    let script = "dump=exec 3>alive; (trap '' TERM; echo started >&3; sleep 600) | sleep 600";
    let mut backup = home
        .command("snapshot --command")
        .arg(script)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(File::open(home.path("alive")).unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "started");
    rustix::process::kill_process(Pid::from_child(&backup), Signal::TERM).unwrap();
    assert_eq!(backup.wait().unwrap().code(), Some(130));
    assert!(lines.next().is_none());
}

#[test]
fn the_file_system_is_not_believed_when_it_contradicts_itself() {
    let home = Sandbox::new();
    home.ok("init");
    if !strace_or_skip() {
        return;
    }
    for (path, lie) in [
        ("b.txt", "statx:error=ENOENT"),
        ("b.txt", "openat:error=ENOENT"),
        ("data/sub", "getdents64:error=ENOENT"),
        ("data/sub/b.txt", "pread64,preadv2:retval=0"),
        ("data/sub/b.txt", "pread64,preadv2:error=EIO"),
        ("data/sub/b.txt", "pread64,preadv2:error=ENOENT"),
    ] {
        let mut strace = home.program("strace");
        strace.args([
            "-f",
            "-o/dev/null",
            "-P",
            path,
            &format!("--inject={lie}"),
            PROGRAM,
            "snapshot",
            "-f",
            "data",
        ]);
        strace.exits(3).says("data/sub");
    }

    let sparse = File::create(home.path("sparse")).unwrap();
    sparse.write_all_at(b"after the hole", 1 << 20).unwrap();
    let words = [
        "-f",
        "-o/dev/null",
        "-Psparse",
        "--inject=lseek:error=ENXIO",
        PROGRAM,
        "snapshot",
        "sparse",
    ];
    home.program("strace").args(words).exits(0);
    assert!(
        home.ok("cat latest:sparse")
            .stdout
            .ends_with("after the hole")
    );
}

#[test]
fn attributes_of_an_open_file_that_cannot_be_listed_are_missed() {
    if !strace_or_skip() {
        return;
    }
    let home = Sandbox::new();
    home.ok("init");
    for path in ["data/sub/b.txt", "data/sub"] {
        let snapshot_despite = |error: &str| {
            let mut strace = home.program("strace");
            strace.args([
                "-f",
                "-o/dev/null",
                "-P",
                path,
                &format!("--inject=flistxattr:error={error}"),
            ]);
            strace.args([PROGRAM, "snapshot", "-f", "data"]);
            strace
        };
        snapshot_despite("ENOENT")
            .exits(3)
            .says(path)
            .says("without its extended attributes");
        // A file system that keeps none has lost none.
        snapshot_despite("EOPNOTSUPP").exits(0);
    }
}

#[test]
fn a_source_can_stand_for_another_path() {
    let home = Sandbox::new();
    home.snapshot("data --as-path /srv/real");
    assert_eq!(home.ok("cat latest:/srv/real/a.txt").stdout, "alpha\n");
}
