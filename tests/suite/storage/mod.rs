//! Storage back ends, and the servers and proxy that test them.

#[cfg(feature = "cloud")]
mod buckets;
mod conformance;
#[cfg(feature = "cloud")]
mod credentials;
mod limits;
mod location;
#[cfg_attr(not(feature = "cloud"), allow(dead_code))]
pub mod proxy;
#[cfg_attr(not(feature = "cloud"), allow(dead_code))]
pub mod servers;
mod sftp;
pub mod sharing;
mod vanishing;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::storage::{Storage, StorageOptions};

use crate::support::noise;

fn names(storage: &dyn Storage, folder: &str) -> Vec<String> {
    let mut names: Vec<_> = storage
        .list(folder)
        .unwrap()
        .into_iter()
        .map(|file| file.name)
        .collect();
    names.sort();
    names
}

/// Does `work` for each number below `count`, on 16 threads.
fn in_parallel(count: usize, work: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for first in 0..16 {
            let work = &work;
            scope.spawn(move || (first..count).step_by(16).for_each(work));
        }
    });
}

/// Returns a function that tells how many retries there were since it was last called.
fn count_retries(options: &mut StorageOptions) -> impl Fn() -> usize + use<> {
    let retries = Arc::new(AtomicUsize::new(0));
    let counted = retries.clone();
    options.on_retry = Some(Arc::new(move |_| {
        _ = counted.fetch_add(1, Ordering::SeqCst)
    }));
    move || retries.swap(0, Ordering::SeqCst)
}
