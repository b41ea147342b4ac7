//! Takes out of copies of a folder what only the copying changed.
//!
//! Each copy has inodes and change times of its own, and new times of modification too unless they
//! were preserved. Snapshots of the folder itself would not store those again. So a file that is
//! otherwise the same as in the version before gets that version's, also if its folder was moved.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::pairs::{Paired, walk_beside};
use crate::chunks::{ChunkStore, DeltaMode, Packer, RunMode};
use crate::error::{Error, Result};
use crate::ingest::{Change, Pipeline, Step};
use crate::tree::walk::Walk;
use crate::tree::{Entry, FileTime, listing};

/// Bounds the memory for files that may have moved. Any more count as new files.
const MOST_DEPARTED: usize = 200_000;

/// The versions as one folder would have been, one after another.
pub(super) fn as_one_folder(store: &Arc<ChunkStore>, roots: Vec<Entry>) -> Result<Vec<Entry>> {
    let mut versions: Vec<Entry> = Vec::new();
    let mut written_before = None;
    for root in roots {
        let written = time_of_writing(store, &root)?;
        let times = match (&written_before, &written) {
            (Some(before), Some(now)) if are_apart(before, now) => Times::OfCopying,
            _ => Times::Preserved,
        };
        written_before = written;
        versions.push(match versions.last() {
            Some(previous) if root.is_folder() => follow(store, &root, previous, times)?,
            _ => root,
        });
    }
    Ok(versions)
}

/// What a version's times of modification tell.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Times {
    Preserved,
    /// Every file was written anew, so they say nothing of what has changed.
    OfCopying,
}

/// From when to when a folder's files were written, unless any had its time set afterwards.
fn time_of_writing(store: &ChunkStore, root: &Entry) -> Result<Option<RangeInclusive<FileTime>>> {
    let mut span: Option<RangeInclusive<FileTime>> = None;
    for entry in Walk::new(store, root, b"") {
        let entry = entry?;
        if !entry.is_file() {
            continue;
        }
        let time = entry.modified;
        if entry.changed != time {
            return Ok(None);
        }
        let (first, last) = span.map_or((time, time), RangeInclusive::into_inner);
        span = Some(first.min(time)..=last.max(time));
    }
    Ok(span)
}

fn are_apart(a: &RangeInclusive<FileTime>, b: &RangeInclusive<FileTime>) -> bool {
    a.end() < b.start() || b.end() < a.start()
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
