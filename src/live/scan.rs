//! Walks the sources depth first, names in order, without recursion and without what is excluded.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use rustix::fs::{CWD, FileType, OFlags};
use walkdir::cursor::ReadDirBuffer;

use super::exclude::{Exclusions, LiveFolder, Rules, Scope};
use super::folder::{Cursor, Folder, Names, open_quietly};
use super::sources::{Node, Origin, Sources};
use super::status::{Identity, Status};
use super::xattrs::Subject;
use crate::error::{Doing, Error, Result};
use crate::observer::Observer;
use crate::text::escape;
use crate::tree::entry::Xattrs;
use crate::tree::walk::{MAX_DEPTH, push_name, too_deep};

/// Where a file is on disk: a name in a folder, or a whole path.
pub(crate) struct Spot {
    folder: Option<Arc<Folder>>,
    pub name: Vec<u8>,
}

impl Spot {
    pub fn open_folder<'a>(&self, cursor: &'a mut Cursor) -> io::Result<BorrowedFd<'a>> {
        cursor.open_or_current(self.folder.as_ref())
    }
}

pub(crate) enum Found {
    /// A folder, whose entries follow. One on the way to a stream has no status.
    Enter {
        name: Vec<u8>,
        status: Option<Status>,
        xattrs: Xattrs,
        led_to: Option<Vec<u8>>,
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

struct Level<'a> {
    /// Present if the folder is taken whole, and not only for the sources within it.
    folder: Option<Arc<Folder>>,
    node: Option<&'a Node>,
    names: Names,
    next: usize,
    path_length: usize,
    device: u64,
    is_partial: bool,
    scope: Scope,
}

#[derive(Default)]
struct Listed {
    names: Names,
    xattrs: Xattrs,
    scope: Scope,
}

pub(crate) struct Scan<'a> {
    exclusions: &'a Exclusions,
    rules: Rules,
    /// The repository and the cache.
    shunned: &'a [Identity],
    observer: &'a dyn Observer,
    pub cursor: Cursor,
    buffer: ReadDirBuffer,
    levels: Vec<Level<'a>>,
    /// The absolute path of what was last found, as the snapshot will have it.
    path: Vec<u8>,
    failure: Option<Error>,
}

/// The attributes of something that the scan found. Failing to read them is no reason to go without it.
pub(crate) fn xattrs_or_error(subject: Subject) -> (Xattrs, Option<Error>) {
    match subject.xattrs() {
        Ok(xattrs) => (xattrs, None),
        Err(cause) => (Vec::new(), Some(Error::io("stored without its extended attributes", cause))),
    }
}

/// What is gone since it was listed is not missing from the snapshot, unless it was asked for by name.
fn has_vanished(cause: &io::Error, node: Option<&Node>) -> bool {
    cause.kind() == io::ErrorKind::NotFound && node.is_none()
}

impl<'a> Scan<'a> {
    pub fn new(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        shunned: &'a [Identity],
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let mut scan = Self {
            exclusions,
            rules: Rules::new(exclusions, sources.anchors())?,
            shunned,
            observer,
            cursor: Cursor::default(),
            buffer: ReadDirBuffer::new(),
            levels: Vec::new(),
            path: sources.root.as_os_str().as_bytes().to_vec(),
            failure: None,
        };
        match &sources.top.origin {
            Origin::Source(path) => {
                let device = Status::of_path(path).doing(|| "cannot read the source")?.identity.device;
                scan.enter(Some(Folder::at(path.as_os_str().as_bytes())), Some(&sources.top), device)
            }
            _ => scan.enter(None, Some(&sources.top), 0),
        };
        Ok(scan)
    }

    /// Passes over what the folder just entered holds.
    pub fn skip_folder(&mut self) {
        if let Some(level) = self.levels.last_mut() {
            level.names = Names::default();
        }
    }

    /// Opens a level for a folder, and gives its attributes if it is taken whole.
    fn enter(&mut self, folder: Option<Arc<Folder>>, node: Option<&'a Node>, device: u64) -> Xattrs {
        let outer = self.levels.last().map(|level| level.scope.unmarked()).unwrap_or_default();
        let listed = folder.as_ref().map(|folder| self.list(folder, &outer)).transpose();
        let listed = listed.unwrap_or_else(|cause| {
            self.failure = (!has_vanished(&cause, node)).then(|| Error::io("cannot list it", cause));
            None
        });
        let is_partial = listed.is_none();
        let Listed { mut names, xattrs, scope } =
            listed.unwrap_or(Listed { scope: outer, ..Listed::default() });
        if let Some(node) = node.filter(|node| !node.children.is_empty()) {
            node.children.keys().for_each(|name| names.push(name));
            names.sort();
        }
        self.levels.push(Level {
            folder,
            node,
            names,
            next: 0,
            path_length: self.path.len(),
            device,
            is_partial,
            scope,
        });
        xattrs
    }

