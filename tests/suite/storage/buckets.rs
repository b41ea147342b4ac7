//! Object stores that fail, stall, page their listings or withhold rights.

use std::fs;
use std::time::Duration;

use backup::ErrorKind;
use backup::storage::Reach;

use super::proxy::{Fault, Rights};
use super::servers::Remote;
use super::{count_retries, names, noise};

const PASSING: [Fault; 8] = [
    Fault::Drop,
    Fault::LoseReply,
    Fault::CutReply,
    Fault::Answer(500, ""),
    Fault::Answer(502, "<html>Bad Gateway</html>"),
    Fault::Answer(503, "<Error><Code>SlowDown</Code></Error>"),
    Fault::Answer(429, ""),
    Fault::Answer(400, "<Error><Code>RequestTimeout</Code></Error>"),
];

fn stores() -> impl Iterator<Item = Remote> {
    [Remote::s3, Remote::azure]
        .into_iter()
        .filter_map(|start| start())
}

#[test]
fn every_call_outlasts_every_passing_fault() {
    for mut remote in stores() {
        let retries = count_retries(&mut remote.options);
        let (storage, bytes) = (remote.open(), noise(1, 100_000));
        for fault in PASSING {
            let suffer = |call: &dyn Fn()| {
                remote.proxy.inject([fault.clone()]);
                call();
                assert_eq!(retries(), 1, "{fault:?} at {}", remote.url);
            };
            suffer(&|| storage.write("packs/a", &bytes).unwrap());
            suffer(&|| assert!(storage.read("packs/a", 0, usize::MAX).unwrap() == bytes));
            suffer(&|| assert_eq!(names(&*storage, "packs"), ["packs/a"]));
            suffer(&|| storage.remove("packs/a").unwrap());
            assert!(names(&*storage, "").is_empty());
        }
    }
}

#[test]
fn a_stall_is_retried_but_a_slow_transfer_is_left_alone() {
    let Some(mut remote) = Remote::s3() else {
        return;
    };
    let bytes = noise(1, 100_000);
    remote.open().write("a", &bytes).unwrap();
    remote.options.stall_timeout = Duration::from_secs(1);
    let retries = count_retries(&mut remote.options);
    let storage = remote.open();

    remote.proxy.inject([Fault::Stall]);
    storage.write("b", &bytes).unwrap();
    assert!(retries() >= 1);
    remote.proxy.inject([Fault::StallReply]);
    assert!(storage.read("b", 0, usize::MAX).unwrap() == bytes);
    assert!(retries() >= 1);
    // Every try takes twice the time-out, so only one that is judged by its progress can succeed.
    remote
        .proxy
        .inject(vec![Fault::Trickle(Duration::from_millis(100)); 1000]);
    assert!(storage.read("a", 0, usize::MAX).unwrap() == bytes);
}

#[test]
fn a_lasting_outage_ends_in_an_error_and_later_calls_do_not_wait_again() {
    let Some(mut remote) = Remote::s3() else {
        return;
    };
    remote.options.retry_budget = Duration::from_secs(2);
    let storage = remote.open();
    storage.write("a", b"a").unwrap();
    remote.proxy.take_counts();

    remote.proxy.set_down(true);
    let error = storage.read("a", 0, 1).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("connection was lost"), "{error}");
    let tries = remote.proxy.take_counts().requests;
    assert!(
        (2..=9).contains(&tries),
        "the pauses must grow, but there were {tries} tries"
    );
    assert_eq!(storage.list("").unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(remote.proxy.take_counts().requests, 1);

    remote.proxy.set_down(false);
    assert_eq!(storage.read("a", 0, 1).unwrap(), b"a");
    remote.proxy.inject([Fault::Drop]);
    assert_eq!(storage.read("a", 0, 1).unwrap(), b"a");
}

#[test]
fn a_long_listing_resumes_at_the_page_that_failed_and_skips_strays() {
    let Some(remote) = Remote::s3() else { return };
    let expected: Vec<_> = (0..2100)
        .map(|number| format!("snapshots/{number:04}"))
        .collect();
    fs::create_dir_all(remote.files.join("snapshots")).unwrap();
    for name in &expected {
        fs::write(remote.files.join(name), "").unwrap();
    }
    let storage = remote.open();
    remote.proxy.inject([
        None,
        Some(Fault::CutReply),
        None,
        Some(Fault::Answer(503, "")),
    ]);
    assert_eq!(names(&*storage, "snapshots"), expected);
    assert_eq!(remote.proxy.take_counts().lists, 5);

    remote.proxy.inject([None, Some(Fault::Answer(403, ""))]);
    assert_eq!(
        storage.list("snapshots").unwrap_err().kind(),
        ErrorKind::Denied
    );

    let entry = |key| {
        format!(
            "<Contents><Key>repo/{key}</Key><Size>0</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
        )
    };
    let entries = [
        "keys/",
        "Icon&#xD;",
        "config",
        "a//b",
        "Icon&#13;",
        "it&#39;s",
    ]
    .map(entry)
    .concat();
    remote.proxy.inject([Fault::Answer(
        200,
        format!("<ListBucketResult>{entries}</ListBucketResult>").leak(),
    )]);
    assert_eq!(names(&*storage, ""), ["config", "it's"]);
}

