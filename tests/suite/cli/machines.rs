//! Machines with several users, disks that come and go, storage that cannot sync, and old caches.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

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
    assert!(rights_in(&home.path("")).iter().all(|&(user, group, _)| (user, group) == (61001, 61001)));
    ok_as(61001, &home, "", "run");
}

#[test]
fn members_of_a_group_share_a_repository_that_was_opened_to_it() {
    if !root_or_skip("working as several users") {
        return;
    }
    let home = Sandbox::new();
    shell(&home, "chmod 755 .; install -d -o 61001 one; install -d -o 61002 two");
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
    home.fails(10, "snapshot data").says("there was one").says("backup init");
    assert!(!home.path(DEFAULT_REPO).exists());
    home.ok("init");
    home.snapshot("data");
}

#[test]
fn where_syncs_are_refused_the_error_suggests_no_sync_which_works_and_warns() {
    let home = Sandbox::new();
    if !strace_or_skip() {
        return;
    }
    let failing = |error: &str, words: &str| {
        let mut command = home.program("strace");
        command.args(["-f", "-o", "/dev/null", "-e", "trace=fsync,fdatasync,syncfs", "-e"]);
        command
            .arg(format!("inject=fsync,fdatasync,syncfs:error={error}"))
            .arg(PROGRAM)
            .args(words.split(' '));
        command
    };
    failing("EOPNOTSUPP", "init").exits(1).says("Operation not supported").says("--no-sync");
    failing("EOPNOTSUPP", "init --no-sync").exits(0).says("power cut");
    assert!(
        !failing("EIO", "snapshot data").exits(1).says("Input/output error").stderr.contains("--no-sync")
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
        caches().into_iter().find(|cache| !before.contains(cache)).unwrap()
    };
    let [old, recent, open, indexing, untagged, used_again] = ["a", "b", "c", "d", "e", "f"].map(new_cache);
    fs::write(untagged.join("CACHEDIR.TAG"), "another program's").unwrap();
    shell(&home, &format!("cp -r {} .cache/backup/mine", old.display()));
    shell(&home, "touch .cache/backup/0123456789abcdef.encrypted");
    shell(&home, "find .cache -exec touch -d '101 days ago' {} +");
    shell(&home, &format!("touch -d '99 days ago' {}/*", recent.display()));
    let locks =
        [open.join("in-use.lock"), indexing.join("index-0.lock")].map(|path| File::open(path).unwrap());
    locks.iter().for_each(|lock| lock.lock_shared().unwrap());

    let mut expected = caches();
    expected.retain(|cache| *cache != old);
    home.ok("list -r f");
    assert!(!old.exists() && expected.iter().all(|cache| cache.exists()), "{:?}", caches());
    assert!(used_again.join("index-0.sqlite").exists());
}
