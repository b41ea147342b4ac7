//! The folders of the target, from its top down to where the walk is. Each is made once something needs it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType};

use super::finish::Closing;
use super::{Context, RestoreTarget, in_the_way};
use crate::Entry;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::live::folder::{Cursor, Folder};
use crate::live::status::Status;
use crate::live::target;
use crate::text::escape;
use crate::tree::patterns::Selected;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Not made so far, since nothing in it has been selected.
    Absent,
    /// This run made it, or would have.
    New,
    Existing,
    /// Something else has its name and stays.
    Blocked,
}

pub(super) struct Level {
    pub entry: Entry,
    pub folder: Arc<Folder>,
    pub selected: Selected,
    pub inherits_acl: bool,
    state: State,
    /// It is only on the way to what was asked for.
    is_passage: bool,
    /// It gets the entry's metadata even though it was there already.
    is_updated: bool,
    /// The mode that it had, if it was opened up.
    closed_mode: Option<u32>,
}

impl Level {
    fn absent(entry: Entry, folder: Arc<Folder>, selected: Selected, is_passage: bool) -> Self {
        let state = State::Absent;
        Self {
            entry,
            folder,
            selected,
            inherits_acl: false,
            state,
            is_passage,
            is_updated: false,
            closed_mode: None,
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.state == State::Blocked
    }
}

pub(super) struct Folders<'a> {
    context: &'a Context<'a>,
    pub cursor: Cursor,
    levels: Vec<Level>,
}

impl<'a> Folders<'a> {
    /// Starts at the target, which stands for `start`.
    pub fn new(context: &'a Context<'a>, start: &Entry) -> Self {
        let mut cursor = Cursor::default();
        let mut top =
            Level::absent(start.clone(), Folder::at(&context.target), context.selection.top(), true);
        if let Ok(handle) = cursor.open(&top.folder) {
            (top.state, top.inherits_acl) = (State::Existing, target::has_default_acl(handle));
        }
        Self { context, cursor, levels: vec![top] }
    }

    pub fn innermost(&self) -> &Level {
        self.levels.last().expect("the target is never left")
    }

    /// What has this name in the innermost folder.
    pub fn look(&mut self, name: &[u8]) -> io::Result<Option<(BorrowedFd<'_>, Status)>> {
        let level = self.levels.last().filter(|level| level.state == State::Existing);
        let Some(folder) = level.map(|level| self.cursor.open(&level.folder)).transpose()? else {
            return Ok(None);
        };
        match Status::at(folder, name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            status => Ok(Some((folder, status?))),
        }
    }

    /// The folder that is there for an entry already.
    fn existing(&mut self, entry: &Entry) -> Option<(Arc<Folder>, Status)> {
        let (_, status) = self.look(&entry.name).ok()??;
        let parent = &self.innermost().folder;
        if status.kind != FileType::Symlink {
            return status.is_folder().then(|| (parent.child(&entry.name), status));
        }
        // Only a link that the snapshot itself went through is followed, and only to where it led then.
        let in_place = matches!(self.context.options.target, RestoreTarget::InPlace);
        let former = Folder::without_links(entry.led_to.as_ref().filter(|_| in_place)?);
        let status = Status::of(Cursor::default().open(&former).ok()?).ok()?;
        let folder = parent.through_link(&entry.name, status.identity);
        self.cursor.open(&folder).is_ok().then_some((folder, status))
    }

    /// Whether the snapshot was about a folder itself. It also has those above its sources, mount points that
    /// it did not enter and folders that it could not list, and knows too little to change one of those.
    fn was_taken(&self, entry: &Entry, path: &[u8]) -> bool {
        let is_within = |source| Path::new(OsStr::from_bytes(path)).starts_with(source);
        !entry.is_partial || (entry.listing().size() > 0 && self.context.snapshot.paths.iter().any(is_within))
    }

