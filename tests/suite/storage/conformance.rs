//! What every back end must do alike.

use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

use backup::ErrorKind;
use backup::storage::{LocalStorage, Location, MemoryStorage, Reach, Storage, StorageOptions};

use super::servers::Remote;
use super::{in_parallel, names, noise};

#[test]
fn memory() {
    conforms(&MemoryStorage::default());
}

#[test]
fn local() {
    conforms(&LocalStorage::new(
        tempfile::tempdir().unwrap().path().join("repo"),
    ));
}

#[test]
fn local_with_limits() {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), StorageOptions::default());
    (options.upload_limit, options.download_limit) =
        (NonZeroU64::new(1 << 30), NonZeroU64::new(u64::MAX));
    let storage = Location::from(folder.path().to_owned())
        .open(&options)
        .unwrap();
    conforms(&*storage);
    assert_eq!(storage.local_path(), Some(folder.path()));
    let _hold = storage.write_held("running/me", b"x").unwrap();
    assert_eq!(storage.is_held("running/me"), Some(true));
}

#[test]
fn sftp() {
    let Some(remote) = Remote::sftp() else { return };
    conforms_and_opens_as_a_folder(&remote);
}

#[test]
fn s3() {
    let Some(remote) = Remote::s3() else { return };
    conforms_and_opens_as_a_folder(&remote);
}

#[test]
fn google_against_a_stand_in() {
    let Some(remote) = Remote::google_stand_in() else {
        return;
    };
    conforms(&*remote.open());
}

#[test]
fn azure() {
    let Some(remote) = Remote::azure() else {
        return;
    };
    remote
        .open_at(&format!("{}-neighbour", remote.url))
        .write("config", b"other")
        .unwrap();
    conforms(&*remote.open());
}

#[test]
fn listings_are_current_only_where_that_is_known() {
    let a_while = Duration::from_secs(450);
    let in_memory = tempfile::tempdir_in("/dev/shm").unwrap();
    assert_eq!(
        LocalStorage::new(in_memory.path().join("repo")).listing_lag(),
        Duration::ZERO
    );
    std::os::unix::fs::symlink("/proc", in_memory.path().join("packs")).unwrap();
    assert_eq!(
        LocalStorage::new(in_memory.path()).listing_lag(),
        a_while,
        "an unknown file system"
    );

    for (remote, lag) in [(Remote::sftp(), Duration::ZERO), (Remote::s3(), a_while)] {
        let Some(remote) = remote else { continue };
        let storage = remote.open();
        storage.list("").unwrap();
        assert_eq!((storage.listing_lag(), storage.lock_scope()), (lag, None));
    }
}

#[test]
fn each_file_system_has_a_lock_scope_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let storage = LocalStorage::new(folder.path().join("repo"));
    let before = storage.lock_scope().unwrap();
    storage.write("config", b"x").unwrap();
    assert_eq!(
        (before.len(), storage.lock_scope().as_ref()),
        (16, Some(&before))
    );
    assert_ne!(LocalStorage::new("/proc").lock_scope().unwrap(), before);
    assert_ne!(MemoryStorage::default().lock_scope().unwrap(), before);
}

fn conforms_and_opens_as_a_folder(remote: &Remote) {
    remote
        .open_at(&format!("{}-neighbour", remote.url))
        .write("config", b"other")
        .unwrap();
    let (storage, folder) = (remote.open(), LocalStorage::new(&remote.files));
    conforms(&*storage);
    assert_eq!(names(&*storage, ""), names(&folder, ""));
    assert_eq!(folder.read("config", 0, 99).unwrap(), b"new");
}

fn conforms(storage: &dyn Storage) {
    starts_empty(storage);
    reads_any_range(storage);
    replaces_and_removes(storage);
    lists_by_folder(storage);
    keeps_odd_names(storage);
    serves_many_threads(storage);
}

fn is_missing(storage: &dyn Storage, name: &str) -> bool {
    [0, 10].iter().all(|&length| {
        storage
            .read(name, 0, length)
            .is_err_and(|error| error.kind() == ErrorKind::NotFound)
    })
}

