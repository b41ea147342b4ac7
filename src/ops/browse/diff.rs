//! What differs between two snapshots.

use std::mem::discriminant;
use std::path::Path;

use super::content;
use super::losses::Losses;
use super::pairs::Pairs;
use super::patch;
use super::patch::{MAX_TEXT, Patch};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::Exclusions;
use crate::remedy::Remedy;
use crate::tree::walk::names;
use crate::tree::walk::push_name;
use crate::tree::{Browser, Entry, EntryKind, Snapshot};

/// What to compare.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiffOptions {
    /// Only this file or folder, as [`Browser::lookup`] takes it. One side may lack it.
    pub path: Vec<u8>,
    /// What to compare it with in the new snapshot, if that has another path.
    pub new_path: Option<Vec<u8>>,
    /// Work out a [`Patch`] for each regular file whose content differs.
    pub patches: bool,
    /// What to leave out of the disk, as a snapshot would.
    pub exclusions: Exclusions,
}

/// How a path differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Only the new side has it.
    Added,
    /// Only the old side has it.
    Removed,
    /// A file's bytes, a link's target or a device's numbers differ.
    Content,
    /// It became another kind of thing.
    Kind,
    /// Only its metadata differs.
    Metadata,
}

/// One path that differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// From the top of the snapshots.
    pub path: &'a [u8],
    /// How it differs.
    pub change: Change,
    /// What it is now, or was before it was removed.
    pub kind: &'a EntryKind,
    /// Its old length, if it was a regular file.
    pub old_size: Option<u64>,
    /// Its new length, if it is a regular file.
    pub new_size: Option<u64>,
    /// Which of "mode", "owner", "group", "mtime" and "xattrs" differ.
    pub metadata: Vec<&'static str>,
    /// Present if asked for, and if a regular file's content came, went or changed.
    pub patch: Option<Patch>,
}

/// How many paths differ in each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiffReport {
    /// Paths that only the new side has.
    pub added: u64,
    /// Paths that only the old side has.
    pub removed: u64,
    /// Paths with other content, or of another kind.
    pub changed: u64,
    /// Paths with only other metadata.
    pub metadata: u64,
    /// Paths that were not compared because stored data is damaged. The observer hears of each.
    pub damaged: u64,
    /// Paths that were not compared because they could not be read from the disk.
    pub unreadable: u64,
}

fn metadata_changes(old: &Entry, new: &Entry) -> Vec<&'static str> {
    let fields = [
        ("mode", old.mode != new.mode),
        ("owner", old.uid != new.uid),
        ("group", old.gid != new.gid),
        ("mtime", old.modified != new.modified),
        ("xattrs", old.xattrs != new.xattrs),
    ];
    fields
        .into_iter()
        .filter_map(|(name, differs)| differs.then_some(name))
        .collect()
}

pub(super) fn file_size(entry: Option<&Entry>) -> Option<u64> {
    entry.filter(|entry| entry.is_file()).map(Entry::size)
}

impl<'a> Difference<'a> {
    /// Nothing if they do not differ. `has_same_bytes` matters only if both are regular files.
    pub(super) fn between(
        path: &'a [u8],
        old: Option<&'a Entry>,
        new: Option<&'a Entry>,
        has_same_bytes: bool,
    ) -> Option<Self> {
        let metadata = old
            .zip(new)
            .map(|(old, new)| metadata_changes(old, new))
            .unwrap_or_default();
        let change = match (old, new) {
            (None, _) => Change::Added,
            (_, None) => Change::Removed,
            (Some(old), Some(new)) if discriminant(&old.kind) != discriminant(&new.kind) => {
                Change::Kind
            }
            (Some(old), Some(new))
                if old.kind != new.kind || (old.is_file() && !has_same_bytes) =>
            {
                Change::Content
            }
            _ if metadata.is_empty() => return None,
            _ => Change::Metadata,
        };
        let (old_size, new_size) = (file_size(old), file_size(new));
        Some(Self {
            path,
            change,
            kind: &new.or(old)?.kind,
            old_size,
            new_size,
            metadata,
            patch: None,
        })
    }
}

