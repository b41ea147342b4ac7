//! Repositories that earlier versions wrote. They must restore for ever, so they are never made
//! again. The second reader's tests show that they hold every construct of the format.

use std::ffi::OsStr;
use std::fmt::Write;
use std::io::{Cursor, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backup::storage::LocalStorage;
use backup::{
    OpenOptions, Password, Repository, RestoreOptions, RestoreTarget, Snapshot, SnapshotOptions,
    StreamSource,
};
use rustix::fs::{major, minor};
use rustix::process::geteuid;
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::support::skip::root_or_skip;
use crate::support::{check_all, prune_options, tree};

const MANIFEST: &str = "tests/fixtures/format-1/manifest";

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn open(path: &Path) -> Repository {
    let mut options = OpenOptions::default();
    options.password = path
        .join("keys")
        .exists()
        .then(|| Password::new("fixture").unwrap());
    Repository::open(Arc::new(LocalStorage::new(path)), &options).unwrap()
}

/// A copy that a test may change.
fn copy_of(path: &str) -> TempDir {
    let (from, copy) = (in_project(path), TempDir::new().unwrap());
    for file in WalkDir::new(&from)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        let to = copy.path().join(file.path().strip_prefix(&from).unwrap());
        std::fs::create_dir_all(to.parent().unwrap()).unwrap();
        std::fs::copy(file.path(), to).unwrap();
    }
    copy
}

fn quote(bytes: impl AsRef<OsStr>) -> String {
    let quoted = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/_.-~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    bytes.as_ref().as_bytes().iter().map(quoted).collect()
}

fn heading(snapshot: &Snapshot) -> String {
    fn list(values: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
        values.into_iter().map(quote).collect::<Vec<_>>().join(",")
    }
    let Snapshot {
        time,
        host,
        root,
        paths,
        tags,
        missing,
        pinned,
        ..
    } = snapshot;
    let (root, paths, tags, pinned) = (quote(root), list(paths), list(tags), u8::from(*pinned));
    let missing = list(missing.iter().map(|missing| &missing.path));
    format!(
        "snapshot {time} host={host} root={root} paths={paths} tags={tags} missing={missing} \
         pinned={pinned}"
    )
}

/// Describes what is below `top` as `tests/fixtures/make.py` did the sources.
fn describe(top: &Path) -> Vec<String> {
    let line = |(name, facts): (PathBuf, tree::Facts)| {
        let path = top.join(&name);
        let content = match path.read_link() {
            Ok(target) => target.as_os_str().as_bytes().to_vec(),
            Err(_) if path.is_file() => std::fs::read(&path).unwrap(),
            Err(_) => format!("{},{}", major(facts.device), minor(facts.device)).into_bytes(),
        };
        let digest =
            hex::encode(&ring::digest::digest(&ring::digest::SHA256, &content).as_ref()[..8]);
        let time = i128::from(facts.modified.0) * 1_000_000_000 + i128::from(facts.modified.1);
        let (uid, gid) = facts.owner;
        let owner = if uid == geteuid().as_raw() {
            "own".to_owned()
        } else {
            format!("{uid}:{gid}")
        };
        let mut line = format!("{} {:o} {owner} {time} {digest}", quote(&name), facts.mode);
        if facts.first_name != name {
            write!(line, " ={}", quote(&facts.first_name)).unwrap();
        }
        for (name, value) in facts
            .xattrs
            .iter()
            .filter(|(name, _)| *name != b"security.selinux")
        {
            write!(
                line,
                " {}={}",
                quote(OsStr::from_bytes(name)),
                hex::encode(value)
            )
            .unwrap();
        }
        line
    };
    tree::read(top).into_iter().skip(1).map(line).collect()
}

/// Restores each snapshot, and compares it with the manifest.
fn assert_restores(repository: &Repository, manifest: &str) {
    let manifest = std::fs::read_to_string(in_project(manifest)).unwrap();
    let lines: Vec<_> = manifest.lines().collect();
    let sections: Vec<_> = lines
        .chunk_by(|_, line| !line.starts_with("snapshot "))
        .collect();
    let snapshots = repository.snapshots().unwrap().snapshots;
    assert_eq!(snapshots.len(), sections.len());
    for (snapshot, section) in snapshots.iter().zip(sections) {
        assert_eq!(heading(snapshot), section[0]);
        if snapshot.host == "server" && !root_or_skip("restoring devices and owners") {
            continue;
        }
        let target = TempDir::new().unwrap();
        let options = RestoreOptions::new(RestoreTarget::Folder(target.path().to_owned()));
        assert_eq!(repository.restore(snapshot, &options).unwrap().failed, 0);
        assert_eq!(describe(target.path()), section[1..]);
        if let Ok(sparse) = target.path().join("notes/sparse").metadata() {
            assert!(sparse.blocks() < 512);
        }
    }
}

