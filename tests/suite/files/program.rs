//! What only the program can show: exit codes, a limit on descriptors, and one user restoring
//! another's files.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;

use backup::text::escape;
use rustix::fs::{AtFlags, Mode, OFlags};

use super::kinds::odd_names;
use super::rig::{Reopen, chmod, paths_in, set_xattr, tool};
use super::users::{ORDINARY, by_descriptor, is_root};
use crate::cli::sandbox::{DEFAULT_REPO, Exits, Outcome, PROGRAM, Sandbox};
use crate::support::skip::{programs_or_skip, root_or_skip};
use crate::support::tree;

/// Runs `backup` as an ordinary user.
#[track_caller]
fn as_user(home: &Sandbox, code: i32, words: &str) -> Outcome {
    let program = File::open(PROGRAM).unwrap();
    let mut command = by_descriptor(&program);
    if is_root() {
        command.uid(ORDINARY).gid(ORDINARY);
    }
    command
        .env_clear()
        .env("HOME", home.path(""))
        .current_dir(home.path(""));
    command.args(words.split(' ')).exits(code)
}

fn hand_over(path: &Path) {
    if is_root() {
        tool(&format!("chown -R {ORDINARY}:{ORDINARY}"), path);
    }
}

#[test]
fn any_name_can_be_a_source_is_shown_escaped_and_can_be_typed_as_shown() {
    let home = Sandbox::new();
    let names = odd_names();
    names
        .iter()
        .for_each(|name| home.write(OsStr::from_bytes(name), name));
    let sources = names.iter().map(|name| OsStr::from_bytes(name));
    let taken = home.command("-v snapshot --").args(sources).exits(0);
    let listed = home.ok("ls latest");
    for text in [
        &taken.stdout,
        &taken.stderr,
        &listed.stdout,
        &home.ok("list").stdout,
    ] {
        assert!(!text.contains(['\x1b', '\u{202e}', '\u{fffd}']), "{text}");
    }
    assert_eq!(listed.stdout.lines().count(), names.len());
    for name in names
        .iter()
        .filter(|name| escape(name).as_bytes() != *name && !name.contains(&b'\\'))
    {
        listed.prints(&escape(name));
        home.command("restore")
            .args([&format!("latest:{}", escape(name)), "out"])
            .exits(0);
        assert_eq!(
            &fs::read(home.path("out").join(OsStr::from_bytes(name))).unwrap(),
            name
        );
    }
}

#[test]
fn three_thousand_levels_need_few_descriptors() {
    if !programs_or_skip(&["prlimit"]) {
        return;
    }
    const LEVELS: usize = 3000;
    /// The standard library would take a descriptor for each level.
    struct Remove<'a>(&'a Sandbox);
    impl Drop for Remove<'_> {
        fn drop(&mut self) {
            let _ = self.0.program("rm").args(["-rf", "data", "out"]).status();
        }
    }
    let open = |folder: &OwnedFd, name: &str, flags| {
        rustix::fs::openat(folder, name, flags, Mode::RWXU).unwrap()
    };
    let home = Sandbox::new();
    let _remove = Remove(&home);
    let top = |path: &str| OwnedFd::from(File::open(home.path(path)).unwrap());
    let mut folder = top("data");
    for level in 0..LEVELS {
        // One comes before the next folder, and one on the way back up.
        for name in ["a", "z"].into_iter().filter(|_| level % 50 == 49) {
            let file = open(&folder, name, OFlags::WRONLY | OFlags::CREATE);
            rustix::io::write(file, level.to_string().as_bytes()).unwrap();
        }
        rustix::fs::mkdirat(&folder, "level", Mode::RWXU).unwrap();
        folder = open(&folder, "level", OFlags::DIRECTORY);
    }
    rustix::fs::linkat(top("data"), "a.txt", &folder, "link", AtFlags::empty()).unwrap();
    rustix::fs::symlinkat("nowhere", &folder, "symlink").unwrap();

    let limited = |words: &str| {
        let mut command = home.program("prlimit");
        command
            .args(["--nofile=128", PROGRAM, "--json", "--threads=4"])
            .args(words.split(' '));
        command.exits(0).summary()
    };
    limited("snapshot data");
    limited("snapshot data --exclude a/b");
    limited("prune --keep-last 1");
    limited("check --read-data");
    limited("restore latest out");
    let mut folder = top("out/data");
    for level in 0..LEVELS {
        for name in ["a", "z"].into_iter().filter(|_| level % 50 == 49) {
            let file = File::from(open(&folder, name, OFlags::RDONLY));
            assert_eq!(std::io::read_to_string(file).unwrap(), level.to_string());
        }
        folder = open(&folder, "level", OFlags::DIRECTORY);
    }
    assert_eq!(
        rustix::fs::statat(&folder, "link", AtFlags::empty())
            .unwrap()
            .st_nlink,
        2
    );
    drop(folder);
    assert_eq!(limited("restore latest out --delete")["unchanged"], 124);
    fs::rename(home.path("out/data/level"), home.path("out/data/extra")).unwrap();
    assert_eq!(
        limited("restore latest out --delete --exclude /level")["deleted"],
        LEVELS + 122
    );
}

