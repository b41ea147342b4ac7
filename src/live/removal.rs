//! Removes a part of a tree, at any depth, without following a symlink or entering what is mounted.

use std::io;
use std::sync::Arc;

use rustix::fs::AtFlags;

use super::apply::chmod_pinned;
use super::folder::{Cursor, Folder, Names};
use super::status::Status;
use super::target::open_up;
use crate::tree::patterns::Selected;
use crate::tree::walk::push_name;

/// What became of a path. Nothing is said of a folder that stays only for what it holds.
pub(crate) enum Fate {
    Removed,
    Spared,
    Failed(io::Error),
}

pub(crate) struct Removal<'a> {
    /// Where something stands, given its path, its status and where its folder stands.
    pub decide: &'a dyn Fn(&[u8], &Status, Selected) -> Selected,
    pub hear: &'a dyn Fn(&[u8], Fate),
    pub is_stopped: &'a dyn Fn() -> bool,
    pub dry_run: bool,
}

struct Emptying {
    folder: Arc<Folder>,
    names: Names,
    next: usize,
    path_length: usize,
    selected: Selected,
    /// Something in it stays, and so it does too.
    stays: bool,
    /// The mode that it had, if it was opened up.
    closed_mode: Option<u32>,
}

impl Emptying {
    fn new(folder: Arc<Folder>, names: Names, path: &[u8], selected: Selected) -> Self {
        let stays = selected != Selected::Yes;
        Self { folder, names, next: 0, path_length: path.len(), selected, stays, closed_mode: None }
    }

    fn current_name(&self) -> &[u8] {
        self.names.get(self.next - 1).unwrap_or_default()
    }
}

impl Removal<'_> {
    /// Starts at `name` in `folder`, whose path is `path` and which stands as `selected`.
    pub fn run(
        &self,
        cursor: &mut Cursor,
        folder: &Arc<Folder>,
        name: &[u8],
        path: &[u8],
        selected: Selected,
    ) {
        let mut levels = vec![Emptying::new(folder.clone(), Names::from_iter([name]), path, selected)];
        let mut path = path.to_vec();
        while let Some(level) = levels.last_mut() {
            path.truncate(level.path_length);
            if let Some(name) = level.names.get(level.next).filter(|_| !(self.is_stopped)()) {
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

    /// Deals with a level's current name, and gives the next level if that is a folder to empty.
    fn visit(&self, cursor: &mut Cursor, level: &mut Emptying, path: &[u8]) -> io::Result<Option<Emptying>> {
        let parent = cursor.open(&level.folder)?;
        let status = Status::at(parent, level.current_name())?;
        let is_mounted = status.is_mount_point
            || (status.is_folder() && Status::of(parent)?.identity.device != status.identity.device);
        let selected = if is_mounted { Selected::No } else { (self.decide)(path, &status, level.selected) };
        if selected == Selected::No {
            level.stays = true;
            (self.hear)(path, Fate::Spared);
            return Ok(None);
        }
        if !status.is_folder() {
            level.stays |= !self.tell(path, self.unlink(cursor, level, AtFlags::empty()));
            return Ok(None);
        }
        let folder = level.folder.child(level.current_name());
        let handle = cursor.open(&folder)?;
        let closed_mode = (!self.dry_run && open_up(handle, &status)).then_some(status.mode);
        Ok(Some(Emptying { closed_mode, ..Emptying::new(folder, Names::list(handle)?, path, selected) }))
    }

    fn unlink(&self, cursor: &mut Cursor, level: &Emptying, flags: AtFlags) -> io::Result<()> {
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
