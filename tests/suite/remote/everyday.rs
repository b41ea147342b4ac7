//! A repository's life on each kind of server.

use std::fs;

use super::{Host, PASSWORD, pack_bytes};
use crate::cli::sandbox::{Exits, noise};
use crate::storage::proxy::Rights;
use crate::storage::servers::Remote;
use crate::support::skip::programs_or_skip;

fn live_through(remote: Option<Remote>) {
    let Some(remote) = remote else { return };
    let host = Host::new(&remote);
    // With no password to encrypt it with, no plain one is made instead.
    assert!(
        !host
            .command("init")
            .env_remove("BACKUP_PASSWORD")
            .output()
            .unwrap()
            .status
            .success()
    );
    host.command("list").exits(10);
    host.ok("init").prints("Created an encrypted repository");
    for seed in [1, 2] {
        host.home.write("data/big", noise(seed, 1 << 20));
        host.ok("snapshot data");
    }
    assert!(pack_bytes(&remote) > 2 << 20);
    host.ok("prune --keep-last 1 --max-unused 0 --settle 0");
    assert!(pack_bytes(&remote) < 5 << 18);

    let other = Host::new(&remote);
    other.assert_restores("latest", &host.data());
    other.ok("check --read-data");

    let storage = remote.open();
    for file in storage.list("").unwrap() {
        other.home.write(
            format!("disk/{}", file.name),
            storage.read(&file.name, 0, usize::MAX).unwrap(),
        );
    }
    other.assert_restores("-r disk latest", &host.data());
}

#[test]
fn on_s3() {
    live_through(Remote::s3());
}

#[test]
fn on_azure() {
    live_through(Remote::azure());
}

#[test]
fn on_sftp() {
    live_through(Remote::sftp());
}

#[test]
fn snapshots_are_copied_both_ways_between_different_keys() {
    for remote in [Remote::s3, Remote::azure, Remote::sftp]
        .into_iter()
        .filter_map(|start| start())
    {
        let host = Host::with_new_repository(&remote);
        host.home.write("key", "another phrase");
        host.ok("init -r disk --password-file key");
        host.ok("snapshot data -r disk --password-file key");
        let up = format!("copy -r disk --password-file key --to {}", remote.url);
        host.command(&up)
            .env("BACKUP_TO_PASSWORD", PASSWORD)
            .exits(0)
            .prints("Copied 1 snapshot");
        host.assert_restores("latest", &host.data());

        host.home.write("data/big", noise(1, 300_000));
        host.ok("snapshot data");
        host.ok("copy --to disk --to-password-file key")
            .prints("Copied 1 snapshot")
            .prints("1 already there");
        host.assert_restores("latest -r disk --password-file key", &host.data());
    }
}

#[test]
fn a_prune_need_not_wait_for_an_append_only_host_that_has_finished() {
    for (start, rights) in [
        (Remote::s3 as fn() -> _, Rights::ConditionalWritesOnly),
        (Remote::s3, Rights::AppendOnly),
        (Remote::azure, Rights::AppendOnly),
    ] {
        let Some(remote) = start() else { continue };
        let (pruner, host) = (Host::with_new_repository(&remote), Host::new(&remote));
        remote.proxy.set_rights(rights);
        remote.proxy.take_counts();
        for seed in [1, 2] {
            host.home.write("data/big", noise(seed, 1 << 20));
            host.ok("snapshot data --append-only");
        }
        assert_eq!(remote.proxy.take_counts().deletes, 0);

        remote.proxy.set_rights(Rights::All);
        pruner.ok("prune --keep-last 1 --max-unused 0 --settle 0");
        assert!(pack_bytes(&remote) < 5 << 18, "{rights:?}");
        assert!(remote.open().list("running").unwrap().is_empty());
        pruner.assert_restores("latest", &host.data());
    }
}

#[test]
fn an_append_only_host_can_import() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let Some(remote) = Remote::s3() else { return };
    let host = Host::with_new_repository(&remote);
    host.home.write("data/note", "from an archive");
    let mut tar = std::process::Command::new("tar");
    tar.args(["-cf", "old.tar", "data/note"])
        .current_dir(host.home.path(""))
        .exits(0);
    remote.proxy.set_rights(Rights::AppendOnly);
    remote.proxy.take_counts();
    host.ok("import old.tar --append-only");
    assert_eq!(remote.proxy.take_counts().deletes, 0);
    assert_eq!(host.ok("cat latest:/data/note").stdout, "from an archive");
}

#[test]
fn ssh_is_not_given_the_password() {
    let Some(remote) = Remote::sftp() else { return };
    let host = Host::new(&remote);
    host.home
        .write("spy", "env > seen; echo \"$@\" >> seen; exec ssh \"$@\"");
    let mut init = host.command("init -v");
    let outcome = init
        .env("BACKUP_SSH_COMMAND", "sh spy")
        .env("BACKUP_TO_PASSWORD", PASSWORD)
        .exits(0);
    let seen = fs::read_to_string(host.home.path("seen")).unwrap();
    assert!(seen.contains("HOME=") && seen.contains("sftp"));
    assert!(!(seen + &outcome.stdout + &outcome.stderr).contains(PASSWORD));
}

#[test]
fn on_an_unknown_server_a_prune_only_retires() {
    let Some(remote) = Remote::s3() else { return };
    let host = Host::with_new_repository(&remote);
    for seed in [1, 2] {
        host.home.write("data/big", noise(seed, 1 << 20));
        host.ok("snapshot data");
    }
    host.ok("prune --keep-last 1")
        .prints("to be deleted by a prune after");
    assert!(pack_bytes(&remote) > 2 << 20);
}
