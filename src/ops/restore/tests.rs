//! Restores listings that no snapshot of this machine would hold.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

use super::*;
use crate::chunks::{ChunkEncoder, ChunkStore, DeltaMode, Hint, Packer, RunMode};
use crate::format::pack::Kind;
use crate::format::wire::Put;
use crate::repo::{InitOptions, OpenOptions};
use crate::storage::MemoryStorage;
use crate::tree::stream::{Span, Stream};
use crate::tree::{Contents, Entry, EntryKind};

struct Forge {
    repository: Repository,
    scratch: TempDir,
}

impl Forge {
    fn new() -> Self {
        let storage = Arc::new(MemoryStorage::default());
        let repository =
            Repository::init(storage, &InitOptions::default(), &OpenOptions::default()).unwrap();
        Self {
            repository,
            scratch: TempDir::new().unwrap(),
        }
    }

    /// A folder that lists these entries as they are.
    fn folder(&self, name: &[u8], entries: &[Entry]) -> Entry {
        let mut page = vec![b'P'];
        for entry in entries {
            let mut record = Vec::new();
            entry.encode(&mut record);
            page.put_bytes(&record);
        }
        let packer = Packer::new(
            &ChunkStore::open(&self.repository.repo).unwrap(),
            DeltaMode::Never,
            RunMode::Real,
        );
        let mut encoder = ChunkEncoder::new(&packer).unwrap();
        let (id, _) = encoder
            .put(Kind::Metadata, &page, Hint::Resembling)
            .unwrap();
        encoder.finish().unwrap();
        packer.finish().unwrap();
        let spans = vec![Span {
            chunk: Some(id),
            length: page.len() as u64,
        }];
        Entry {
            stream: Stream { depth: 0, spans },
            ..Entry::new(name.into(), EntryKind::Folder)
        }
    }

    /// Restores the entries as those of `out/data`.
    fn restore(
        &self,
        entries: &[Entry],
        adjust: impl FnOnce(&mut RestoreOptions),
    ) -> RestoreReport {
        let mut snapshot = Snapshot::new(jiff::Timestamp::now(), "host", "name").unwrap();
        snapshot.set_top(
            &self.folder(b"", &[self.folder(b"data", entries)]).stream,
            Contents::default(),
        );
        let mut options = RestoreOptions::new(RestoreTarget::Folder(self.path("out")));
        (options.overwrite, options.delete) = (true, true);
        adjust(&mut options);
        self.repository.restore(&snapshot, &options).unwrap()
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.scratch.path().join(relative)
    }

    fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}

fn file(name: &[u8]) -> Entry {
    Entry::new(name.into(), EntryKind::File)
}

#[test]
fn an_impossible_name_is_damage_and_leads_nowhere() {
    let forge = Forge::new();
    ["outside", "out/data/extra"]
        .into_iter()
        .for_each(|folder| fs::create_dir_all(forge.path(folder)).unwrap());
    fs::write(forge.path("outside/precious"), "x").unwrap();
    let absolute = forge.path("outside");
    let relative = [
        "",
        ".",
        "..",
        "../../outside",
        "../../outside/precious",
        "extra/x",
        "x/",
        "..\0",
        "x\0y",
    ];
    for name in relative
        .map(str::as_bytes)
        .into_iter()
        .chain([absolute.as_os_str().as_bytes()])
    {
        let link = Entry::new(name.into(), EntryKind::Symlink(b"x".into()));
        for entry in [file(name), link, forge.folder(name, &[file(b"planted")])] {
            assert_eq!(
                forge.restore(&[entry, file(b"zz")], |_| {}).failed,
                1,
                "{name:?}"
            );
            assert_eq!(forge.names_in(""), ["out", "outside"]);
            assert_eq!(forge.names_in("outside"), ["precious"]);
            assert_eq!(forge.names_in("out"), ["data"]);
            assert_eq!(forge.names_in("out/data"), ["extra", "zz"]);
            assert_eq!(fs::read(forge.path("outside/precious")).unwrap(), b"x");
        }
    }
}

#[test]
fn a_name_cannot_be_a_symlink_first_and_a_folder_afterwards() {
    let forge = Forge::new();
    fs::create_dir(forge.path("outside")).unwrap();
    let outside = forge.path("outside").as_os_str().as_bytes().to_vec();
    let link = Entry::new(b"a".into(), EntryKind::Symlink(outside.clone()));
    let folder = Entry {
        led_to: Some(outside),
        ..forge.folder(b"a", &[file(b"planted")])
    };
    for entries in [
        &[link.clone(), folder.clone()][..],
        &[link, file(b"b"), folder.clone()],
    ] {
        assert_eq!(forge.restore(entries, |_| {}).failed, 1);
    }
    // Nor does the claim to have been reached through that link count in another target.
    assert_eq!(forge.restore(&[folder], |_| {}).failed, 0);
    assert!(forge.names_in("outside").is_empty());
}

#[test]
fn owners_go_by_name_where_this_machine_has_it() {
    if !crate::skip::root_or_skip("giving files away") {
        return;
    }
    let forge = Forge::new();
    let owned = |name: &str, account: &str| Entry {
        uid: 4321,
        gid: 8765,
        user: account.into(),
        group: account.into(),
        ..file(name.as_bytes())
    };
    let entries = [
        owned("known", "root"),
        owned("nameless", ""),
        owned("unknown", "no such\0account"),
    ];
    for (numeric_owner, known) in [(false, (0, 0)), (true, (4321, 8765)), (false, (0, 0))] {
        forge.restore(&entries, |options| options.numeric_owner = numeric_owner);
        let owners = ["known", "nameless", "unknown"].map(|name| {
            let status = forge.path("out/data").join(name).metadata().unwrap();
            (status.uid(), status.gid())
        });
        assert_eq!(owners, [known, (4321, 8765), (4321, 8765)]);
    }
}
