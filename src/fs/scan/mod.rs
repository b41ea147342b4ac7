//! Walks the sources depth first, names in order, without recursion and without what is excluded.

mod enter;
mod examine;

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::exclude::{Exclusions, Rules, Scope};
use super::folder::{Cursor, Folder};
use super::mistakes::Auditor;
use super::name_list::Names;
use super::nearby::Nearby;
use super::own::OwnFolders;
use super::sources::{Node, Origin, Source, Sources, mounts_below};
pub(crate) use super::spot::Spot;
use super::watch::{Watch, holds_no_file};
use super::xattrs::read_xattrs;
use crate::error::{Doing, Error, Result};
use crate::observer::Observer;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::tree::entry::Xattrs;
use crate::tree::walk::push_name;

pub(crate) enum Found {
    /// A folder, whose entries follow. One on the way to a stream has no status, nor has a mount that is not touched.
    Enter {
        name: Vec<u8>,
        status: Option<Status>,
        xattrs: Xattrs,
        led_to: Option<Vec<u8>>,
        /// If it is the top of a source or mount, to be confirmed once all that it holds has been read.
        watch: Option<Arc<Watch>>,
        /// Present if it is taken with all that it holds.
        whole: Option<Whole>,
    },
    Leave {
        is_partial: bool,
    },
    /// Anything but a folder.
    Other {
        name: Vec<u8>,
        spot: Spot,
        status: Status,
    },
    Stream {
        name: Vec<u8>,
        number: usize,
    },
    /// An entry cannot be read; with an empty name, the folder just entered.
    Failed {
        name: Vec<u8>,
        error: Error,
    },
}

/// A folder on disk that is taken with all that it holds.
pub(crate) struct Whole {
    folder: Arc<Folder>,
    mounts_below: Vec<Vec<u8>>,
    pub is_mount_point: bool,
}

impl Whole {
    /// Whether it looks like a mount point with nothing mounted on it.
    pub fn is_bare(&self) -> bool {
        !self.is_mount_point && holds_no_file(&self.folder, &self.mounts_below).unwrap_or(false)
    }
}

#[derive(Default)]
struct Level<'a> {
    /// Present if the folder is taken whole, and not only for the sources within it.
    folder: Option<Arc<Folder>>,
    node: Option<&'a Node>,
    status: Option<Status>,
    names: Names,
    next: usize,
    path_length: usize,
    is_partial: bool,
    scope: Scope,
    /// The source or mount that it lies in.
    watch: Option<Arc<Watch>>,
    /// What was mounted below it when the run began.
    mounts: Nearby<'a>,
    /// The id of the mount that it is on, if there are any below it.
    mount_id: Option<u64>,
    /// Names that it listed, but that were then not found.
    absent: Vec<Vec<u8>>,
}

/// A name that is being examined.
struct Candidate<'a> {
    spot: Spot,
    node: Option<&'a Node>,
    source: Option<&'a Source>,
    /// What was mounted at or below it when the run began.
    mounts: Nearby<'a>,
    is_mount_point: bool,
}

pub(crate) struct Scan<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    rules: Rules,
    own: &'a OwnFolders,
    observer: &'a dyn Observer,
    auditor: Auditor,
    pub cursor: Cursor,
    /// For a source that is the top of the snapshot, what [`Found::Enter`] has for any other.
    pub top_watch: Option<Arc<Watch>>,
    levels: Vec<Level<'a>>,
    /// The absolute path of what was last found, as the snapshot will have it.
    path: Vec<u8>,
    /// Failures in the current folder that are yet to be told.
    failures: Vec<Found>,
}

/// The attributes of something that the scan found. Failing to read them is no reason to go without it.
pub(crate) fn xattrs_or_error(subject: Subject) -> (Xattrs, Option<Error>) {
    match read_xattrs(subject) {
        Ok(xattrs) => (xattrs, None),
        Err(cause) => (Vec::new(), Some(Error::io("stored without its extended attributes", cause))),
    }
}

fn whole_path(path: &[u8]) -> Spot {
    Spot { folder: None, name: path.to_vec(), watch: None, is_special_source: false }
}

impl<'a> Scan<'a> {
    pub fn new(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        own: &'a OwnFolders,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let mut scan = Self {
            sources,
            exclusions,
            rules: Rules::new(exclusions, sources.anchors())?,
            own,
            observer,
            auditor: Auditor::default(),
            cursor: Cursor::default(),
            top_watch: None,
            levels: Vec::new(),
            path: sources.root.as_os_str().as_bytes().to_vec(),
            failures: Vec::new(),
        };
        let mut level = Level { node: Some(&sources.top), ..Level::default() };
        if let Origin::Source(number) = sources.top.origin {
            let source = &sources.present[number];
            let status = Status::of_path(&source.real).doing(|| "cannot read the source")?;
            let candidate = Candidate {
                spot: whole_path(source.real_bytes()),
                node: level.node,
                source: Some(source),
                mounts: mounts_below(&sources.mounts, source),
                is_mount_point: false,
            };
            (level.status, level.mounts) = (Some(status), candidate.mounts.clone());
            (_, scan.top_watch) =
                scan.take_whole(&candidate, &mut level).map_err(|error| error.context("the source"))?;
        }
        scan.push(level);
        Ok(scan)
    }

    /// Passes over what the folder just entered holds.
    pub fn skip_folder(&mut self) {
        if let Some(level) = self.levels.last_mut() {
            level.names = Names::default();
        }
    }

    fn level(&self) -> &Level<'a> {
        self.levels.last().expect("a name comes from a level")
    }

    fn level_mut(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("a name comes from a level")
    }

    /// A level within the current one that lists nothing yet.
    fn inner_level(&self, node: Option<&'a Node>) -> Level<'a> {
        let outer = self.level();
        Level { node, scope: outer.scope.unmarked(), watch: outer.watch.clone(), ..Level::default() }
    }

    fn enter_unseen(&mut self, name: &[u8], node: Option<&'a Node>) -> Found {
        self.push(self.inner_level(node));
        Found::Enter {
            name: name.to_vec(),
            status: None,
            xattrs: Vec::new(),
            led_to: None,
            watch: None,
            whole: None,
        }
    }

    fn push(&mut self, mut level: Level<'a>) {
        if let Some(node) = level.node.filter(|node| !node.children.is_empty()) {
            node.children.keys().for_each(|name| level.names.push(name));
            level.names.sort();
        }
        level.is_partial |= level.folder.is_none();
        level.path_length = self.path.len();
        self.levels.push(level);
    }

    fn leave(&mut self) -> Option<Found> {
        let is_partial = self.levels.pop()?.is_partial;
        if self.levels.is_empty() {
            self.auditor.finished(self.exclusions).iter().for_each(|warning| self.observer.warn(warning));
            return None;
        }
        Some(Found::Leave { is_partial })
    }
}

impl Iterator for Scan<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            if let Some(failure) = self.failures.pop() {
                return Some(failure);
            }
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_length);
            let Some(name) = level.names.get(level.next).map(<[u8]>::to_vec) else {
                if level.absent.is_empty() {
                    return self.leave();
                }
                self.report_contradictions();
                continue;
            };
            level.next += 1;
            push_name(&mut self.path, &name);
            match self.examine(&name) {
                Ok(None) => {}
                Ok(found) => return found,
                Err(error) => return Some(Found::Failed { name, error }),
            }
        }
    }
}
