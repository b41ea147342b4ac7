//! Servers that fail, refuse or stall.

use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::{Host, PASSWORD};
use crate::cli::sandbox::{Exits, noise};
use crate::storage::proxy::Fault;
use crate::storage::servers::Remote;

#[test]
fn commands_outlast_a_faulty_object_store() {
    let faults = [
        Fault::Drop,
        Fault::LoseReply,
        Fault::CutReply,
        Fault::Answer(503, ""),
        Fault::Answer(429, ""),
    ];
    for remote in [Remote::s3, Remote::azure]
        .into_iter()
        .filter_map(|start| start())
    {
        let mut random = fastrand::Rng::with_seed(1);
        let fate = |n| (n % 4 == 1).then(|| faults[random.usize(..faults.len())].clone());
        remote.proxy.inject((0..10_000).map(fate));
        let host = Host::with_new_repository(&remote);
        for seed in [1, 2] {
            host.home.write("data/big", noise(seed, 500_000));
            host.ok("snapshot data");
        }
        host.ok("prune --keep-last 1 --max-unused 0 --settle 0");
        let other = Host::new(&remote);
        other.assert_restores("latest", &host.data());
        other.ok("check --read-data");
    }
}

#[test]
fn transfers_outlast_a_broken_ssh_connection() {
    let Some(remote) = Remote::sftp() else { return };
    let host = Host::with_new_repository(&remote);
    host.home.write("data/big", noise(1, 1 << 20));
    remote.proxy.take_counts();
    remote.proxy.cut_after(500_000);
    host.ok("snapshot data").says("Trying again: ");
    remote.proxy.cut_after(500_000);
    Host::new(&remote).assert_restores("latest", &host.data());
    assert_eq!(remote.proxy.take_counts().connections, 4);
}

#[test]
fn wrong_credentials_or_bucket_are_named_without_retries() {
    for (start, secret) in [
        (Remote::s3 as fn() -> _, "AWS_SECRET_ACCESS_KEY"),
        (Remote::azure, "AZURE_STORAGE_ACCOUNT_KEY"),
    ] {
        let Some(remote) = start() else { continue };
        let host = Host::new(&remote);
        for words in ["init", "snapshot data"] {
            let refused = host.command(words).env(secret, "d3Jvbmc=").exits(1);
            assert!(!refused.says("credentials").stderr.contains("d3Jvbmc"));
            let absent = remote.url.replace("bucket", "absent");
            host.command(words)
                .env("BACKUP_REPO", absent)
                .exits(10)
                .says("the bucket does not exist");
            let counts = remote.proxy.take_counts();
            assert!(counts.requests <= 8, "{counts:?}");
        }
    }
}

#[test]
fn a_refused_ssh_key_is_named_without_retries() {
    let Some(remote) = Remote::sftp() else { return };
    std::fs::write(remote.scratch.path().join("user_key.pub"), "").unwrap();
    let refused = Host::new(&remote).command("snapshot data").exits(1);
    assert!(
        !refused
            .says("refused the credentials")
            .stderr
            .contains(PASSWORD)
    );
    assert_eq!(remote.proxy.take_counts().connections, 1);
}

#[test]
fn ctrl_c_ends_a_stalled_transfer_with_130() {
    for remote in [Remote::s3, Remote::sftp]
        .into_iter()
        .filter_map(|start| start())
    {
        let host = Host::with_new_repository(&remote);
        host.home.write("data/big", noise(1, 2 << 20));
        remote.proxy.take_counts();
        remote.proxy.stall_after(500_000);
        // Enough requests pass to open the repository, but not to commit.
        remote
            .proxy
            .inject((0..1000).map(|n| (n >= 7).then_some(Fault::Stall)));
        let mut child = host
            .command("snapshot data -q")
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (mut requests, mut sent) = (0, 0);
        while requests <= 7 && sent < 500_000 {
            assert_eq!(child.try_wait().unwrap(), None);
            sleep(Duration::from_millis(5));
            let counts = remote.proxy.take_counts();
            (requests, sent) = (requests + counts.requests, sent + counts.bytes_up);
        }
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(130));
        remote.proxy.inject([None]);
        assert!(host.ok("list --json").json().is_empty());
    }
}
