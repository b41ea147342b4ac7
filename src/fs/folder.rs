//! Reaches folders at any depth with a few descriptors, and never through a symlink that was not
//! asked for.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::sys::open::{self, CURRENT_FOLDER};
use crate::sys::status::{Identity, Status};
use crate::tree::walk::push_name;

/// How many folders one cursor keeps open.
const OPEN_LEVELS: usize = 4;

/// Whether a folder's name may be a symlink, and where it must lead.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Direct,
    AnyLink,
    LinkTo(Identity),
    /// No symlink, and only this folder.
    DirectTo(Identity),
}

/// The way to a folder. At most its start holds a descriptor, so any number can wait in a queue.
pub(crate) struct Folder {
    parent: Option<Arc<Folder>>,
    /// Without a parent, a full path.
    name: Vec<u8>,
    /// Where that path starts, if not at the current folder.
    start: Option<Arc<OwnedFd>>,
    way: Way,
    depth: usize,
}

impl Folder {
    /// The folder at a path that the user gave, which may lead through symlinks.
    pub fn at(path: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            parent: None,
            name: path.to_vec(),
            start: None,
            way: Way::AnyLink,
            depth: 0,
        })
    }

    /// Like [`at`](Self::at), for a path from a folder that is open, whatever has become of that
    /// one's own path.
    pub fn from_open(start: Arc<OwnedFd>, path: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            parent: None,
            name: path.to_vec(),
            start: Some(start),
            way: Way::AnyLink,
            depth: 0,
        })
    }

    /// The folder at an absolute path that must not lead through any.
    pub fn without_links(path: &[u8]) -> Arc<Self> {
        let names = path
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty());
        names.fold(Self::at(b"/"), |folder, name| folder.child(name))
    }

    pub fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        self.below(name, Way::Direct)
    }

    /// The folder that a symlink leads to, for as long as that is the given one.
    pub fn through_link(self: &Arc<Self>, name: &[u8], folder: Identity) -> Arc<Self> {
        self.below(name, Way::LinkTo(folder))
    }

    /// A mount point, for as long as the given folder is mounted on it.
    pub fn mounted_child(self: &Arc<Self>, name: &[u8], folder: Identity) -> Arc<Self> {
        self.below(name, Way::DirectTo(folder))
    }

    fn below(self: &Arc<Self>, name: &[u8], way: Way) -> Arc<Self> {
        Arc::new(Self {
            parent: Some(self.clone()),
            name: name.to_vec(),
            start: None,
            way,
            depth: self.depth + 1,
        })
    }

    /// Whether it is reached [through a link](Self::through_link).
    pub fn is_link(&self) -> bool {
        matches!(self.way, Way::LinkTo(_))
    }

    fn ancestry(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |folder| folder.parent.as_ref())
    }

    /// The path of `name` in this folder, with `top` in place of the path that the first folder was
    /// made with.
    pub fn path_from(self: &Arc<Self>, top: &[u8], name: &[u8]) -> Vec<u8> {
        let ancestry: Vec<_> = self.ancestry().collect();
        let mut path = top.to_vec();
        let names = ancestry
            .iter()
            .rev()
            .skip(1)
            .map(|folder| &folder.name[..])
            .chain([name]);
        names
            .filter(|name| !name.is_empty())
            .for_each(|name| push_name(&mut path, name));
        path
    }
}

impl Drop for Folder {
    /// One level at a time, since a deep chain would overflow the stack.
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut folder) = parent.and_then(Arc::into_inner) {
            parent = folder.parent.take();
        }
    }
}

struct Level {
    folder: Arc<Folder>,
    open: Option<OwnedFd>,
    /// Noted when it is closed, to recognise it on the way back up.
    identity: Option<Identity>,
}

/// One thread's position in a tree of folders. Moving costs a system call for each level crossed.
#[derive(Default)]
pub(crate) struct Cursor {
    levels: Vec<Level>,
}

fn open_path(parent: BorrowedFd, name: &[u8], way: Way) -> io::Result<OwnedFd> {
    let folder = match way {
        Way::Direct | Way::DirectTo(_) => open::folder_handle_unfollowed(parent, name)?,
        Way::AnyLink | Way::LinkTo(_) => open::folder_handle(parent, name)?,
    };
    match way {
        Way::LinkTo(expected) if identity(&folder) != Some(expected) => {
            Err(io::Error::other("its symlink leads elsewhere now"))
        }
        Way::DirectTo(expected) if Status::of(folder.as_fd())?.identity != expected => {
            Err(io::Error::other("what was mounted there has gone"))
        }
        _ => Ok(folder),
    }
}

fn identity(folder: &OwnedFd) -> Option<Identity> {
    Status::of(folder.as_fd())
        .ok()
        .map(|status| status.identity)
}

impl Cursor {
    /// A descriptor that serves to name things in the folder.
    pub fn open(&mut self, target: &Arc<Folder>) -> io::Result<BorrowedFd<'_>> {
        let is_ours = |folder: &&Arc<Folder>| {
            self.levels
                .get(folder.depth)
                .is_some_and(|level| Arc::ptr_eq(&level.folder, folder))
        };
        let shared = target
            .ancestry()
            .find(is_ours)
            .map_or(0, |folder| folder.depth + 1);
        self.climb(shared);
        let missing: Vec<_> = target
            .ancestry()
            .take(target.depth + 1 - self.levels.len())
            .collect();
        for folder in missing.into_iter().rev() {
            let above = folder
                .start
                .as_ref()
                .map_or_else(|| self.innermost(), |start| start.as_fd());
            let open = Some(open_path(above, &folder.name, folder.way)?);
            self.levels.push(Level {
                folder: folder.clone(),
                open,
                identity: None,
            });
            if let Some(level) = self
                .levels
                .iter_mut()
                .nth_back(OPEN_LEVELS)
                .filter(|level| level.open.is_some())
            {
                level.identity = level.open.take().as_ref().and_then(identity);
            }
        }
        Ok(self.innermost())
    }

    /// Like [`open`](Self::open). Without a folder, names are full paths.
    pub fn open_or_current(&mut self, folder: Option<&Arc<Folder>>) -> io::Result<BorrowedFd<'_>> {
        folder.map_or(Ok(CURRENT_FOLDER), |folder| self.open(folder))
    }

    fn innermost(&self) -> BorrowedFd<'_> {
        self.levels.last().map_or(CURRENT_FOLDER, |level| {
            level
                .open
                .as_ref()
                .expect("the innermost level is open")
                .as_fd()
        })
    }

    /// Goes up until `count` levels are left, or all the way if `..` no longer leads where it did.
    fn climb(&mut self, count: usize) {
        while count > 0 && self.levels.len() > count {
            let child = self.levels.pop().and_then(|level| level.open);
            let Some(parent) = self.levels.last_mut().filter(|level| level.open.is_none()) else {
                continue;
            };
            let above = child.and_then(|child| open_path(child.as_fd(), b"..", Way::Direct).ok());
            parent.open = above
                .filter(|above| parent.identity.is_some() && identity(above) == parent.identity);
            if parent.open.is_none() {
                self.levels.clear();
            }
        }
        self.levels.truncate(count);
    }
}
