//! Repositories that earlier versions wrote. They must restore for ever, so they are never made again.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backup::storage::LocalStorage;
use backup::{OpenOptions, Password, Repository, RestoreOptions, RestoreTarget, SnapshotOptions};
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::support::{check_all, prune_options, tree};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn open(path: &Path) -> Repository {
    let mut options = OpenOptions::default();
    options.password = path.join("keys").exists().then(|| Password::new("fixture").unwrap());
    Repository::open(Arc::new(LocalStorage::new(path)), &options).unwrap()
}

/// A copy that a test may change.
fn copy_of(path: &str) -> TempDir {
    let (from, copy) = (in_project(path), TempDir::new().unwrap());
    for file in WalkDir::new(&from).into_iter().flatten().filter(|entry| entry.file_type().is_file()) {
        let to = copy.path().join(file.path().strip_prefix(&from).unwrap());
        std::fs::create_dir_all(to.parent().unwrap()).unwrap();
        std::fs::copy(file.path(), to).unwrap();
    }
    copy
}

/// Restores the snapshots from the host `demo`, and describes them as `tests/fixtures/make.py` did their sources.
fn manifest(repository: &Repository, inspect: impl Fn(&Path)) -> String {
    let mut lines = String::new();
    for snapshot in
        repository.snapshots().unwrap().snapshots.iter().filter(|snapshot| snapshot.host == "demo")
    {
        let target = TempDir::new().unwrap();
        let options = RestoreOptions::new(RestoreTarget::Folder(target.path().to_owned()));
        assert_eq!(repository.restore(snapshot, &options).unwrap().failed, 0);
        writeln!(lines, "snapshot {}", snapshot.time).unwrap();
        for entry in WalkDir::new(&target).min_depth(1).sort_by_file_name() {
            let path = entry.unwrap().into_path();
            let status = path.symlink_metadata().unwrap();
            let content = match path.read_link() {
                Ok(link) => link.as_os_str().as_bytes().to_vec(),
                Err(_) if status.is_file() => std::fs::read(&path).unwrap(),
                Err(_) => Vec::new(),
            };
            let digest = hex::encode(&ring::digest::digest(&ring::digest::SHA256, &content).as_ref()[..8]);
            let time = i128::from(status.mtime()) * 1_000_000_000 + i128::from(status.mtime_nsec());
            let name = hex::encode(path.strip_prefix(&target).unwrap().as_os_str().as_bytes());
            writeln!(lines, "{:o} {time} {digest} {name}", status.mode()).unwrap();
        }
        inspect(&target.path().join("notes"));
    }
    lines
}

fn expected(path: &str) -> String {
    std::fs::read_to_string(in_project(path)).unwrap()
}

#[test]
fn the_sample_repository_restores_and_is_left_as_it_was() {
    let before = tree::read(&in_project("sample-repo"));
    let repository = open(&in_project("sample-repo"));
    assert_eq!(manifest(&repository, |_| {}), expected("tests/fixtures/sample-repo.manifest"));
    assert!(check_all(&repository).unwrap().is_sound());
    let stats = repository.stats(&repository.snapshots().unwrap().snapshots).unwrap();
    assert!(stats.deltas > 0 && stats.repository_bytes < 1_000_000, "{stats:?}");
    tree::assert_same(&tree::read(&in_project("sample-repo")), &before);
}

#[test]
fn format_1_restores_and_can_still_be_written_to_and_pruned() {
    let beyond_the_manifest = |notes: &Path| {
        let restored = tree::read(notes);
        let second_name = &restored[Path::new("recipes/noise")];
        assert_eq!(second_name.first_name, Path::new("noise"));
        assert_eq!(second_name.xattrs[&b"user.note"[..]], b"\x00\xff");
        assert!(notes.join("sparse").metadata().unwrap().blocks() < 512);
    };
    for kind in ["plain", "encrypted", "parity"] {
        let copy = copy_of(&format!("tests/fixtures/format-1/{kind}"));
        let repository = open(copy.path());
        assert_eq!(repository.is_encrypted(), kind == "encrypted");
        assert!(check_all(&repository).unwrap().is_sound(), "{kind}");
        assert_eq!(repository.snapshots().unwrap().snapshots[0].tags, ["first"]);

        let mut later = SnapshotOptions::new([in_project("migrations")]);
        later.host = Some("later".to_owned());
        let mut options = prune_options();
        (options.remove, options.max_unused) = (vec![repository.snapshot(later).unwrap().snapshot.id], 0.0);
        assert!(repository.prune(repository.plan_prune(&options).unwrap()).unwrap().freed_bytes() > 0);
        assert!(
            manifest(&repository, beyond_the_manifest) == expected("tests/fixtures/format-1/manifest"),
            "{kind}"
        );
    }
}

#[test]
fn the_parity_of_format_1_still_mends() {
    let copy = copy_of("tests/fixtures/format-1/parity");
    let packs = WalkDir::new(copy.path().join("packs")).into_iter().flatten();
    for pack in packs.filter(|entry| entry.file_type().is_file()) {
        let mut bytes = std::fs::read(pack.path()).unwrap();
        bytes[20] ^= 1;
        std::fs::write(pack.path(), bytes).unwrap();
    }
    let repository = open(copy.path());
    assert!(manifest(&repository, |_| {}) == expected("tests/fixtures/format-1/manifest"));
    assert!(!check_all(&repository).unwrap().is_sound());
    assert!(repository.repair(None).unwrap().is_sound());
    assert!(check_all(&repository).unwrap().is_sound());
}
