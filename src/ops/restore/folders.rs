//! The folders of the target, from its top down to where the walk is. Each is made once something
//! needs it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::context::{Context, in_the_way};
use super::finish::Closing;
use super::implied::Implied;
use super::left_alone::{Meeting, Shelter, Standing};
use super::options::RestoreTarget;
use super::spelling::{Claims, name_is_taken};
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::apply::Strays;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::own::Ownership;
use crate::fs::watch::holds_no_file;
use crate::fs::{existing, target};
use crate::remedy::Remedy;
use crate::sys::kind::Kind;
use crate::sys::names;
use crate::sys::status::Status;
use crate::tree::patterns::Selected;
use crate::tree::{Entry, FileTime};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Not made so far, since nothing in it has been selected.
    Absent,
    /// This run made it, or would have.
    New,
    Existing,
    /// What has its name stays, and is not entered.
    Blocked,
}

/// Why the walk comes to a folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It is only on the way to what was asked for.
    Passage,
    /// It is what was asked for, or lies in that.
    Goal,
}

pub(super) struct Level {
    pub entry: Entry,
    pub folder: Arc<Folder>,
    pub selected: Selected,
    /// Whether what is created in it inherits an ACL.
    pub strays: Strays,
    state: State,
    purpose: Purpose,
    /// It gets the entry's metadata even though it was there already.
    is_updated: bool,
    /// The mode that it had, if it was opened up.
    closed_mode: Option<u32>,
    /// The time that it had, if it is to keep that.
    kept_time: Option<FileTime>,
    /// The device that it is on, if it was there already.
    device: Option<u64>,
    is_mount_point: bool,
    /// The disk that it was on is not mounted. It counts as absent, and cannot be made.
    lacks_its_disk: bool,
    shelter: Shelter,
    claims: Claims,
}

impl Level {
    fn absent(entry: Entry, folder: Arc<Folder>, selected: Selected, purpose: Purpose) -> Self {
        let state = State::Absent;
        Self {
            entry,
            folder,
            selected,
            strays: Strays::None,
            state,
            purpose,
            is_updated: false,
            closed_mode: None,
            kept_time: None,
            device: None,
            is_mount_point: false,
            lacks_its_disk: false,
            shelter: Shelter::default(),
            claims: Claims::default(),
        }
    }

    /// Where a folder in it stands that has the name of something selected.
    pub fn standing_of_occupant(&self) -> Standing {
        Standing {
            selected: Selected::Yes,
            shelter: self.shelter.for_occupant(),
        }
    }

