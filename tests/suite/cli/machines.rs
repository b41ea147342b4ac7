//! Machines with several users, disks that come and go, storage that cannot sync, and old caches.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::sandbox::{DEFAULT_REPO, Exits, PROGRAM, Sandbox, noise};
use crate::files::users::by_descriptor;
use crate::storage::sharing::rights_in;
use crate::support::skip::{root_or_skip, strace_or_skip};

fn shell(home: &Sandbox, script: &str) {
    home.program("sh").args(["-ec", script]).exits(0);
}

/// Runs `backup` as another user, who is in the groups of their own number and 61000.
#[track_caller]
fn ok_as(user: u32, home: &Sandbox, folder: &str, words: &str) {
    let program = File::open(PROGRAM).unwrap();
    let mut command = by_descriptor(&program);
    command
        .args(words.split_whitespace())
        .env_clear()
        .env("HOME", home.path(folder))
        .current_dir(home.path(""));
    // SAFETY: these are plain system calls, on memory that the closure owns.
    unsafe {
        command.pre_exec(move || {
            match libc::setgroups(1, &61000) | libc::setgid(user) | libc::setuid(user) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            }
        });
    }
    assert_eq!(command.arg("-q").exits(0).stderr, "");
}

#[test]
fn root_with_a_users_home_leaves_everything_theirs() {
    if !root_or_skip("working for another user") {
        return;
    }
    let home = Sandbox::new();
    home.write("data/big", noise(1, 300_000));
    home.configure("paths = '~/data'\nkeep-last = 1\ncheck = '100%'\n[profiles.p]");
    shell(&home, "chown -R 61001:61001 .");
    home.snapshot("data");
    ok_as(61001, &home, "", "snapshot data");
    shell(&home, "rm -r data/big .cache");
    home.ok("run");
    home.ok("schedule p");
    assert!(
        rights_in(&home.path(""))
            .iter()
            .all(|&(user, group, _)| (user, group) == (61001, 61001))
    );
    ok_as(61001, &home, "", "run");
}

#[test]
fn members_of_a_group_share_a_repository_that_was_opened_to_it() {
    if !root_or_skip("working as several users") {
        return;
    }
    let home = Sandbox::new();
    shell(
        &home,
        "chmod 755 .; install -d -o 61001 one; install -d -o 61002 two",
    );
    ok_as(61001, &home, "one", "init -r one/repo");
    shell(&home, "chgrp -R 61000 one/repo; chmod -R g+rwX one/repo");
    for (user, folder) in [(61002, "two"), (61001, "one"), (61002, "two")] {
        home.write("data/big", noise(user.into(), 300_000));
        for words in ["snapshot data", "prune --keep-last 1", "check --read-data"] {
            ok_as(user, &home, folder, &format!("{words} -r one/repo"));
        }
    }
    let is_shared = |&(_, group, mode): &_| group == 61000 && [0o660, 0o770].contains(&mode);
    assert!(rights_in(&home.path("one/repo")).iter().all(is_shared));
}

#[test]
fn a_default_repository_that_has_gone_is_not_silently_made_anew() {
    let home = Sandbox::new();
    home.snapshot("data");
    fs::rename(home.path(DEFAULT_REPO), home.path("unmounted")).unwrap();
    home.fails(10, "snapshot data")
        .says("there was one")
        .says("backup init");
    assert!(!home.path(DEFAULT_REPO).exists());
    home.ok("init");
    home.snapshot("data");
}

#[test]
fn a_first_use_that_gets_no_thread_does_not_block_the_next() {
    if !root_or_skip("limiting the threads of another user") {
        return;
    }
    // The limit counts all of a user's threads, so no other test has this one.
    const USER: u32 = 61009;
    let home = Sandbox::new();
    shell(&home, &format!("chown -R {USER}:{USER} ."));
    let program = File::open(PROGRAM).unwrap();
    let mut command = by_descriptor(&program);
    command
        .args(["snapshot", "data"])
        .env_clear()
        .env("HOME", home.path(""));
    command.current_dir(home.path("")).uid(USER).gid(USER);
    let limit = Rlimit {
        current: Some(2),
        maximum: Some(2),
    };
    // SAFETY: it is a plain system call.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nproc, limit)?)) };
    command.exits(1).says("cannot start a thread");
    assert!(home.path(DEFAULT_REPO).exists() && !home.path(DEFAULT_REPO).join("config").exists());

    ok_as(USER, &home, "", "snapshot data");
    ok_as(USER, &home, "", "check --read-data");
}

