//! New files follow the repository's owner, group and mode, and a lock keeps nobody from reading.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use backup::storage::{LocalStorage, Storage};

use super::servers::Remote;
use crate::cli::sandbox::{Exits, PROGRAM};
use crate::files::users::{ORDINARY, by_descriptor};
use crate::support::skip::root_or_skip;
use crate::support::{World, noise, small_settings};

/// Each owner, group and mode that occurs in the folder.
pub fn rights_in(folder: &Path) -> BTreeSet<(u32, u32, u32)> {
    let statuses = walkdir::WalkDir::new(folder)
        .into_iter()
        .map(|entry| entry.unwrap().path().metadata().unwrap());
    statuses
        .map(|status| (status.uid(), status.gid(), status.mode() & 0o7777))
        .collect()
}

fn prepare(folder: &Path, (user, group): (u32, u32), mode: u32) {
    fs::create_dir_all(folder).unwrap();
    chown(folder, Some(user), Some(group)).unwrap();
    fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap();
}

fn fill_and_prune(storage: Arc<dyn Storage>) {
    let world = World::with(&small_settings(), |_, _| storage);
    world.write("file", noise(1, 100_000));
    let first = world.snapshot().snapshot;
    world.write("file", noise(2, 100_000));
    world.snapshot();
    world
        .prune_with(|options| options.remove = vec![first.id])
        .unwrap();
    world.assert_sound();
}

/// `open` gives the storage in a folder of that name within `base`.
fn follows_the_folder(base: &Path, open: impl Fn(&str) -> Arc<dyn Storage>) {
    let mut owners = vec![(
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
    )];
    if root_or_skip("writing for another user") {
        owners.push((61001, 61002));
    }
    for (user, group) in owners {
        for (top, files, folders) in [
            (0o755, 0o600, 0o700),
            (0o770, 0o660, 0o770),
            (0o2775, 0o660, 0o2770),
        ] {
            let name = format!("{user}-{top:o}");
            prepare(&base.join(&name), (user, group), top);
            fill_and_prune(open(&name));
            assert_eq!(
                rights_in(&base.join(&name)),
                [top, files, folders].map(|mode| (user, group, mode)).into()
            );
        }
    }
}

#[test]
fn a_local_repository_follows_its_folder() {
    let base = tempfile::tempdir().unwrap();
    follows_the_folder(base.path(), |name| {
        Arc::new(LocalStorage::new(base.path().join(name)))
    });
}

#[test]
fn a_repository_on_a_server_follows_its_folder() {
    let Some(remote) = Remote::sftp() else { return };
    follows_the_folder(&remote.files, |name| {
        remote.open_at(&format!("{}/{name}", remote.url))
    });
}

#[test]
fn a_link_does_not_make_root_give_a_user_a_file_in_a_folder_that_is_closed_to_them() {
    if !root_or_skip("writing for another user") {
        return;
    }
    let Some(remote) = Remote::sftp() else { return };
    let closed = remote.scratch.path().join("closed");
    prepare(&closed, (0, 0), 0o755);
    prepare(&remote.files, (61001, 61001), 0o770);
    symlink(&closed, remote.files.join("packs")).unwrap();
    LocalStorage::new(&remote.files)
        .write("packs/local", b"x")
        .unwrap();
    remote.open().write("packs/remote", b"x").unwrap();
    assert_eq!(rights_in(&closed), [(0, 0, 0o755), (0, 0, 0o600)].into());
}

/// The program as a user who is in just one group, at work on `base/repo`.
fn program_as(program: &File, (user, group): (u32, u32), base: &Path) -> Command {
    let home = base.join(format!("home-{user}"));
    prepare(&home, (user, group), 0o700);
    let mut command = by_descriptor(program);
    command.uid(user).gid(group).current_dir(base).env_clear();
    command
        .env("HOME", home)
        .env("BACKUP_REPO", base.join("repo"));
    command
}

#[test]
fn an_owner_outside_the_group_keeps_the_group_and_is_not_locked_out() {
    if !root_or_skip("running as other users") {
        return;
    }
    let (owner, member) = ((ORDINARY, ORDINARY), (61002, 61200));
    let base = tempfile::tempdir().unwrap();
    let (base, program) = (base.path(), File::open(PROGRAM).unwrap());
    prepare(base, (0, 0), 0o755);
    prepare(&base.join("data"), (0, 0), 0o755);
    prepare(&base.join("data/sub"), (0, 0), 0o755);
    prepare(&base.join("repo"), (owner.0, member.1), 0o2770);
    let run = |user, words: &str, code| {
        program_as(&program, user, base)
            .args(words.split(' '))
            .exits(code)
    };

    run(owner, "init --no-encrypt", 0);
    run(owner, "snapshot data", 0);
    let shared = [0o660, 0o2770].map(|mode| (owner.0, member.1, mode)).into();
    assert_eq!(rights_in(&base.join("repo")), shared);
    run(member, "list", 0);

    run(member, "snapshot data", 1)
        .says("owner")
        .says("could not read it");
    assert_eq!(rights_in(&base.join("repo")), shared);
    run(owner, "snapshot data", 0);
}

/// On SMB, nobody else can read the bytes that a lock covers, and `flock` covers them all.
#[test]
fn the_lock_on_a_held_file_covers_none_of_its_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let storage = LocalStorage::new(folder.path());
    let hold = storage.write_held("running/me", b"content").unwrap();
    assert_eq!(storage.is_held("running/me"), Some(true));

    let file = File::open(folder.path().join("running/me")).unwrap();
    file.try_lock().unwrap();
    // SAFETY: the struct holds only integers, and the call only fills it in.
    let in_the_way = unsafe {
        let mut lock = libc::flock {
            l_type: libc::F_RDLCK as _,
            l_len: 1 << 30,
            ..std::mem::zeroed()
        };
        assert_eq!(
            libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock),
            0
        );
        lock.l_type
    };
    assert_eq!(i32::from(in_the_way), libc::F_UNLCK);
    drop(hold);
    // A child that another test is starting shares the descriptor until it runs its program.
    crate::cli::sandbox::wait_until(|| storage.is_held("running/me") == Some(false));
}
