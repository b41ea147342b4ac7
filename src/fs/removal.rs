//! Removes a part of a tree, at any depth, without following a symlink or entering what is mounted.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::fs::AtFlags;

use super::apply::chmod_pinned;
use super::folder::{Cursor, Folder, Names};
use super::status::Status;
use super::target::open_up;
use crate::tree::walk::push_name;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It is removed; a folder, if nothing in it stays.
    Goes,
    /// A folder that stays, although some of what it holds may go.
    Searched,
    /// It stays with all that it holds, as the removal is not about it.
    OutOfBounds,
    /// It stays with all that it holds, as it may be in no backup.
    Excluded,
}

/// Decides what a removal may take.
pub(crate) trait Judge {
    /// What it needs to know of a folder to judge what that holds.
    type Standing: Clone;

    /// Judges `name` in `folder`, which stands so. `path` ends with that name.
    fn judge(
        &self,
        standing: &Self::Standing,
        folder: BorrowedFd,
        name: &[u8],
        path: &[u8],
        status: &Status,
    ) -> Verdict;

    /// Where a folder stands, before anything in it is removed.
    fn enter(&self, outer: &Self::Standing, folder: BorrowedFd, path: &[u8]) -> Self::Standing;

    /// Whether a name is judged only after the others in its folder have been dealt with.
    fn comes_last(&self, name: &[u8]) -> bool;

    fn is_stopped(&self) -> bool;
}

/// What became of a path. Nothing is said of a folder that stays only for what it holds.
pub(crate) enum Fate {
    Removed,
    OutOfBounds,
    Excluded,
    Failed(io::Error),
}

pub(crate) struct Removal<'a, J> {
    pub judge: &'a J,
    pub hear: &'a dyn Fn(&[u8], Fate),
    pub dry_run: bool,
}

struct Emptying<S> {
    folder: Arc<Folder>,
    names: Names,
    next: usize,
    path_length: usize,
    standing: S,
    /// Something in it stays, and so it does too.
    stays: bool,
    /// The mode that it had, if it was opened up.
    closed_mode: Option<u32>,
}

impl<S> Emptying<S> {
    fn new(folder: Arc<Folder>, names: Names, path: &[u8], standing: S) -> Self {
        Self { folder, names, next: 0, path_length: path.len(), standing, stays: false, closed_mode: None }
    }

    fn current_name(&self) -> &[u8] {
        self.names.get(self.next - 1).unwrap_or_default()
    }
}

impl<J: Judge> Removal<'_, J> {
    /// Starts at `names` in `folder`, which has this path and standing.
    pub fn run<'n>(
        &self,
        cursor: &mut Cursor,
        folder: &Arc<Folder>,
        path: &[u8],
        names: impl IntoIterator<Item = &'n [u8]>,
        standing: &J::Standing,
    ) {
        let mut levels = vec![Emptying::new(folder.clone(), self.in_order(names), path, standing.clone())];
        let mut path = path.to_vec();
        while let Some(level) = levels.last_mut() {
            path.truncate(level.path_length);
            if let Some(name) = level.names.get(level.next).filter(|_| !self.judge.is_stopped()) {
                push_name(&mut path, name);
                level.next += 1;
                match self.visit(cursor, level, &path) {
                    Ok(inner) => levels.extend(inner),
                    Err(cause) => level.stays |= !self.tell(&path, Err(cause)),
                }
            } else if let Some((level, parent)) = levels.pop().zip(levels.last_mut()) {
                let goes = !level.stays && level.names.get(level.next).is_none();
                if !(goes && self.tell(&path, self.unlink(cursor, parent, AtFlags::REMOVEDIR))) {
                    parent.stays = true;
                    if let Some((mode, folder)) = level.closed_mode.zip(cursor.open(&level.folder).ok()) {
                        let _ = chmod_pinned(folder, mode);
                    }
                }
            }
        }
    }

    fn in_order<'n>(&self, names: impl IntoIterator<Item = &'n [u8]>) -> Names {
        let (last, first): (Vec<_>, Vec<_>) = names.into_iter().partition(|name| self.judge.comes_last(name));
        first.into_iter().chain(last).collect()
    }

    /// Deals with a level's current name, and gives the next level if that is a folder to empty.
    fn visit(
        &self,
        cursor: &mut Cursor,
        level: &mut Emptying<J::Standing>,
        path: &[u8],
    ) -> io::Result<Option<Emptying<J::Standing>>> {
        let parent = cursor.open(&level.folder)?;
        let status = Status::at(parent, level.current_name())?;
        let is_mounted = status.is_mount_point
            || (status.is_folder() && Status::of(parent)?.identity.device != status.identity.device);
        let verdict = match is_mounted {
            true => Verdict::OutOfBounds,
            false => self.judge.judge(&level.standing, parent, level.current_name(), path, &status),
        };
        match verdict {
            Verdict::Goes | Verdict::Searched if status.is_folder() => {
                let mut inner = self.enter(cursor, level, path, &status)?;
                inner.stays = verdict == Verdict::Searched;
                return Ok(Some(inner));
            }
            Verdict::Goes => level.stays |= !self.tell(path, self.unlink(cursor, level, AtFlags::empty())),
            Verdict::Searched | Verdict::OutOfBounds => {
                level.stays = true;
                (self.hear)(path, Fate::OutOfBounds);
            }
            Verdict::Excluded => {
                level.stays = true;
                (self.hear)(path, Fate::Excluded);
            }
        }
        Ok(None)
    }

    fn enter(
        &self,
        cursor: &mut Cursor,
        outer: &Emptying<J::Standing>,
        path: &[u8],
        status: &Status,
    ) -> io::Result<Emptying<J::Standing>> {
        let folder = outer.folder.child(outer.current_name());
        let handle = cursor.open(&folder)?;
        let closed_mode = (!self.dry_run && open_up(handle, status)).then_some(status.mode);
        let names = self.in_order(Names::list(handle)?.iter());
        let standing = self.judge.enter(&outer.standing, handle, path);
        Ok(Emptying { closed_mode, ..Emptying::new(folder, names, path, standing) })
    }

    fn unlink(&self, cursor: &mut Cursor, level: &Emptying<J::Standing>, flags: AtFlags) -> io::Result<()> {
        if !self.dry_run {
            rustix::fs::unlinkat(cursor.open(&level.folder)?, level.current_name(), flags)?;
        }
        Ok(())
    }

    /// Passes on how removing a path went, and says whether it is gone.
    fn tell(&self, path: &[u8], outcome: io::Result<()>) -> bool {
        match outcome {
            Ok(()) => (self.hear)(path, Fate::Removed),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            Err(cause) => {
                (self.hear)(path, Fate::Failed(cause));
                return false;
            }
        }
        true
    }
}
