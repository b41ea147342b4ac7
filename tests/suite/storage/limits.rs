//! Rate limits and cancelling. A busy machine only makes things slower, so no test sets an upper
//! bound on time.

use std::num::NonZeroU64;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use backup::ErrorKind;
use backup::storage::{Location, Storage, StorageOptions};

use super::proxy::Fault;
use super::servers::Remote;
use super::{in_parallel, names, noise};

/// Runs `check` on a folder and on each kind of connection, after `set_up` has changed the options.
fn on_each(set_up: impl Fn(&mut StorageOptions), check: impl Fn(&dyn Storage, &StorageOptions)) {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), StorageOptions::default());
    set_up(&mut options);
    check(
        &*Location::from(folder.path().to_owned())
            .open(&options)
            .unwrap(),
        &options,
    );
    for mut remote in [Remote::sftp, Remote::s3]
        .into_iter()
        .filter_map(|start| start())
    {
        set_up(&mut remote.options);
        check(&*remote.open(), &remote.options);
    }
}

fn is_interrupted_by_cancel<T>(
    options: &StorageOptions,
    call: impl FnOnce() -> backup::Result<T>,
) -> bool {
    options.cancel.store(false, Ordering::SeqCst);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(200));
            options.cancel.store(true, Ordering::SeqCst);
        });
        call().is_err_and(|error| error.kind() == ErrorKind::Interrupted)
    })
}

#[test]
fn a_limit_holds_over_all_threads() {
    let limit = NonZeroU64::new(1_000_000);
    on_each(
        |options| (options.upload_limit, options.download_limit) = (limit, limit),
        |storage, _| {
            let (bytes, least) = (noise(1, 100_000), Duration::from_millis(500));
            storage.write("first", b"").unwrap();
            let started = Instant::now();
            in_parallel(6, |number| {
                storage.write(&number.to_string(), &bytes).unwrap()
            });
            assert!(started.elapsed() >= least);
            let started = Instant::now();
            in_parallel(6, |number| {
                assert!(storage.read(&number.to_string(), 0, 1 << 30).unwrap() == bytes)
            });
            assert!(started.elapsed() >= least);
        },
    );
}

#[test]
fn a_write_held_back_by_the_limit_is_not_a_stall() {
    for mut remote in [Remote::sftp, Remote::s3]
        .into_iter()
        .filter_map(|start| start())
    {
        remote.options.upload_limit = NonZeroU64::new(20_000);
        remote.options.stall_timeout = Duration::from_secs(1);
        remote.open().write("a", &noise(1, 30_000)).unwrap();
        assert!(std::fs::read(remote.files.join("a")).unwrap() == noise(1, 30_000));
    }
}

#[test]
fn cancelling_ends_a_slow_transfer_and_still_lets_a_file_be_removed() {
    on_each(
        |options| {
            (options.upload_limit, options.download_limit) =
                (NonZeroU64::new(10_000), NonZeroU64::new(10_000))
        },
        |storage, options| {
            storage.write("running/me", b"x").unwrap();
            assert!(
                is_interrupted_by_cancel(options, || storage.write("packs/a", &noise(1, 1 << 20)))
            );
            // Each try is short, and a busy machine may need several.
            assert!((0..50).any(|_| storage.remove("running/me").is_ok()));
            options.cancel.store(false, Ordering::SeqCst);
            assert!(names(storage, "running").is_empty() && names(storage, "packs").is_empty());
        },
    );
}

#[test]
fn cancelling_ends_a_stall_and_a_run_of_retries() {
    for mut remote in [Remote::sftp, Remote::s3]
        .into_iter()
        .filter_map(|start| start())
    {
        (remote.options.stall_timeout, remote.options.retry_budget) =
            (Duration::MAX, Duration::MAX);
        let storage = remote.open();
        storage.write("a", b"a").unwrap();
        remote.proxy.inject([Fault::Stall]);
        remote.proxy.stall_after(0);
        assert!(is_interrupted_by_cancel(&remote.options, || storage.read("a", 0, 1)));
        remote.proxy.set_down(true);
        assert!(is_interrupted_by_cancel(&remote.options, || remote
            .open()
            .list("")));
    }
}