/// Finishes differences, counts them and hands them on.
pub(super) struct Reporter<'a> {
    pub browser: &'a Browser,
    pub losses: Losses<'a>,
    pub report: DiffReport,
    patches: bool,
    found: &'a mut dyn FnMut(Difference) -> Result<()>,
}

impl<'a> Reporter<'a> {
    pub fn new(
        browser: &'a Browser,
        options: &DiffOptions,
        found: &'a mut dyn FnMut(Difference) -> Result<()>,
    ) -> Self {
        browser.store.repo.observer.stage("Comparing", 0, 0);
        let losses = Losses::new(&browser.store);
        Self {
            browser,
            losses,
            report: DiffReport::default(),
            patches: options.patches,
            found,
        }
    }

    /// `read_new` gives the new content, or nothing once it has reported why it cannot.
    pub fn tell(
        &mut self,
        mut difference: Difference,
        old: Option<&Entry>,
        read_new: impl FnOnce(&mut Self) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        *match difference.change {
            Change::Added => &mut self.report.added,
            Change::Removed => &mut self.report.removed,
            Change::Content | Change::Kind => &mut self.report.changed,
            Change::Metadata => &mut self.report.metadata,
        } += 1;
        difference.patch = match difference.old_size.max(difference.new_size) {
            _ if !self.patches || difference.change == Change::Metadata => None,
            None => None,
            Some(size) if size > MAX_TEXT => Some(Patch::TooLarge),
            Some(_) => {
                let old = self.read_stored(difference.path, old)?;
                old.zip(read_new(self)?)
                    .map(|(old, new)| patch::between(&old, &new))
            }
        };
        (self.found)(difference)
    }

    fn read_stored(&mut self, path: &[u8], entry: Option<&Entry>) -> Result<Option<Vec<u8>>> {
        self.losses
            .survive(path, patch::read_stored(self.browser, entry))
    }

    fn compare_entries(
        &mut self,
        path: &[u8],
        old: Option<&Entry>,
        new: Option<&Entry>,
    ) -> Result<()> {
        let is_same = old.zip(new).map_or(Ok(false), |(old, new)| {
            content::is_same(&self.browser.store, old, new)
        });
        let is_same = self.losses.survive(path, is_same)?;
        match is_same.and_then(|is_same| Difference::between(path, old, new, is_same)) {
            Some(difference) => self.tell(difference, old, |this| this.read_stored(path, new)),
            None => Ok(()),
        }
    }

    /// Compares two stored entries, and all below them.
    pub fn compare_trees(
        &mut self,
        path: &[u8],
        old: Option<&Entry>,
        new: Option<&Entry>,
    ) -> Result<()> {
        self.compare_entries(path, old, new)?;
        let mut pairs = Pairs::new(&self.browser.store, path);
        pairs.enter(old, new)?;
        self.compare_pairs(pairs, 0)
    }

    /// Down to the depth `invented`, one side's folders are not stored, and have no metadata to
    /// compare.
    fn compare_pairs(&mut self, mut pairs: Pairs, invented: usize) -> Result<()> {
        while let Some(pair) = pairs.next(&mut self.losses)? {
            let (old, new) = (pair.old.as_ref(), pair.new.as_ref());
            if pair.is_doubtful {
                continue;
            }
            if pairs.depth() > invented
                || !old.zip(new).is_some_and(|(old, new)| old.kind == new.kind)
            {
                self.compare_entries(pairs.path(), old, new)?;
            }
            pairs.enter(old, new)?;
        }
        Ok(())
    }

    pub fn finish(self) -> DiffReport {
        DiffReport {
            damaged: self.losses.count,
            ..self.report
        }
    }
}

/// Whether the snapshots are of some of the same files. Adding a source can move a snapshot's root
/// upwards.
fn overlap(old: &Snapshot, new: &Snapshot) -> bool {
    let covers = |outer: &Snapshot, inner: &Snapshot| {
        let sources: std::collections::HashSet<&Path> =
            outer.paths.iter().map(AsRef::as_ref).collect();
        let on_disk = inner.paths.iter().filter(|path| path.is_absolute());
        on_disk
            .flat_map(|path| path.ancestors())
            .any(|above| sources.contains(above))
    };
    covers(old, new) || covers(new, old)
}

