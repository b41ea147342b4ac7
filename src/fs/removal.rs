//! Removes a part of a tree, at any depth, without following a symlink or entering what is mounted.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::existing::{Run, open_up};
use super::folder::{Cursor, Folder};
use super::name_list::Names;
use crate::sys::metadata::set_mode_by_handle;
use crate::sys::names;
use crate::sys::status::Status;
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

    /// Whether something is known to be mounted at a path. It is then not touched, since a mount
    /// whose server is gone may hang at the first call.
    fn has_mount_at(&self, path: &[u8]) -> bool;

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
    pub run: Run,
}

/// A folder that is being emptied.
struct Emptying<S> {
    folder: Arc<Folder>,
    names: Names,
    /// How many of the names have been taken up.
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
        Self {
            folder,
            names,
            next: 0,
            path_length: path.len(),
            standing,
            stays: false,
            closed_mode: None,
        }
    }

    fn next_name(&self) -> Option<&[u8]> {
        self.names.get(self.next)
    }

    fn current_name(&self) -> &[u8] {
        self.names.get(self.next - 1).unwrap_or_default()
    }

    /// A removal that is stopped leaves names that it has not looked at.
    fn is_emptied(&self) -> bool {
        !self.stays && self.next_name().is_none()
    }
}

impl<J: Judge> Removal<'_, J> {
    /// Removes what the judge lets go at and below `names` in `folder`, which has this path and
    /// standing. The folder itself stays.
    pub fn remove<'n>(
        &self,
        cursor: &mut Cursor,
        folder: &Arc<Folder>,
        path: &[u8],
        names: impl IntoIterator<Item = &'n [u8]>,
        standing: &J::Standing,
    ) {
        let top = Emptying::new(folder.clone(), self.in_order(names), path, standing.clone());
        // A list in place of recursion, since a deep tree would overflow the stack.
        let mut levels = vec![top];
        let mut path = path.to_vec();
        while let Some(level) = levels.last_mut() {
            path.truncate(level.path_length);
            if let Some(name) = level.next_name()
                && !self.judge.is_stopped()
            {
                push_name(&mut path, name);
                level.next += 1;
                match self.visit(cursor, level, &path) {
                    Ok(Some(inner)) => levels.push(inner),
                    Ok(None) => {}
                    Err(cause) => self.record(level, &path, Err(cause)),
                }
                continue;
            }
            let done = levels.pop().expect("there is an innermost level");
            if let Some(parent) = levels.last_mut() {
                self.leave(cursor, &done, parent, &path);
            }
        }
    }

    fn in_order<'n>(&self, names: impl IntoIterator<Item = &'n [u8]>) -> Names {
        let (last, first): (Vec<_>, Vec<_>) = names
            .into_iter()
            .partition(|name| self.judge.comes_last(name));
        first.into_iter().chain(last).collect()
    }

    /// Deals with a level's current name, and gives the next level if that is a folder to empty.
    fn visit(
        &self,
        cursor: &mut Cursor,
        level: &mut Emptying<J::Standing>,
        path: &[u8],
    ) -> io::Result<Option<Emptying<J::Standing>>> {
        if self.judge.has_mount_at(path) {
            level.stays = true;
            (self.hear)(path, Fate::OutOfBounds);
            return Ok(None);
        }
        let parent = cursor.open(&level.folder)?;
        let name = level.current_name();
        let status = Status::at(parent, name)?;
        let verdict = if is_mounted(parent, &status)? {
            Verdict::OutOfBounds
        } else {
            self.judge
                .judge(&level.standing, parent, name, path, &status)
        };
        match verdict {
            Verdict::Goes | Verdict::Searched if status.is_folder() => {
                let mut inner = self.enter(cursor, level, path, &status)?;
                inner.stays = verdict == Verdict::Searched;
                return Ok(Some(inner));
            }
            Verdict::Goes => {
                let removed = self.remove_current(cursor, level, names::remove);
                self.record(level, path, removed);
            }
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

    /// Opens and lists the folder that has the current name of `outer`.
    fn enter(
        &self,
        cursor: &mut Cursor,
        outer: &Emptying<J::Standing>,
        path: &[u8],
        status: &Status,
    ) -> io::Result<Emptying<J::Standing>> {
        let folder = outer.folder.child(outer.current_name());
        let handle = cursor.open(&folder)?;
        let closed_mode = match self.run {
            Run::Real => open_up(handle, status),
            Run::Dry => None,
        };
        let names = self.in_order(Names::list(handle)?.iter());
        let standing = self.judge.enter(&outer.standing, handle, path);
        Ok(Emptying {
            closed_mode,
            ..Emptying::new(folder, names, path, standing)
        })
    }

    /// Removes a folder that has been emptied. One that stays gets its mode back.
    fn leave(
        &self,
        cursor: &mut Cursor,
        done: &Emptying<J::Standing>,
        parent: &mut Emptying<J::Standing>,
        path: &[u8],
    ) {
        if done.is_emptied() {
            let removed = self.remove_current(cursor, parent, names::remove_empty_folder);
            let is_gone = is_gone(&removed);
            self.record(parent, path, removed);
            if is_gone {
                return;
            }
        }
        parent.stays = true;
        if let Some(mode) = done.closed_mode
            && let Ok(folder) = cursor.open(&done.folder)
        {
            let _ = set_mode_by_handle(folder, mode);
        }
    }

    /// The only place where anything is removed.
    fn remove_current(
        &self,
        cursor: &mut Cursor,
        level: &Emptying<J::Standing>,
        remove: fn(BorrowedFd, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.run {
            Run::Real => remove(cursor.open(&level.folder)?, level.current_name()),
            Run::Dry => Ok(()),
        }
    }

    /// Passes on how removing a level's current name went. If that is still there, the level stays.
    fn record(&self, level: &mut Emptying<J::Standing>, path: &[u8], outcome: io::Result<()>) {
        match outcome {
            Ok(()) => (self.hear)(path, Fate::Removed),
            Err(_) if is_gone(&outcome) => {}
            Err(cause) => {
                level.stays = true;
                (self.hear)(path, Fate::Failed(cause));
            }
        }
    }
}

/// Whether it was removed, by this process or by another.
fn is_gone(removed: &io::Result<()>) -> bool {
    match removed {
        Ok(()) => true,
        Err(cause) => cause.kind() == io::ErrorKind::NotFound,
    }
}

/// Older kernels do not mark mount points, so a folder on another device counts as one too.
fn is_mounted(parent: BorrowedFd, status: &Status) -> io::Result<bool> {
    if status.is_mount_point {
        return Ok(true);
    }
    Ok(status.is_folder() && Status::of(parent)?.identity.device != status.identity.device)
}
