//! Takes out of copies of a folder what only the copying changed.
//!
//! Each copy has inodes and change times of its own, and new times of modification too unless they
//! were preserved. Snapshots of the folder itself would not store those again. So a file that is
//! otherwise the same as in the version before gets that version's, also if its folder was moved.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::pairs::{Paired, walk_beside};
use crate::chunks::{ChunkStore, DeltaMode, Packer, RunMode};
use crate::error::{Error, Result};
use crate::ingest::{Change, Pipeline, Step};
use crate::tree::{Entry, FileTime, listing};

/// Bounds the memory for files that may have moved. Any more count as new files.
const MOST_DEPARTED: usize = 200_000;
/// Times are taken for those of copying if at least this many files have not changed otherwise,
const FEWEST_RETIMED: u64 = 10;
/// and at least this many percent of those have another time.
const RETIMED_PERCENT: u64 = 90;

/// The versions as one folder would have been, one after another, and what their times were
/// taken for.
pub(super) fn as_one_folder(
    store: &Arc<ChunkStore>,
    roots: Vec<Entry>,
) -> Result<(Vec<Entry>, Times)> {
    let mut versions: Vec<Entry> = Vec::new();
    let mut times = Times::Preserved;
    for root in roots {
        let Some(previous) = versions.last().filter(|_| root.is_folder()) else {
            versions.push(root);
            continue;
        };
        // Once they have been replaced in one version, they cannot be compared in the next.
        if times == Times::Preserved {
            times = Times::between(store, previous, &root)?;
        }
        versions.push(follow(store, &root, previous, times)?);
    }
    Ok((versions, times))
}

/// What a version's times of modification tell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Times {
    Preserved,
    /// Nearly every file has a new one, as after a plain copy or unpacking a release.
    OfCopying,
}

impl Times {
    fn between(store: &ChunkStore, previous: &Entry, root: &Entry) -> Result<Self> {
        let (mut unchanged, mut retimed) = (0, 0);
        walk_beside(store, root, Some(previous), |paired| {
            if let Paired::Entry(new, Some(old)) = paired
                && new.is_file()
                && new.stream == old.stream
            {
                unchanged += 1;
                retimed += u64::from(new.modified != old.modified);
            }
            Ok(())
        })?;
        let is_wholesale =
            retimed >= FEWEST_RETIMED && 100 * retimed >= RETIMED_PERCENT * unchanged;
        Ok(if is_wholesale {
            Self::OfCopying
        } else {
            Self::Preserved
        })
    }
}

/// What a copy does not keep of an entry.
#[derive(Clone, Copy)]
struct Identity {
    inode: u64,
    changed: FileTime,
    modified: FileTime,
}

impl Identity {
    fn of(entry: &Entry) -> Self {
        Self {
            inode: entry.inode,
            changed: entry.changed,
            modified: entry.modified,
        }
    }

    fn given_to(self, entry: Entry) -> Entry {
        Entry {
            inode: self.inode,
            changed: self.changed,
            modified: self.modified,
            ..entry
        }
    }
}

/// The same for an entry and its copy. For a folder, it leaves out what that holds.
fn fingerprint(entry: &Entry, times: Times) -> u64 {
    let mut hasher = DefaultHasher::new();
    (&entry.name, &entry.kind, &entry.xattrs).hash(&mut hasher);
    (entry.mode, entry.uid, entry.gid).hash(&mut hasher);
    if times == Times::Preserved {
        (entry.modified.seconds, entry.modified.nanoseconds).hash(&mut hasher);
    }
    if entry.is_file() {
        for span in &entry.stream.spans {
            (span.length, span.chunk).hash(&mut hasher);
        }
    }
    hasher.finish()
}

/// The entries of `previous` whose paths `root` lacks, by their fingerprints.
fn departed(
    store: &ChunkStore,
    root: &Entry,
    previous: &Entry,
    times: Times,
) -> Result<HashMap<u64, Vec<Identity>>> {
    let (mut departed, mut count) = (HashMap::<_, Vec<_>>::new(), 0);
    walk_beside(store, previous, Some(root), |paired| {
        if let Paired::Entry(old, None) = paired
            && count < MOST_DEPARTED
        {
            count += 1;
            let twins = departed.entry(fingerprint(&old, times)).or_default();
            twins.reserve_exact(usize::from(twins.is_empty()));
            twins.push(Identity::of(&old));
        }
        Ok(())
    })?;
    // Twins are taken from the end, and should keep their order.
    departed.values_mut().for_each(|twins| twins.reverse());
    Ok(departed)
}

/// Stores the listings of `root` again, as the next state of `previous`.
fn follow(store: &Arc<ChunkStore>, root: &Entry, previous: &Entry, times: Times) -> Result<Entry> {
    let mut departed = departed(store, root, previous, times)?;
    let mut as_original = |entry: Entry, old: Option<Entry>| {
        let own = fingerprint(&entry, times);
        let identity = match old {
            Some(old) if fingerprint(&old, times) == own => Some(Identity::of(&old)),
            // It was most likely edited in place, which sets both of its times.
            Some(old) if old.is_file() && entry.is_file() => Some(Identity {
                inode: old.inode,
                changed: entry.modified,
                modified: entry.modified,
            }),
            Some(_) => None,
            None => departed.get_mut(&own).and_then(Vec::pop),
        };
        match identity {
            Some(identity) => identity.given_to(entry),
            None => entry,
        }
    };
    let packer = Packer::new(store, DeltaMode::Never, RunMode::Real);
    let pipeline = Pipeline {
        packer: &packer,
        workers: 1,
        root: b"",
        previous: None,
        added: &|_, _, _| {},
    };
    let root = Entry {
        name: previous.name.clone(),
        ..root.clone()
    };
    let built = pipeline.run(|feed| {
        walk_beside(store, &root, Some(previous), |paired| {
            feed.step(match paired {
                Paired::Entry(folder, _) if folder.is_folder() => Step::Enter {
                    name: folder.name,
                    previous: None,
                },
                Paired::Entry(entry, old) => Step::Add {
                    entry: as_original(entry, old),
                    change: Change::New,
                    flaw: None,
                },
                Paired::Leave(folder, old) => Step::Leave(as_original(folder, old)),
            })
        })
    })?;
    packer.finish()?;
    listing::find(store, &built.listing, &root.name)?
        .ok_or_else(|| Error::damaged("a version is missing from its own listing"))
}
