//! Four hosts and a pruner on one bucket, killed at random.

use std::collections::HashMap;
use std::process::Stdio;
use std::thread::{self, sleep};
use std::time::Duration;

use fastrand::Rng;

use super::{Host, pack_bytes};
use crate::cli::sandbox::noise;
use crate::storage::proxy::Fault;
use crate::storage::servers::Remote;
use crate::support::tree::Tree;

const ROUNDS: u64 = 6;
const LEASE: Duration = Duration::from_secs(3);
const COMMON: usize = 2 << 20;
const OWN: usize = 20_000;

/// Runs a command, and kills it if it gets past `requests`. Counting them, not time, reaches every
/// phase whatever the load. Says whether it finished.
fn finishes(host: &Host, words: &str, requests: Option<usize>, random: &mut Rng) -> bool {
    let proxy = host.remote.another_proxy();
    if let Some(requests) = requests {
        // The last request either takes effect or does not.
        let last = if random.bool() {
            Fault::Stall
        } else {
            Fault::StallReply
        };
        proxy.inject(vec![None; requests].into_iter().chain([Some(last)]));
    }
    let mut command = host.command(&format!("{words} -q --lease {}s", LEASE.as_secs()));
    command.env(
        "AWS_ENDPOINT_URL",
        format!("http://127.0.0.1:{}", proxy.port),
    );
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut made = 0;
    while child.try_wait().unwrap().is_none() {
        made += proxy.take_counts().requests as usize;
        if requests.is_some_and(|requests| made > requests) {
            child.kill().unwrap();
        }
        sleep(Duration::from_millis(5));
    }
    let output = child.wait_with_output().unwrap();
    assert!(
        matches!(output.status.code(), None | Some(0)),
        "{words}: {output:?}"
    );
    output.status.success()
}

/// Gives what the host had at each try, by the tag of that try, and how many were killed.
fn work(remote: &Remote, number: u64) -> (Vec<(String, Tree)>, usize) {
    let (host, mut random) = (Host::new(remote), Rng::with_seed(number));
    host.home.write("data/common", noise(0, COMMON));
    let (mut had, mut killed) = (Vec::new(), 0);
    for round in 1..=ROUNDS {
        host.home
            .write("data/own", noise(100 * number + round, OWN));
        let tag = format!("try-{number}-{round}");
        let requests = (round % 3 != 0).then(|| random.usize(4..20));
        let words = format!("snapshot data --host host{number} --tag {tag}");
        killed += usize::from(!finishes(&host, &words, requests, &mut random));
        had.push((tag, host.data()));
    }
    (had, killed)
}

#[test]
fn killed_hosts_and_pruners_lose_nothing_and_common_data_is_stored_once() {
    let Some(remote) = Remote::s3() else { return };
    let (remote, pruner) = (&remote, Host::with_new_repository(&remote));
    let prune = "prune --keep-last 2 --max-unused 0 --settle 0";
    let (mut had, mut killed) = (HashMap::new(), 0);
    thread::scope(|scope| {
        let hosts = [1, 2, 3, 4].map(|number| scope.spawn(move || work(remote, number)));
        let mut random = Rng::with_seed(5);
        while !hosts.iter().all(|host| host.is_finished()) {
            finishes(&pruner, prune, Some(random.usize(5..90)), &mut random);
        }
        for (trees, kills) in hosts.map(|host| host.join().unwrap()) {
            had.extend(trees);
            killed += kills;
        }
    });
    assert!(killed >= 4, "only {killed} were killed");

    // Listings give times in whole seconds.
    sleep(LEASE + Duration::from_secs(2));
    pruner.ok("check --read-data");
    pruner.ok(prune);
    assert!(remote.open().list("running").unwrap().is_empty());
    let stored = pack_bytes(remote) as usize;
    assert!(
        (COMMON..COMMON + 8 * OWN + 100_000).contains(&stored),
        "{stored} bytes are stored"
    );

    let newcomer = Host::new(remote);
    newcomer.ok("check --read-data");
    let listed = newcomer.ok("list --json").json();
    assert_eq!(listed.len(), 8);
    for snapshot in &listed {
        newcomer.assert_restores(
            snapshot["id"].as_str().unwrap(),
            &had[snapshot["tags"][0].as_str().unwrap()],
        );
    }
    for number in 1..=4 {
        let last = format!("try-{number}-{ROUNDS}");
        assert!(
            listed.iter().any(|snapshot| snapshot["tags"][0] == last),
            "{last} is lost"
        );
    }
}
