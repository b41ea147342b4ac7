//! Limits on rates, on the cache and on leases.

use std::time::{Duration, Instant};

use super::{Host, bytes_below};
use crate::cli::sandbox::{Sandbox, noise};
use crate::storage::servers::Remote;

#[test]
fn a_rate_limit_slows_its_transfer() {
    for remote in [Remote::s3, Remote::sftp]
        .into_iter()
        .filter_map(|start| start())
    {
        let (host, other) = (Host::with_new_repository(&remote), Host::new(&remote));
        host.home.write("data/big", noise(1, 1 << 20));
        // Only a lower bound, which load cannot break. At this rate the data takes two seconds.
        let least = Duration::from_millis(1500);
        let started = Instant::now();
        host.ok("snapshot data --limit-upload 512");
        assert!(started.elapsed() > least);
        let started = Instant::now();
        other.assert_restores("latest --limit-download 512", &host.data());
        assert!(started.elapsed() > least);
    }
}

#[test]
fn the_cache_keeps_to_its_size() {
    let Some(remote) = Remote::s3() else { return };
    let host = Host::with_new_repository(&remote);
    for seed in 0..4 {
        host.home
            .write(format!("data/{seed}"), noise(seed, 800_000));
        host.ok("snapshot data --cache-dir cache --cache-size 2M");
    }
    let cached = || bytes_below(&host.home.path("cache"));
    assert!((1_000_000..2_400_000).contains(&cached()), "{}", cached());
    host.assert_restores("latest --cache-dir cache --cache-size 100K", &host.data());
    assert!(cached() < 500_000, "{}", cached());
}

#[test]
fn a_lease_out_of_bounds_is_refused() {
    let home = Sandbox::new();
    for lease in ["0s", "25h", "1y"] {
        home.fails(2, &format!("snapshot data --lease {lease}"))
            .says("from 1s to 24h");
    }
    home.ok("snapshot data --lease 1d");
}
