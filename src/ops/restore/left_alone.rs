//! What a restore must not delete because the snapshot left it out: it is in no backup.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;

use super::options::RestoreOptions;
use super::salvaged_name::is_salvaged_name;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::Exclusions;
use crate::fs::exclude::{FolderView, ListedFolder, Rules, Scope};
use crate::fs::name_list::Names;
use crate::remedy::Remedy;
use crate::sys::kind::Kind;
use crate::sys::status::{Status, birth_time};
use crate::tree::patterns::Selected;
use crate::tree::{Browser, Entry, FileTime, Snapshot};

/// Whether a file's patterns may be what protects others, so that it must be judged after them.
pub(super) fn is_ignore_file(name: &[u8]) -> bool {
    matches!(name, b".backupignore" | b".gitignore")
}

/// What is left alone in one folder of the target. The default is for a folder above the sources.
#[derive(Clone, Default)]
pub(super) struct Shelter {
    /// By the markers and ignore files in the snapshot, which may have been changed or deleted on
    /// disk since.
    stored: Scope,
    /// By those on disk before the restore replaced any. They may have excluded themselves.
    on_disk: Scope,
    covers_all: bool,
    /// The folder is the very one that a snapshot without a record of its exclusions was taken of.
    covers_older: bool,
}

impl Shelter {
    /// For what has the name of a stored entry. However old it is, that does not show that it was
    /// left out.
    pub fn for_occupant(&self) -> Self {
        Self {
            covers_older: false,
            ..self.clone()
        }
    }
}

/// Where a folder stands, as far as deleting in it goes.
#[derive(Clone)]
pub(super) struct Standing {
    pub selected: Selected,
    pub shelter: Shelter,
}

/// Decides what a restore leaves alone.
pub(super) struct LeftAlone<'a> {
    snapshot: &'a Snapshot,
    browser: &'a Browser,
    /// Without them, nothing is left alone.
    rules: Option<Rules>,
    /// The restore writes to where the snapshot was taken.
    is_at_origin: bool,
    /// The folders in which something has been left alone.
    sheltering: Mutex<BTreeSet<Vec<u8>>>,
}

/// A folder in the target that the snapshot has too.
pub(super) struct Meeting<'a> {
    pub entry: &'a Entry,
    /// As the snapshot has it.
    pub path: &'a [u8],
    /// Nothing for a folder above the target.
    pub handle: Option<BorrowedFd<'a>>,
    pub is_other_file_system: bool,
    /// Something is mounted on it. A bind mount is no other file system, and a subvolume no mount.
    pub is_mounted_on: bool,
}

impl<'a> LeftAlone<'a> {
    /// For a restore into `target`, which stands for the path `origin` of the snapshot.
    pub fn new(
        snapshot: &'a Snapshot,
        browser: &'a Browser,
        options: &RestoreOptions,
        target: &Path,
        origin: &[u8],
    ) -> Result<Self> {
        let is_at_origin = is_same_folder(target, origin);
        let rules = || match snapshot.exclusions {
            Some(_) => Rules::of_snapshot(snapshot),
            None => {
                // These may have been in force, and need no more than a yes to apply.
                let possible = Exclusions {
                    caches: true,
                    gitignore: true,
                    ..Exclusions::default()
                };
                Rules::new(&possible, snapshot.anchors(&[]))
            }
        };
        // Even without `delete`, a folder goes if a file is to have its name.
        let is_needed = (options.delete || options.overwrite) && !options.delete_excluded;
        let rules = is_needed.then(rules).transpose()?;
        Ok(Self {
            snapshot,
            browser,
            rules,
            is_at_origin,
            sheltering: Mutex::default(),
        })
    }

    /// What the user must know before anything is deleted.
    pub fn caveat(&self) -> Option<Error> {
        self.rules.as_ref()?;
        let (what, remedy) = match &self.snapshot.exclusions {
            None => (
                "does not record its exclusions, so only what it can be seen to have left out is \
                 left alone",
                Remedy::RepeatExclusions,
            ),
            Some(recorded) if recorded.too_long => (
                "had too many exclusions to record, so nothing is deleted",
                Remedy::RepeatExclusionsAndDelete,
            ),
            Some(_) => return None,
        };
        let message = format!("snapshot {} {what}", self.snapshot.id.short());
        Some(Error::new(ErrorKind::Other, message).with_remedy(remedy))
    }