#[test]
fn a_low_limit_on_open_files_costs_workers_and_not_files() {
    if !programs_or_skip(&["prlimit"]) {
        return;
    }
    let home = Sandbox::new();
    (0..64)
        .for_each(|number| home.write(format!("data/{number}/a/b/c/file"), vec![number; 1 << 20]));
    let words = [
        "--nofile=56",
        PROGRAM,
        "--json",
        "--threads=32",
        "snapshot",
        "data",
    ];
    assert_eq!(
        home.program("prlimit").args(words).exits(0).summary()["files"],
        66
    );
}

#[test]
fn an_unreadable_file_exits_with_3() {
    let home = Sandbox::new();
    hand_over(&home.path(""));
    chmod(home.path("data/a.txt"), 0);
    as_user(&home, 3, "snapshot data")
        .says("a.txt")
        .says("Permission denied");
    as_user(&home, 0, "restore latest out");
    assert_eq!(paths_in(home.path("out/data")), ["sub", "sub/b.txt"]);
}

#[test]
fn an_ordinary_user_gets_the_content_of_anothers_closed_folders_and_one_warning() {
    if !root_or_skip("storing closed folders") || !programs_or_skip(&["setcap"]) {
        return;
    }
    let home = Sandbox::new();
    let at = |path: &str| home.path("data").join(path);
    home.write("data/shut/inner/file", "content");
    fs::hard_link(at("shut/inner/file"), at("sub/link")).unwrap();
    set_xattr(at("sub/b.txt"), b"user.note", b"kept");
    chown(at("a.txt"), Some(12), Some(34)).unwrap();
    chmod(at("a.txt"), 0o6755);
    tool("setcap cap_net_raw+ep", at("a.txt"));
    [
        ("shut/inner", 0),
        ("shut", 0),
        ("sub/b.txt", 0),
        ("sub", 0o555),
    ]
    .into_iter()
    .for_each(|(path, mode)| chmod(at(path), mode));
    home.ok("snapshot data");
    [".local", ".cache"]
        .into_iter()
        .for_each(|path| hand_over(&home.path(path)));
    chown(home.path(""), Some(ORDINARY), None).unwrap();

    let mut expected = tree::read(&at(""));
    expected
        .values_mut()
        .for_each(|facts| facts.owner = (ORDINARY, ORDINARY));
    // Setuid would hand out the rights of whoever restores.
    let program = expected.get_mut(Path::new("a.txt")).unwrap();
    (program.mode, program.xattrs) = (0o100755, Default::default());
    for files_written in [4, 0] {
        let outcome = as_user(&home, 0, "restore latest out");
        assert_eq!(
            outcome.stderr.matches("the content is restored").count(),
            1,
            "{}",
            outcome.stderr
        );
        assert!(
            format!("{}{}", outcome.stdout, outcome.stderr)
                .contains(&format!("{files_written} files"))
        );
        tree::assert_same(&tree::read(&home.path("out/data")), &expected);
    }
}

#[test]
fn a_read_only_repository_restores_without_a_cache_or_a_writable_home() {
    let home = Sandbox::new();
    let _reopen = Reopen(home.path(""));
    home.ok("snapshot data");
    fs::remove_dir_all(home.path(".cache")).unwrap();
    fs::create_dir(home.path("out")).unwrap();
    hand_over(&home.path(""));
    tool("chmod -R a-w", home.path(".local"));
    chmod(home.path(""), 0o500);
    let before = tree::read(&home.path(DEFAULT_REPO));
    as_user(&home, 0, "restore latest out");
    assert_eq!(home.read("out/data/sub/b.txt"), "beta\n");
    assert_eq!(
        home.path("out/data").metadata().unwrap().uid(),
        home.path("out").metadata().unwrap().uid()
    );
    tree::assert_same(&tree::read(&home.path(DEFAULT_REPO)), &before);
    assert!(!home.path(".cache").exists());
}

#[test]
fn an_empty_folder_where_the_repository_should_be_exits_with_10_and_stays_empty() {
    let home = Sandbox::new();
    fs::create_dir_all(home.path(DEFAULT_REPO)).unwrap();
    for words in ["snapshot data", "restore latest out"] {
        home.fails(10, words);
        home.fails(10, &format!("-r {DEFAULT_REPO} {words}"));
    }
    assert!(paths_in(home.path(DEFAULT_REPO)).is_empty() && !home.path("out").exists());
}

#[test]
fn a_command_that_fails_or_is_killed_after_half_a_dump_makes_no_snapshot() {
    let home = Sandbox::new();
    home.ok("init");
    for ending in ["exit 3", "kill -9 $$", "exec >&-; sleep 0.1; exit 1"] {
        home.command("snapshot data --command")
            .arg(format!("dump=seq 400000; {ending}"))
            .exits(1);
    }
    assert!(home.listed("id").is_empty());
}
