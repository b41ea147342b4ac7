//! Reading what a user gives as a repository.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use backup::ErrorKind;
use backup::storage::Location;

#[test]
fn paths_are_local() {
    for path in [
        &b"repo"[..],
        b"/a/s3://b",
        b"./s3:x",
        b"s3",
        b"s3/x",
        b"a/10:30",
        b"caf\xe9",
        b"-r",
    ] {
        let location = Location::parse(OsStr::from_bytes(path)).unwrap();
        assert_eq!(
            location.local_path(),
            Some(Path::new(OsStr::from_bytes(path)))
        );
        assert!(!location.is_remote());
    }
}

#[test]
fn addresses_have_one_spelling() {
    for (typed, shown) in [
        ("s3://bucket", "s3://bucket"),
        ("S3://bucket//a/./b c/", "s3://bucket/a/b c"),
        ("az://box/x", "az://box/x"),
        ("gs://my_bucket/", "gs://my_bucket"),
        ("sftp://nas//srv/repo", "sftp://nas/srv/repo"),
        (
            "sftp://me@corp@nas:2222/~/repo",
            "sftp://me@corp@nas:2222/~/repo",
        ),
        ("sftp://[::1]:22/repo", "sftp://[::1]:22/repo"),
    ] {
        let location = Location::parse(typed.as_ref()).unwrap();
        assert!(location.is_remote());
        assert_eq!(location.to_string(), shown);
        assert_eq!(Location::parse(shown.as_ref()).unwrap(), location);
    }
}

#[test]
fn near_misses_are_refused_without_showing_a_password() {
    for typed in [
        "",
        "s3:/x",
        "s3:bucket",
        "s3//bucket",
        " s3://bucket",
        "s3://",
        "s3:///x",
        "s3://../x",
        "s3://bucket/../x",
        "s3://bucket/x\n",
        "s3://host:9000/bucket",
        "s3://id:hunter2@bucket/x",
        "s3:https://host/bucket",
        "sftp:host:/x",
        "sftp://host",
        "sftp://host:/x",
        "sftp://host:0/x",
        "sftp://host:65536/x",
        "sftp://[::1]22/x",
        "sftp://me:hunter2@host/x",
        "sftp://me:hunter2/3@host/x",
        "sftp://-v/x",
        "sftp://-v@host/x",
        "sftp://a b/x",
        "sftp://$HOST/x",
        "me@host:repo",
        "ftp://me:hunter2@host/x",
        "file:///x",
    ] {
        let error = Location::parse(typed.as_ref()).expect_err(typed);
        assert_eq!(error.kind(), ErrorKind::Invalid, "{typed}");
        assert!(
            error.hint().is_some() && !format!("{error:?}").contains("hunter2"),
            "{error:?}"
        );
    }
}