fn starts_empty(storage: &dyn Storage) {
    assert!(names(storage, "").is_empty() && names(storage, "packs").is_empty());
    assert!(is_missing(storage, "config") && is_missing(storage, "packs/00/none"));
    storage.remove("packs/00/none").unwrap();
    storage.sync("packs", Reach::Subfolders).unwrap();
    storage.remove_leftovers().unwrap();
}

fn reads_any_range(storage: &dyn Storage) {
    for size in [0, 1, 32 << 10, 100_001] {
        let (name, bytes) = (format!("sizes/{size}"), noise(1, size));
        storage.write(&name, &bytes).unwrap();
        for offset in [
            0,
            size as u64 / 2,
            size.saturating_sub(1) as u64,
            size as u64,
            size as u64 + 1,
            1 << 33,
        ] {
            let rest = &bytes[size.min(offset as usize)..];
            for length in [0, 1, rest.len(), rest.len() + 1, 1 << 40, usize::MAX] {
                let read = storage.read(&name, offset, length).unwrap();
                assert!(
                    read == rest[..length.min(rest.len())],
                    "{length} bytes at {offset} of {size}"
                );
            }
        }
    }
    let pack = noise(2, 16 << 20);
    storage.write("sizes/pack", &pack).unwrap();
    assert!(storage.read("sizes/pack", 0, usize::MAX).unwrap() == pack);
    assert!(storage.read("sizes/pack", 12_345, 5 << 20).unwrap() == pack[12_345..][..5 << 20]);
}

fn replaces_and_removes(storage: &dyn Storage) {
    for name in ["config", "keys/a"] {
        storage.write(name, b"old and longer").unwrap();
        storage.write(name, b"new").unwrap();
        assert_eq!(storage.read(name, 0, 99).unwrap(), b"new");
    }
    assert!(is_missing(storage, "config/below"));
    for _twice in 0..2 {
        storage.remove("keys/a").unwrap();
        assert!(is_missing(storage, "keys/a") && names(storage, "keys").is_empty());
    }
    storage.sync("", Reach::Folder).unwrap();
    storage.sync("keys", Reach::Folder).unwrap();
}

fn lists_by_folder(storage: &dyn Storage) {
    for name in ["tree/a", "tree/deep/er/b", "treetop/c"] {
        storage.write(name, name.as_bytes()).unwrap();
    }
    assert_eq!(names(storage, "tree"), ["tree/a", "tree/deep/er/b"]);
    assert_eq!(names(storage, "tree/deep"), ["tree/deep/er/b"]);
    assert!(names(storage, "tre").is_empty());
    let everything = storage.list("").unwrap();
    let file = everything
        .iter()
        .find(|file| file.name == "treetop/c")
        .unwrap();
    assert_eq!(file.size, 9);
    let (now, slack) = (SystemTime::now(), Duration::from_secs(600));
    assert!(now - slack < file.modified && file.modified < now + slack);
}

fn keeps_odd_names(storage: &dyn Storage) {
    let odd = [
        "odd/.hidden",
        "odd/a b+c",
        "odd/caf\u{e9}",
        "odd/x%41&y=<z>#?",
    ];
    for name in odd {
        storage.write(name, name.as_bytes()).unwrap();
        assert_eq!(storage.read(name, 0, 99).unwrap(), name.as_bytes());
    }
    assert_eq!(names(storage, "odd"), odd);
}

fn serves_many_threads(storage: &dyn Storage) {
    let name = |number: usize| format!("packs/{:02x}/{number:02}", number / 8);
    in_parallel(64, |number| {
        let bytes = noise(number as u64, number * 3000);
        storage.write(&name(number), &bytes).unwrap();
        assert!(storage.read(&name(number), 0, usize::MAX).unwrap() == bytes);
    });
    storage.sync("packs", Reach::Subfolders).unwrap();
    in_parallel(32, |number| storage.remove(&name(number)).unwrap());
    assert_eq!(
        names(storage, "packs"),
        (32..64).map(name).collect::<Vec<_>>()
    );
}