    /// The shelter of a folder that the snapshot has. If that covers all because of a failure, it
    /// comes with it.
    pub fn enter_stored(&self, outer: &Shelter, folder: &Meeting) -> (Shelter, Option<Error>) {
        let path = Path::new(OsStr::from_bytes(folder.path));
        let source = self
            .snapshot
            .paths
            .iter()
            .find(|source| path.starts_with(source));
        let Some((rules, source)) = self.rules.as_ref().zip(source) else {
            return Default::default();
        };
        let failure = RefCell::new(None);
        let stored = StoredFolder {
            browser: self.browser,
            entry: folder.entry,
            failure: &failure,
        };
        let in_snapshot = rules.enter(&outer.stored, folder.path, &stored, &drop);
        let on_disk = match folder.handle {
            Some(handle) => {
                let view = DiskFolder {
                    handle,
                    failure: &failure,
                };
                rules.enter(&outer.on_disk, folder.path, &view, &drop)
            }
            None => outer.on_disk.unmarked(),
        };
        let is_left_out = |scope| rules.leaves_out_by_name(scope, folder.path, true);
        let is_ignored_since = is_left_out(&outer.on_disk) && !is_left_out(&outer.stored);
        let may_lack_anything = match &self.snapshot.exclusions {
            Some(recorded) => {
                let is_other_disk = folder.is_other_file_system && path != source;
                recorded.too_long || (recorded.one_file_system && is_other_disk)
            }
            None => stored.may_be_marked(),
        };
        let may_lack_anything = may_lack_anything || self.is_new_disk(folder, source);
        let failure = failure.into_inner();
        let shelter = Shelter {
            stored: in_snapshot,
            on_disk,
            covers_all: outer.covers_all
                || is_ignored_since
                || may_lack_anything
                || failure.is_some(),
            covers_older: self.is_at_origin && self.snapshot.exclusions.is_none(),
        };
        (shelter, failure)
    }

    /// Whether a disk is mounted where the snapshot found none, so that what it holds is in no
    /// backup.
    fn is_new_disk(&self, folder: &Meeting, source: &Path) -> bool {
        if !folder.is_mounted_on || folder.entry.is_mount {
            return false;
        }
        if Path::new(OsStr::from_bytes(folder.path)) != source {
            return true;
        }
        // Elsewhere, a disk in the place of a source is just what the user chose to restore onto.
        // And a snapshot without a record of its exclusions has none of its mounts either.
        self.is_at_origin && self.snapshot.exclusions.is_some()
    }

    /// The shelter of a folder that only the target has.
    pub fn enter_extra(
        &self,
        outer: &Shelter,
        path: &[u8],
        handle: BorrowedFd,
    ) -> (Shelter, Option<Error>) {
        let Some(rules) = &self.rules else {
            return Default::default();
        };
        let failure = RefCell::new(None);
        let folder = DiskFolder {
            handle,
            failure: &failure,
        };
        let stored = rules.enter(&outer.stored, path, &folder, &drop);
        let on_disk = rules.enter(&outer.on_disk, path, &folder, &drop);
        // The snapshot may have been taken into this one, and be restored from a copy.
        let is_repository = [&b"packs"[..], b"snapshots", b"spare/config"]
            .iter()
            .all(|name| Status::at(handle, name).is_ok());
        let failure = failure.into_inner();
        let covers_all = is_repository || failure.is_some();
        (
            Shelter {
                stored,
                on_disk,
                covers_all,
                covers_older: false,
            },
            failure,
        )
    }