#[test]
fn a_first_use_that_fails_at_any_step_does_not_block_the_next() {
    if !strace_or_skip() {
        return;
    }
    for calls in ["fsync", "/^mkdir", "/^rename"] {
        for number in 1.. {
            let home = Sandbox::new();
            let mut command = home.program("strace");
            command.args([
                "-o",
                "/dev/null",
                "-e",
                &format!("inject={calls}:error=EIO:when={number}+"),
            ]);
            let first = command
                .args([PROGRAM, "snapshot", "data"])
                .output()
                .unwrap();
            if home.path(DEFAULT_REPO).join("config").exists() {
                assert!(number > 1, "no call of {calls} was made to fail");
                break;
            }
            assert!(String::from_utf8_lossy(&first.stderr).contains("Input/output error"));
            home.snapshot("data");
        }
    }
}

#[test]
fn a_bare_mount_point_is_not_taken_for_a_first_use_that_failed() {
    let home = Sandbox::new();
    fs::create_dir_all(home.path(DEFAULT_REPO)).unwrap();
    home.fails(10, "snapshot data");
    assert!(home.path(DEFAULT_REPO).is_dir());

    home.ok("init");
    home.snapshot("data");
    fs::rename(home.path(DEFAULT_REPO), home.path("unmounted")).unwrap();
    // What a failed first use left, before the disk was ever mounted over it.
    fs::create_dir_all(home.path(DEFAULT_REPO).join("running")).unwrap();
    home.fails(10, "snapshot data").says("there was one");
    assert!(!home.path(DEFAULT_REPO).join("config").exists());
}

#[test]
fn where_syncs_are_refused_the_error_suggests_no_sync_which_works_and_warns() {
    let home = Sandbox::new();
    if !strace_or_skip() {
        return;
    }
    let failing = |error: &str, words: &str| {
        let mut command = home.program("strace");
        command.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync,fdatasync,syncfs",
            "-e",
        ]);
        command
            .arg(format!("inject=fsync,fdatasync,syncfs:error={error}"))
            .arg(PROGRAM)
            .args(words.split(' '));
        command
    };
    failing("EOPNOTSUPP", "init")
        .exits(1)
        .says("Operation not supported")
        .says("--no-sync");
    failing("EOPNOTSUPP", "init --no-sync")
        .exits(0)
        .says("power cut");
    assert!(
        !failing("EIO", "snapshot data")
            .exits(1)
            .says("Input/output error")
            .stderr
            .contains("--no-sync")
    );
    home.configure("paths = '~/data'\nkeep-last = 1\nno-sync = true");
    failing("EOPNOTSUPP", "run").exits(0);
    home.ok("check --read-data");
    home.ok("status");
}

#[test]
fn only_our_own_old_and_unused_caches_are_removed() {
    let home = Sandbox::new();
    let caches = || -> Vec<PathBuf> {
        fs::read_dir(home.path(".cache/backup"))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
            .collect()
    };
    let new_cache = |repo: &str| {
        let before = caches();
        home.ok(&format!("init -r {repo}"));
        home.snapshot(&format!("data -r {repo}"));
        caches()
            .into_iter()
            .find(|cache| !before.contains(cache))
            .unwrap()
    };
    let [old, recent, open, indexing, untagged, used_again] =
        ["a", "b", "c", "d", "e", "f"].map(new_cache);
    fs::write(untagged.join("CACHEDIR.TAG"), "another program's").unwrap();
    shell(
        &home,
        &format!("cp -r {} .cache/backup/mine", old.display()),
    );
    shell(&home, "touch .cache/backup/0123456789abcdef.encrypted");
    shell(&home, "find .cache -exec touch -d '101 days ago' {} +");
    shell(
        &home,
        &format!("touch -d '99 days ago' {}/*", recent.display()),
    );
    let locks = [open.join("in-use.lock"), indexing.join("index-0.lock")]
        .map(|path| File::open(path).unwrap());
    locks.iter().for_each(|lock| lock.lock_shared().unwrap());

    let mut expected = caches();
    expected.retain(|cache| *cache != old);
    home.ok("list -r f");
    assert!(
        !old.exists() && expected.iter().all(|cache| cache.exists()),
        "{:?}",
        caches()
    );
    assert!(used_again.join("index-0.sqlite").exists());
}