    pub fn enter(&mut self, entry: Entry, path: &[u8], selected: Selected, is_passage: bool) {
        let Some((folder, status)) = self.existing(&entry) else {
            let folder = self.innermost().folder.child(&entry.name);
            return self.levels.push(Level::absent(entry, folder, selected, is_passage));
        };
        let mut level = Level::absent(entry, folder, selected, is_passage);
        if self.context.protected.contains(&status.identity) {
            let error = Error::new(ErrorKind::Refused, "the repository or its cache is there");
            self.context.fail(&level.folder, b"", error);
            level.state = State::Blocked;
            return self.levels.push(level);
        }
        level.state = State::Existing;
        level.is_updated = target::is_unfinished(&status)
            || (selected == Selected::Yes && !is_passage && self.was_taken(&level.entry, path));
        if let Ok(handle) = self.cursor.open(&level.folder) {
            let is_opened = !self.context.options.dry_run && target::open_up(handle, &status);
            level.closed_mode = is_opened.then_some(status.mode);
            level.inherits_acl = target::has_default_acl(handle);
        }
        self.levels.push(level);
    }

    /// Reports that a part of the innermost folder's listing is lost.
    pub fn note_loss(&mut self, error: Error) {
        let level = self.levels.last_mut().expect("the target is never left");
        level.entry.is_partial = true;
        self.context.fail(&level.folder, b"", error.context("cannot list all of it"));
    }

    /// Makes the folders that are still absent on the way here, and says whether the innermost is there now.
    pub fn make(&mut self) -> Result<bool> {
        let context = self.context;
        let first =
            self.levels.iter().rposition(|level| level.state != State::Absent).map_or(0, |index| index + 1);
        for index in first..self.levels.len() {
            self.levels[index].state = match index.checked_sub(1) {
                None => self.make_target().map(|()| State::New)?,
                Some(parent) if self.levels[parent].is_blocked() => State::Blocked,
                Some(parent) => self.make_in(parent).map(|()| State::New).unwrap_or_else(|error| {
                    context.fail(&self.levels[index].folder, b"", error);
                    State::Blocked
                }),
            };
        }
        Ok(!self.innermost().is_blocked())
    }

    fn make_target(&mut self) -> Result<()> {
        let (path, top) = (&self.context.target, &mut self.levels[0]);
        if !self.context.options.dry_run {
            std::fs::create_dir_all(OsStr::from_bytes(path))
                .doing(|| format!("cannot create {}", escape(path)))?;
            top.inherits_acl = self.cursor.open(&top.folder).is_ok_and(target::has_default_acl);
        }
        Ok(())
    }

    fn make_in(&mut self, parent: usize) -> Result<()> {
        let (options, name, parent) =
            (self.context.options, &self.levels[parent + 1].entry.name, &self.levels[parent]);
        if options.dry_run && parent.state == State::New {
            return Ok(());
        }
        let handle = self.cursor.open(&parent.folder).doing(|| "cannot open its folder")?;
        if parent.state == State::Existing && Status::at(handle, name).is_ok() {
            if !options.overwrite {
                return Err(in_the_way());
            }
            if !options.dry_run {
                rustix::fs::unlinkat(handle, name, AtFlags::empty())
                    .doing(|| "cannot remove what has its name")?;
            }
            self.context.tell(&parent.folder, name, "replaced");
        }
        if options.dry_run {
            Ok(())
        } else {
            target::create_folder(handle, name, parent.inherits_acl).doing(|| "cannot create it")
        }
    }

    /// Leaves the innermost folder, unless it is the target, and says what remains to be done about it.
    pub fn leave(&mut self) -> Option<Closing> {
        let is_below_target = self.levels.len() > 1;
        let level = self.levels.pop_if(|_| is_below_target)?;
        let is_new = level.state == State::New;
        let may_delete = level.state == State::Existing && !level.entry.is_partial && !level.is_passage;
        Some(Closing {
            folder: level.folder,
            entry: level.entry,
            deletes: (may_delete && self.context.options.delete).then_some(level.selected),
            gets_metadata: is_new || level.is_updated,
            is_new,
            closed_mode: level.closed_mode,
        })
    }
}