    /// Whether something that the snapshot lacks must stay, with all below it.
    pub fn includes(
        &self,
        shelter: &Shelter,
        folder: BorrowedFd,
        path: &[u8],
        status: &Status,
    ) -> bool {
        let Some(rules) = &self.rules else {
            return false;
        };
        let name_start = path
            .iter()
            .rposition(|&byte| byte == b'/')
            .map_or(0, |slash| slash + 1);
        let (above, name) = path.split_at(name_start);
        let is_left_out =
            |scope: &Scope| scope.marker().is_some() || rules.leaves_out(scope, path, status);
        let started = self.snapshot.started.into();
        let is_left_alone = shelter.covers_all
|| is_left_out(&shelter.stored)
|| is_left_out(&shelter.on_disk)
// No snapshot holds a socket.
|| status.kind == Kind::Socket
// It may be all that is left of a hurt file.
|| is_salvaged_name(name)
|| (shelter.covers_older && was_there_by(started, folder, name, status))
// Without it, a second run would delete what this one leaves alone.
|| (is_ignore_file(name) && self.has_some_below(above));
        if is_left_alone {
            self.sheltering.lock().insert(above.to_vec());
        }
        is_left_alone
    }

    fn has_some_below(&self, folder: &[u8]) -> bool {
        // Any path that starts with the folder's sorts right after it.
        let sheltering = self.sheltering.lock();
        let next = sheltering.range(folder.to_vec()..).next();
        next.is_some_and(|path| path.starts_with(folder))
    }
}

fn is_same_folder(target: &Path, origin: &[u8]) -> bool {
    let [target, origin] =
        [target, Path::new(OsStr::from_bytes(origin))].map(|path| path.canonicalize().ok());
    target.is_some() && target == origin
}

/// Whether a file existed at some time. If a snapshot began then and lacks it, it was excluded or
/// has moved since.
fn was_there_by(time: FileTime, folder: BorrowedFd, name: &[u8], status: &Status) -> bool {
    let born = birth_time(folder, name);
    status.changed < time || born.is_some_and(|born| born < time)
}

/// Where a view leaves word that it could not read an ignore file, whose patterns may have been
/// any.
type Failure = RefCell<Option<Error>>;

struct DiskFolder<'a> {
    handle: BorrowedFd<'a>,
    failure: &'a Failure,
}

impl FolderView for DiskFolder<'_> {
    fn has(&self, name: &[u8]) -> bool {
        !Status::at(self.handle, name).is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound)
    }

    fn read_start(&self, name: &[u8], limit: usize) -> io::Result<Vec<u8>> {
        let read = ListedFolder {
            handle: self.handle,
            names: &Names::default(),
        }
        .read_start(name, limit);
        // What is no regular file, the snapshot did not use either.
        if let Some(code) = read.as_ref().err().and_then(io::Error::raw_os_error) {
            let what = format!("cannot read {}", crate::text::escape(name));
            self.failure
                .replace(Some(Error::io(what, io::Error::from_raw_os_error(code))));
        }
        read
    }
}

struct StoredFolder<'a> {
    browser: &'a Browser,
    entry: &'a Entry,
    failure: &'a Failure,
}

impl StoredFolder<'_> {
    fn noting<T>(&self, outcome: Result<T>) -> Option<T> {
        match outcome {
            Ok(value) => Some(value),
            Err(error) => {
                self.failure.replace(Some(error));
                None
            }
        }
    }

    fn find(&self, name: &[u8]) -> Option<Entry> {
        self.noting(self.browser.child(self.entry, name))?
    }

    /// Of a marked folder a snapshot has only the marker, which is hidden or empty as a rule.
    fn may_be_marked(&self) -> bool {
        let contents = self.entry.contents;
        if (contents.files, contents.folders) != (1, 0) {
            return false;
        }
        let only = self
            .browser
            .list(self.entry)
            .next()
            .and_then(|only| self.noting(only));
        only.is_some_and(|only| only.is_file() && (only.name.starts_with(b".") || only.size() == 0))
    }
}

impl FolderView for StoredFolder<'_> {
    fn has(&self, name: &[u8]) -> bool {
        self.find(name).is_some()
    }

    fn read_start(&self, name: &[u8], limit: usize) -> io::Result<Vec<u8>> {
        let file = self
            .find(name)
            .filter(Entry::is_file)
            .ok_or(io::ErrorKind::InvalidInput)?;
        let mut bytes = Vec::new();
        let reader = self.browser.open(&file).map_err(io::Error::other)?;
        let read = reader.take(limit as u64).read_to_end(&mut bytes);
        let what = format!("cannot read the snapshot's {}", crate::text::escape(name));
        self.noting(read.map_err(|cause| Error::io(what, cause)))
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok(bytes)
    }
}