#[test]
fn a_strange_answer_is_never_a_missing_file_or_an_empty_folder() {
    for mut remote in stores() {
        remote.options.retry_budget = Duration::ZERO;
        let storage = remote.open();
        for fault in [
            Fault::Answer(200, ""),
            Fault::Answer(200, "<html><p>Log in to this network</p></html>"),
            Fault::Answer(
                200,
                "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
            ),
            Fault::Answer(404, "<html>Not Found</html>"),
            Fault::Answer(301, ""),
        ] {
            remote.proxy.inject(vec![fault.clone(); 2]);
            assert_ne!(
                storage.read("config", 0, 9).unwrap_err().kind(),
                ErrorKind::NotFound,
                "{fault:?}"
            );
            assert_ne!(
                storage.list("packs").unwrap_err().kind(),
                ErrorKind::NotFound,
                "{fault:?}"
            );
        }
    }
}

#[test]
fn a_missing_bucket_is_named_at_the_first_try() {
    for remote in stores() {
        let storage = remote.open_at(&remote.url.replace("bucket", "absent"));
        for error in [
            storage.read("config", 0, 9).unwrap_err(),
            storage.list("packs").unwrap_err(),
        ] {
            assert_eq!(error.kind(), ErrorKind::NoRepository, "{error}");
            assert!(
                error.to_string().contains("the bucket does not exist"),
                "{error}"
            );
        }
        assert_eq!(remote.proxy.take_counts().requests, 2);
    }
}

#[test]
fn the_wrong_region_is_named() {
    let Some(remote) = Remote::s3() else { return };
    let answer =
        "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region></Error>";
    remote.proxy.inject([Fault::Answer(400, answer)]);
    assert_eq!(
        remote.open().list("").unwrap_err().hint(),
        Some("set AWS_REGION=eu-west-1")
    );
}

#[test]
fn credentials_that_cannot_delete_or_overwrite_survive_a_lost_reply() {
    for remote in stores() {
        let conditional = remote
            .url
            .starts_with("s3")
            .then_some(Rights::ConditionalWritesOnly);
        for rights in [Rights::AppendOnly].into_iter().chain(conditional) {
            remote.proxy.set_rights(rights);
            let storage = remote.open();
            for size in [0, 100, 2 << 20] {
                let (name, bytes) = (format!("{rights:?}/{size}"), noise(1, size));
                remote.proxy.inject([Fault::LoseReply]);
                storage.write(&name, &bytes).unwrap();
                let sent = remote.proxy.take_counts().bytes_up as usize;
                assert!(
                    sent < size + 100_000,
                    "a large file goes up once, but {sent} bytes did"
                );

                // A caller who rewrites a file to refresh its time must learn that it did not work.
                assert_eq!(
                    storage.write(&name, &bytes).unwrap_err().kind(),
                    ErrorKind::Denied
                );
                assert_eq!(
                    storage.write(&name, b"other").unwrap_err().kind(),
                    ErrorKind::Denied
                );
                assert_eq!(storage.remove(&name).unwrap_err().kind(), ErrorKind::Denied);
                assert!(storage.read(&name, 0, usize::MAX).unwrap() == bytes);
                remote.proxy.take_counts();
            }
            storage.write(&format!("{rights:?}/plain"), b"x").unwrap();
            assert_eq!(remote.proxy.take_counts().requests, 1);
        }
    }
}

#[test]
fn a_retried_write_is_not_satisfied_by_other_content() {
    let Some(remote) = Remote::s3() else { return };
    let storage = remote.open();
    for size in [100, 2 << 20] {
        let (old, new) = (noise(1, size + 1), noise(1, size));
        storage.write("a", &old).unwrap();
        remote.proxy.inject([Fault::Drop]);
        storage.write("a", &new).unwrap();
        assert!(storage.read("a", 0, usize::MAX).unwrap() == new);

        let denied = Some(Fault::Answer(403, ""));
        let look = (size > 100).then_some(None);
        remote.proxy.inject(
            [Some(Fault::Drop)]
                .into_iter()
                .chain(look)
                .chain([denied.clone(), denied]),
        );
        assert_eq!(
            storage.write("a", &old).unwrap_err().kind(),
            ErrorKind::Denied
        );
    }
}

#[test]
fn each_call_is_one_request_on_one_connection() {
    let Some(remote) = Remote::s3() else { return };
    let storage = remote.open_at("s3://bucket");
    assert_eq!(remote.proxy.take_counts().connections, 0);
    storage.write("packs/a", &noise(1, 1 << 20)).unwrap();
    storage.sync("packs", Reach::Subfolders).unwrap();
    storage.read("packs/a", 1000, 1000).unwrap();
    assert_eq!(names(&*storage, ""), ["packs/a"]);
    storage.remove("packs/a").unwrap();
    let counts = remote.proxy.take_counts();
    assert_eq!(
        [counts.writes, counts.reads, counts.lists, counts.deletes],
        [1; 4]
    );
    assert!(
        counts.connections < counts.requests && counts.bytes_down < 10_000,
        "{counts:?}"
    );
}