    fn list(&mut self, folder: &Arc<Folder>, outer: &Scope) -> io::Result<Listed> {
        let handle = self.cursor.open(folder)?;
        let opened = open_quietly(handle, b".", OFlags::DIRECTORY)?;
        let xattrs;
        (xattrs, self.failure) = xattrs_or_error(Subject::Open(opened.as_fd()));
        let names = Names::read(opened, &mut self.buffer)?;
        let warn = |error: Error| self.observer.warn(&error.context(escape(&self.path)));
        let scope = self.rules.enter(outer, &self.path, &LiveFolder { handle, names: &names }, &warn);
        let names = scope.marker().map_or(names, |marker| Names::from_iter([marker]));
        Ok(Listed { names, xattrs, scope })
    }

    /// Looks at one name of the innermost level.
    fn examine(&mut self, name: &[u8]) -> Result<Option<Found>> {
        let level = self.levels.last().expect("a name comes from a level");
        let (parent, parent_device) = (level.folder.clone(), level.device);
        let node = level.node.and_then(|node| node.children.get(name));
        let is_source = matches!(node, Some(Node { origin: Origin::Source(_), .. }));
        let invented = |scan: &mut Self| {
            scan.enter(None, node, 0);
            Ok(Some(Found::Enter { name: name.to_vec(), status: None, xattrs: Vec::new(), led_to: None }))
        };
        let spot = match node.map(|node| &node.origin) {
            Some(&Origin::Stream(number)) => return Ok(Some(Found::Stream { name: name.to_vec(), number })),
            Some(Origin::Invented) => return invented(self),
            Some(Origin::Source(path) | Origin::Passage(path)) => {
                Spot { folder: None, name: path.as_os_str().as_bytes().to_vec() }
            }
            None => Spot { folder: parent.clone(), name: name.to_vec() },
        };
        let mut status =
            match spot.open_folder(&mut self.cursor).and_then(|folder| Status::at(folder, &spot.name)) {
                Err(cause) if has_vanished(&cause, node) => return Ok(None),
                status => status.doing(|| "cannot read it")?,
            };
        let is_link = node.is_some() && status.kind == FileType::Symlink;
        let beyond =
            is_link.then(|| Status::beyond(CWD, &spot.name).ok()).flatten().filter(Status::is_folder);
        status = beyond.unwrap_or(status);
        let is_wanted =
            is_source || (parent.is_some() && !self.rules.leaves_out(&level.scope, &self.path, &status));
        if !status.is_folder() {
            return Ok(is_wanted.then(|| Found::Other { name: name.to_vec(), spot, status }));
        }
        let is_shunned = self.shunned.contains(&status.identity);
        if is_shunned && is_source {
            return Err(Error::invalid("it is the repository or its cache"));
        }
        if node.is_none() && (is_shunned || !is_wanted) {
            return Ok(None);
        }
        if self.levels.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        let is_mounted =
            !is_source && self.exclusions.one_file_system && status.identity.device != parent_device;
        let whole = (is_wanted && !is_mounted && !is_shunned).then(|| match &spot.folder {
            Some(parent) => parent.child(name),
            None => Folder::at(&spot.name),
        });
        let passing = (whole.is_none() && node.is_some())
            .then(|| Subject::Named(CWD, &[&spot.name[..], b"/."].concat()).xattrs().ok());
        let xattrs = self.enter(whole, node, status.identity.device);
        let xattrs = passing.flatten().unwrap_or(xattrs);
        let led_to = beyond.and_then(|_| std::fs::canonicalize(OsStr::from_bytes(&spot.name)).ok());
        let led_to = led_to.map(|path| path.into_os_string().into_vec());
        Ok(Some(Found::Enter { name: name.to_vec(), status: Some(status), xattrs, led_to }))
    }
}

impl Iterator for Scan<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        if let Some(error) = self.failure.take() {
            return Some(Found::Failed { name: Vec::new(), error });
        }
        loop {
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_length);
            let Some(name) = level.names.get(level.next).map(<[u8]>::to_vec) else {
                let is_partial = level.is_partial;
                self.levels.pop();
                return self.levels.last().map(|_| Found::Leave { is_partial });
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