    fn closing(&self, context: &Context) -> Closing {
        let is_new = self.state == State::New;
        // What a partial listing lacks may have been there all the same.
        let may_delete = self.state == State::Existing
            && !self.entry.is_partial
            && self.purpose == Purpose::Goal;
        let standing = || Standing {
            selected: self.selected,
            shelter: self.shelter.clone(),
        };
        Closing {
            folder: self.folder.clone(),
            entry: self.entry.clone(),
            deletes: (may_delete && context.options.delete).then(standing),
            gets_metadata: is_new || self.is_updated,
            strays: if is_new {
                Strays::None
            } else {
                Strays::Possible
            },
            closed_mode: self.closed_mode,
            kept_time: self.kept_time,
            is_mount_point: self.is_mount_point,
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
    implied: Implied<'a>,
}

impl<'a> Folders<'a> {
    /// Starts at the target, which stands for `start` and lies within `outer`.
    pub fn new(context: &'a Context<'a>, start: &Entry, outer: &Shelter) -> Self {
        let mut cursor = Cursor::default();
        let mut top = Level::absent(
            start.clone(),
            context.disks.top(),
            context.selection.top(),
            Purpose::Passage,
        );
        if let Ok((handle, status)) = cursor
            .open(&top.folder)
            .and_then(|handle| Ok((handle, Status::of(handle)?)))
        {
            top.state = State::Existing;
            top.strays = target::strays_in(handle);
            top.device = Some(status.identity.device);
            let is_kept = matches!(context.options.target, RestoreTarget::InPlace)
                && !context.options.dry_run;
            top.kept_time = is_kept.then_some(status.modified);
            let path = &context.origin;
            let meeting = Meeting {
                entry: start,
                path,
                handle: Some(handle),
                is_other_file_system: false,
                is_mounted_on: false,
            };
            top.shelter = context.shelter_of(outer, &meeting);
        }
        Self {
            context,
            cursor,
            levels: vec![top],
            implied: Implied::new(context.snapshot, context.store),
        }
    }

    pub fn innermost(&self) -> &Level {
        self.levels.last().expect("the target is never left")
    }

    /// What has this name in the innermost folder. It is an error if that belongs to another entry.
    pub fn look(&mut self, name: &[u8]) -> Result<Option<Status>> {
        self.look_in(self.levels.len() - 1, name)
    }

    fn look_in(&mut self, index: usize, name: &[u8]) -> Result<Option<Status>> {
        let level = &mut self.levels[index];
        if level.state != State::Existing {
            return Ok(None);
        }
        let folder = self
            .cursor
            .open(&level.folder)
            .doing(|| "cannot open its folder")?;
        let status = match Status::at(folder, name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            status => status.doing(|| "cannot look at what has its name")?,
        };
        level
            .claims
            .claim(folder, name, self.context.store, &level.entry)?;
        Ok(Some(status))
    }

    /// The folder that is there for an entry already. Whatever fails here fails again when it is to
    /// be made.
    fn existing(&mut self, entry: &Entry) -> Option<(Arc<Folder>, Status)> {
        let status = self.look(&entry.name).ok()??;
        let parent = self.innermost().folder.clone();
        if status.kind != Kind::Symlink {
            return status
                .is_folder()
                .then(|| (parent.child(&entry.name), status));
        }
        // Only a link that the snapshot itself went through is followed, and only to where it led
        // then.
        let in_place = matches!(self.context.options.target, RestoreTarget::InPlace);
        let former = Folder::without_links(entry.led_to.as_ref().filter(|_| in_place)?);
        let status = Status::of(Cursor::default().open(&former).ok()?).ok()?;
        let folder = parent.through_link(&entry.name, status.identity);
        self.cursor
            .open(&folder)
            .is_ok()
            .then_some((folder, status))
    }

    fn is_own(&mut self, name: &[u8], status: &Status) -> bool {
        let (own, parent) = (&self.context.own, self.innermost().folder.clone());
        self.cursor
            .open(&parent)
            .is_ok_and(|parent| own.judge(parent, name, status) != Ownership::Other)
    }

    pub fn enter(
        &mut self,
        entry: Entry,
        path: &[u8],
        selected: Selected,
        purpose: Purpose,
    ) -> Result<()> {
        if self.is_remote_and_unwanted(&entry, path) {
            let folder = self.innermost().folder.child(&entry.name);
            let level = Level::absent(entry, folder, selected, purpose);
            self.levels.push(Level {
                state: State::Blocked,
                ..level
            });
            return Ok(());
        }
        let existing = self.existing(&entry);
        let child = || self.innermost().folder.child(&entry.name);
        let folder = existing
            .as_ref()
            .map_or_else(child, |(folder, _)| folder.clone());
        let mut level = Level::absent(entry, folder, selected, purpose);
        // After the look, so that it cannot have met a bare mount point unnoticed.
        self.context.disks.require_mounted(&level.folder)?;
        level.lacks_its_disk =
            self.lacks_its_disk(&level, existing.as_ref().map(|(_, status)| status));
        match existing {
            _ if level.lacks_its_disk => {}
            Some((_, status)) if self.is_own(&level.entry.name, &status) => {
                let error = Error::new(ErrorKind::Refused, "the repository or its cache is there");
                self.context.fail(&level.folder, b"", error);
                level.state = State::Blocked;
            }
            Some((_, status)) => {
                if let Err(cause) = self.adopt(&mut level, path, &status) {
                    self.context
                        .fail(&level.folder, b"", Error::io("cannot open it", cause));
                    level.state = State::Blocked;
                }
            }
            None => {}
        }
        self.levels.push(level);
        Ok(())
    }

    /// Whether a folder is a mount that the snapshot did not enter, and that may hang at the first
    /// call if its server is gone. There is nothing to restore or delete in it, so it is not
    /// touched.
    fn is_remote_and_unwanted(&self, entry: &Entry, path: &[u8]) -> bool {
        let context = self.context;
        let kept_to_one = context
            .snapshot
            .exclusions
            .as_ref()
            .is_some_and(|recorded| recorded.one_file_system);
        let was_not_entered = kept_to_one && entry.is_partial && entry.listing().size() == 0;
        let mount = || context.disks.mount_at(context.below_origin(path));
        was_not_entered && mount().is_some_and(|mount| !mount.is_local())
    }

    /// Whether a restore in place finds a bare mount point, or none, where the snapshot found a
    /// disk. What it wrote there would fill the wrong disk, and be hidden once the right one is
    /// back.
    fn lacks_its_disk(&self, level: &Level, status: Option<&Status>) -> bool {
        let in_place = matches!(self.context.options.target, RestoreTarget::InPlace);
        if !in_place || !level.entry.is_mount || level.entry.contents.files == 0 {
            return false;
        }
        let Some(status) = status else { return true };
        let is_mounted = status.is_mount_point
            || self.innermost().device != Some(status.identity.device)
            || self.context.disks.has_mount_on(&level.folder);
        !is_mounted && holds_no_file(&level.folder, &[]).unwrap_or(false)
    }

    /// Prepares to work in a folder that is there already.
    fn adopt(&mut self, level: &mut Level, path: &[u8], status: &Status) -> io::Result<()> {
        let context = self.context;
        let is_implied = self.implied.includes(&level.entry, path);
        let parent = self.levels.last().expect("the target is never left");
        let is_other_file_system = parent.device != Some(status.identity.device);
        level.is_mount_point = status.is_mount_point || is_other_file_system;
        let mut status = *status;
        if level.is_mount_point {
            // An automounter mounts it only now.
            status = Status::of(self.cursor.open(&level.folder)?)?;
            if !level.folder.is_link() {
                level.folder = parent
                    .folder
                    .mounted_child(&level.entry.name, status.identity);
            }
            context.disks.enter(&level.folder);
        }
        let handle = self.cursor.open(&level.folder)?;
        level.state = State::Existing;
        level.device = Some(status.identity.device);
        level.is_updated = target::is_unfinished(&status)
            || (level.selected == Selected::Yes && level.purpose == Purpose::Goal && !is_implied);
        if !context.options.dry_run {
            level.closed_mode = existing::open_up(handle, &status);
            level.kept_time = is_implied.then_some(status.modified);
        }
        level.strays = target::strays_in(handle);
        // A snapshot knows of a source only by its status that it is a mount, so the table is not
        // asked.
        let is_source = || {
            context
                .snapshot
                .paths
                .iter()
                .any(|source| source.as_os_str().as_bytes() == path)
        };
        let is_mounted_on =
            status.is_mount_point || (context.disks.has_mount_on(&level.folder) && !is_source());
        let meeting = Meeting {
            entry: &level.entry,
            path,
            handle: Some(handle),
            is_other_file_system,
            is_mounted_on,
        };
        level.shelter = context.shelter_of(&parent.shelter, &meeting);
        Ok(())
    }

    /// Reports that a part of the innermost folder's listing is lost.
    pub fn note_loss(&mut self, error: Error) {
        let level = self.levels.last_mut().expect("the target is never left");
        level.entry.is_partial = true;
        self.context
            .fail(&level.folder, b"", error.context("cannot list all of it"));
    }

    /// Makes the folders that are still absent on the way here, and says whether the innermost is
    /// there now.
    pub fn make(&mut self) -> Result<bool> {
        let context = self.context;
        let first = self
            .levels
            .iter()
            .rposition(|level| level.state != State::Absent)
            .map_or(0, |index| index + 1);
        for index in first..self.levels.len() {
            self.levels[index].state = match index.checked_sub(1) {
                None => {
                    self.make_target()?;
                    State::New
                }
                Some(parent) if self.levels[parent].is_blocked() => State::Blocked,
                Some(parent) => match self.make_in(parent) {
                    Ok(()) => State::New,
                    Err(error) => {
                        context.fail(&self.levels[index].folder, b"", error);
                        State::Blocked
                    }
                },
            };
        }
        Ok(!self.innermost().is_blocked())
    }

    fn make_target(&mut self) -> Result<()> {
        if !self.context.options.dry_run {
            self.context.disks.create_top()?;
            let top = &mut self.levels[0];
            top.strays = self
                .cursor
                .open(&top.folder)
                .map_or(Strays::None, target::strays_in);
        }
        Ok(())
    }

    fn make_in(&mut self, parent: usize) -> Result<()> {
        if self.levels[parent + 1].lacks_its_disk {
            let message = "the disk that the snapshot found here is not mounted";
            return Err(
                Error::new(ErrorKind::Unavailable, message).with_remedy(Remedy::MountOrNameTarget)
            );
        }

        let options = self.context.options;
        let name = self.levels[parent + 1].entry.name.clone();
        let is_occupied = self.look_in(parent, &name)?.is_some();
        if is_occupied && !options.overwrite {
            return Err(in_the_way());
        }
        let parent = &self.levels[parent];
        if is_occupied {
            if !options.dry_run {
                let handle = self
                    .cursor
                    .open(&parent.folder)
                    .doing(|| "cannot open its folder")?;
                names::remove(handle, &name).doing(|| "cannot remove what has its name")?;
            }
            self.context.tell(&parent.folder, &name, "replaced");
        }
        if options.dry_run {
            return Ok(());
        }
        let handle = self
            .cursor
            .open(&parent.folder)
            .doing(|| "cannot open its folder")?;
        target::create_folder(handle, &name, parent.strays).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => name_is_taken(),
            _ => Error::io("cannot create it", cause),
        })
    }

    /// Leaves the innermost folder, unless it is the target, and says what remains to be done about
    /// it.
    pub fn leave(&mut self) -> Option<Closing> {
        let is_below_target = self.levels.len() > 1;
        Some(
            self.levels
                .pop_if(|_| is_below_target)?
                .closing(self.context),
        )
    }

    /// What remains to be done about the target, which never gets the metadata of what it stands
    /// for.
    pub fn target_closing(&self) -> Closing {
        Closing {
            gets_metadata: false,
            ..self.levels[0].closing(self.context)
        }
    }
}