#[test]
fn the_sample_repository_restores_and_is_left_as_it_was() {
    let before = tree::read(&in_project("sample-repo"));
    let repository = open(&in_project("sample-repo"));
    assert_restores(&repository, "tests/fixtures/sample-repo.manifest");
    assert!(check_all(&repository).unwrap().is_sound());
    let stats = repository
        .stats(&repository.snapshots().unwrap().snapshots)
        .unwrap();
    assert!(
        stats.deltas > 0 && stats.repository_bytes < 1_000_000,
        "{stats:?}"
    );
    tree::assert_same(&tree::read(&in_project("sample-repo")), &before);
}

#[test]
fn format_1_restores_and_can_still_be_written_to_and_pruned() {
    for kind in ["plain", "encrypted", "parity"] {
        let copy = copy_of(&format!("tests/fixtures/format-1/{kind}"));
        let repository = open(copy.path());
        assert_eq!(repository.is_encrypted(), kind == "encrypted");
        assert!(check_all(&repository).unwrap().is_sound(), "{kind}");
        assert_restores(&repository, MANIFEST);

        let later = repository
            .snapshot(SnapshotOptions::new([in_project("migrations")]))
            .unwrap();
        let mut options = prune_options();
        (options.remove, options.max_unused) = (vec![later.snapshot.id], 0.0);
        assert!(
            repository
                .prune(repository.plan_prune(&options).unwrap())
                .unwrap()
                .freed_bytes()
                > 0
        );
        assert!(check_all(&repository).unwrap().is_sound(), "{kind}");
        assert_restores(&repository, MANIFEST);
    }
}

#[test]
fn the_extensions_restore_and_can_still_be_pruned() {
    let copy = copy_of("tests/fixtures/format-1-extended/plain");
    let repository = open(copy.path());
    assert!(check_all(&repository).unwrap().is_sound());
    assert_restores(&repository, "tests/fixtures/format-1-extended/manifest");

    let mut older = repository.snapshots().unwrap().snapshots;
    older.pop();
    let mut options = prune_options();
    options.remove = older.iter().map(|snapshot| snapshot.id).collect();
    options.max_unused = 0.0;
    let plan = repository.plan_prune(&options).unwrap();
    assert_eq!(repository.prune(plan).unwrap().removed_snapshots, 4);
    assert!(check_all(&repository).unwrap().is_sound());
}

#[test]
fn content_is_still_cut_and_named_as_format_1_has_it() {
    for kind in ["plain", "encrypted"] {
        let copy = copy_of(&format!("tests/fixtures/format-1/{kind}"));
        let repository = open(copy.path());
        let (first, browser) = (
            &repository.snapshots().unwrap().snapshots[0],
            repository.browse().unwrap(),
        );
        let mut ledger = Vec::new();
        let entry = browser.lookup(first, b"notes/ledger.csv").unwrap();
        browser
            .open(&entry)
            .unwrap()
            .read_to_end(&mut ledger)
            .unwrap();
        let mut again = SnapshotOptions::default();
        again
            .streams
            .push(StreamSource::new("ledger", Cursor::new(ledger)));
        let savings = repository.snapshot(again).unwrap().savings;
        assert_eq!(
            (savings.bytes, savings.after_deduplication),
            (entry.size(), 0),
            "{kind}"
        );
    }
}

#[test]
fn the_second_key_of_format_1_opens_it_too() {
    let mut options = OpenOptions::default();
    options.password = Some(Password::new("zweites Pa\u{df}wort").unwrap());
    let storage = LocalStorage::new(in_project("tests/fixtures/format-1/encrypted"));
    let keys = Repository::open(Arc::new(storage), &options)
        .unwrap()
        .keys()
        .unwrap();
    assert_eq!(
        keys.iter().map(|key| key.is_current).collect::<Vec<_>>(),
        [false, true]
    );
}

#[test]
fn the_parity_of_format_1_still_mends() {
    let copy = copy_of("tests/fixtures/format-1/parity");
    let packs = WalkDir::new(copy.path().join("packs"))
        .into_iter()
        .flatten();
    for pack in packs.filter(|entry| entry.file_type().is_file()) {
        let mut bytes = std::fs::read(pack.path()).unwrap();
        bytes[20] ^= 1;
        std::fs::write(pack.path(), bytes).unwrap();
    }
    let repository = open(copy.path());
    assert_restores(&repository, MANIFEST);
    assert!(!check_all(&repository).unwrap().is_sound());
    assert!(repository.repair(None).unwrap().is_sound());
    assert!(check_all(&repository).unwrap().is_sound());
}