/// The folders that lead down to a snapshot's top from the other's root, the top first.
fn approach(snapshot: &Snapshot, other: &Snapshot) -> Result<Vec<Entry>> {
    let way = snapshot
        .root
        .strip_prefix(&other.root)
        .ok()
        .filter(|_| overlap(snapshot, other));
    let (top, way) = (
        snapshot.top()?,
        way.unwrap_or(Path::new("")).as_os_str().as_encoded_bytes(),
    );
    Ok(names(way)
        .rev()
        .map(|name| Entry {
            name: name.to_vec(),
            ..top.clone()
        })
        .collect())
}

impl Browser {
    pub(super) fn lookup_if_there(
        &self,
        snapshot: &Snapshot,
        path: &[u8],
    ) -> Result<Option<Entry>> {
        match self.lookup(snapshot, path) {
            Err(error) if error.is(ErrorKind::NotFound) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Calls `found` for each path that differs: a folder before what it holds, and names in order.
    /// An error from `found` ends the comparison.
    ///
    /// Snapshots of some of the same files are compared by where the files were, and others from
    /// their tops.
    pub fn diff(
        &self,
        old: &Snapshot,
        new: &Snapshot,
        options: &DiffOptions,
        found: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<DiffReport> {
        let mut reporter = Reporter::new(self, options, found);
        let (old_path, new_path) = paths_in_each(old, new, options);
        if options.new_path.is_none() && names(&old_path).chain(names(&new_path)).next().is_none() {
            let approaches = [approach(old, new)?, approach(new, old)?];
            let (mut pairs, invented) = (
                Pairs::new(&self.store, b""),
                approaches[0].len() + approaches[1].len(),
            );
            pairs.approach_through(approaches);
            pairs.enter(Some(&old.top()?), Some(&new.top()?))?;
            reporter.compare_pairs(pairs, invented)?;
            return Ok(reporter.finish());
        }
        let (before, after) = (
            self.lookup_if_there(old, &old_path)?,
            self.lookup_if_there(new, &new_path)?,
        );
        let path = if after.is_some() {
            new.relative_path(&new_path)
        } else {
            old.relative_path(&old_path)
        };
        match (&before, &after) {
            (None, None) => return Err(in_neither(&options.path)),
            // A top is no stored entry, so there is only what it holds to compare.
            (Some(before), Some(after)) if before.name.is_empty() || after.name.is_empty() => {
                let mut pairs = Pairs::new(&self.store, &path);
                pairs.enter(Some(before), Some(after))?;
                reporter.compare_pairs(pairs, 0)?;
            }
            _ => reporter.compare_trees(&path, before.as_ref(), after.as_ref())?,
        }
        Ok(reporter.finish())
    }
}

pub(super) fn in_neither(path: &[u8]) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("neither side has '{}'", crate::text::escape(path)),
    )
    .with_remedy(Remedy::Find)
}

/// One relative path means the same file in both, even where one's root lies below the other's.
fn paths_in_each(old: &Snapshot, new: &Snapshot, options: &DiffOptions) -> (Vec<u8>, Vec<u8>) {
    let path = &options.path;
    if let Some(new_path) = &options.new_path {
        return (path.clone(), new_path.clone());
    }
    if old.root == new.root
        || path.starts_with(b"/")
        || names(path).next().is_none()
        || !overlap(old, new)
    {
        return (path.clone(), path.clone());
    }
    let from = |snapshot: &Snapshot| {
        let mut absolute = snapshot.root_bytes().to_vec();
        push_name(&mut absolute, path);
        absolute
    };
    // It is from the outer root if it leads through the inner one, as the paths of an entire diff
    // do.
    let (outer, inner) = if new.root.starts_with(&old.root) {
        (old, new)
    } else {
        (new, old)
    };
    let leads_inwards = names(inner.root_bytes())
        .zip(names(&from(outer)))
        .all(|(a, b)| a == b);
    let absolute = from(if leads_inwards { outer } else { inner });
    (absolute.clone(), absolute)
}
