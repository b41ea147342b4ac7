//! Walks the snapshot beside the target: makes the folders, decides about each entry, and sorts the chunks that
//! are needed by the block that they come from.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crossbeam_channel::{Receiver, Sender};
use rustix::fs::{AtFlags, FileType};

use super::file::{Destination, Job, Occupant, OpenFile, Piece, main_place};
use super::finish::{Deferred, Finisher, FirstName};
use super::{Context, RestoreTarget};
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::live::folder::{Cursor, Folder};
use crate::live::status::Status;
use crate::live::xattrs::Subject;
use crate::live::{describe, target};
use crate::store::PackId;
use crate::text::escape;
use crate::tree::listing;
use crate::tree::patterns::Selected;
use crate::tree::stream::{Role, Stream};
use crate::tree::walk::{Visit, push_name};
use crate::{Entry, EntryKind, FileTime, Walk};

/// The first window is small, so that the workers start soon. Later ones grow to the limit.
const FIRST_WINDOW: usize = 512;
const MAX_WINDOW: usize = 32 << 10;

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

struct Level {
    entry: Entry,
    folder: Arc<Folder>,
    state: State,
    selected: Selected,
    /// It is only on the way to what was asked for.
    is_passage: bool,
    inherits_acl: bool,
    /// The mode that it had, if it was opened up.
    closed_mode: Option<u32>,
}

#[derive(Default)]
struct Window {
    jobs: Vec<Vec<Piece>>,
    by_block: HashMap<Option<(PackId, u32)>, usize>,
    deferred: Vec<Deferred>,
    size: usize,
}

/// What the names of one file have in common. The content is part of it, as the file may have changed in between.
type LinkKey = (u64, u64, FileTime, EntryKind, Stream);

pub(super) struct Planner<'a> {
    context: &'a Context<'a>,
    cursor: Cursor,
    levels: Vec<Level>,
    workers: Sender<Job>,
    window: Window,
    window_size: usize,
    /// The window being written: a channel that closes when it is, and what is to follow it.
    under_way: Option<(Receiver<()>, Vec<Deferred>)>,
    finisher: Finisher,
    /// Each with how many of its names are yet to come.
    links: HashMap<LinkKey, (FirstName, u32)>,
    has_selected: bool,
    buffer: Vec<u8>,
}

impl<'a> Planner<'a> {
    pub fn new(context: &'a Context<'a>, workers: Sender<Job>) -> Self {
        Self {
            context,
            cursor: Cursor::default(),
            levels: Vec::new(),
            workers,
            window: Window::default(),
            window_size: FIRST_WINDOW,
            under_way: None,
            finisher: Finisher::default(),
            links: HashMap::new(),
            has_selected: false,
            buffer: Vec::new(),
        }
    }

    /// Restores what `start` holds into the target; if there are `names`, only the entry that they lead to.
    pub fn run(mut self, start: &Entry, names: &[&[u8]]) -> Result<()> {
        let context = self.context;
        let folder = Folder::at(&context.target);
        let existing = self.cursor.open(&folder).ok().map(target::has_default_acl);
        self.levels.push(Level {
            entry: start.clone(),
            folder,
            state: if existing.is_some() { State::Existing } else { State::Absent },
            selected: context.selection.top(),
            is_passage: true,
            inherits_acl: existing.unwrap_or(false),
            closed_mode: None,
        });
        let (mut path, mut below) = (context.origin.clone(), Some(start.clone()));
        for (index, name) in names.iter().enumerate() {
            let Some(folder) = below.take() else { break };
            let Some(entry) = listing::find(context.store, folder.listing(), name)? else { break };
            push_name(&mut path, name);
            below = self.take(entry.clone(), &path, index + 1 < names.len())?.then_some(entry);
        }
        if let Some(folder) = below {
            self.walk(&folder, &path)?;
        }
        while self.levels.len() > 1 {
            self.leave();
        }
        let is_selective = !(context.options.include.is_empty() && context.options.exclude.is_empty());
        if !self.has_selected && is_selective && context.report.lock().failed == 0 {
            return Err(Error::new(ErrorKind::NotFound, "nothing in the snapshot matches the selection")
                .with_hint("patterns have gitignore syntax; `backup ls -R` lists the paths"));
        }
        self.make_folders()?;
        // Once to send the last window off, and once to wait for it.
        self.dispatch().and_then(|()| self.dispatch())?;
        self.finisher.end(context);
        Ok(())
    }

    fn walk(&mut self, folder: &Entry, path: &[u8]) -> Result<()> {
        let mut walk = Walk::new(self.context.store, folder, path);
        while let Some(visit) = walk.visit() {
            match visit {
                Visit::Entry(entry) => {
                    if self.take(entry, walk.path(), false)? {
                        walk.enter(&self.level().entry);
                    }
                }
                Visit::Leave => self.leave(),
                Visit::Failed(error) if error.is_loss() => {
                    self.context.fail(&self.level().folder, b"", error.context("cannot list all of it"));
                    self.levels.last_mut().into_iter().for_each(|level| level.entry.is_partial = true);
                }
                Visit::Failed(error) => return Err(error),
            }
            self.grow_window()?;
        }
        Ok(())
    }

    fn level(&self) -> &Level {
        self.levels.last().expect("the target is never left")
    }

    /// Deals with one entry, and says whether it is a folder that has been entered.
    fn take(&mut self, entry: Entry, path: &[u8], is_passage: bool) -> Result<bool> {
        self.context.check()?;
        let (parent, state) = (self.level().folder.clone(), self.level().state);
        let selected = self.context.selection.decide(path, entry.is_folder(), self.level().selected);
        if selected == Selected::No || state == State::Blocked {
            return Ok(false);
        }
        let is_wanted = selected == Selected::Yes && !is_passage;
        self.has_selected |= is_wanted;
        let is_folder = entry.is_folder();
        if is_folder {
            self.enter(entry, selected, is_passage);
            if is_wanted {
                self.make_folders()?;
            }
        } else if self.make_folders()? {
            let name = entry.name.clone();
            match self.restore_entry(entry) {
                Err(error) if self.context.check().is_ok() => self.context.fail(&parent, &name, error),
                other => other?,
            }
        }
        Ok(is_folder)
    }

    /// What has this name in the innermost folder.
    fn look(&mut self, name: &[u8]) -> io::Result<Option<(BorrowedFd<'_>, Status)>> {
        let level = self.levels.last().filter(|level| level.state == State::Existing);
        let Some(folder) = level.map(|level| self.cursor.open(&level.folder)).transpose()? else {
            return Ok(None);
        };
        match Status::at(folder, name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            status => Ok(Some((folder, status?))),
        }
    }

    /// Opens a level for a folder, which is made only once something selected needs it.
    fn enter(&mut self, entry: Entry, selected: Selected, is_passage: bool) {
        let options = self.context.options;
        // Only a link that the snapshot itself went through is followed, and only back to where it was.
        let may_follow = entry.was_followed && matches!(options.target, RestoreTarget::InPlace);
        let (mut follows, mut closed_mode) = (false, None);
        let existing = self.look(&entry.name).ok().flatten().and_then(|(parent, status)| {
            follows = may_follow && status.kind == FileType::Symlink;
            let status = if follows { Status::beyond(parent, &entry.name).ok()? } else { status };
            closed_mode =
                (status.is_folder() && !options.dry_run && target::open_up(parent, &entry.name, &status))
                    .then_some(status.mode);
            status.is_folder().then_some(status.identity)
        });
        let folder = self.level().folder.child(&entry.name, follows && existing.is_some());
        let state = match existing {
            Some(identity) if self.context.protected.contains(&identity) => {
                self.context.fail(
                    &folder,
                    b"",
                    Error::new(ErrorKind::Refused, "the repository or its cache is there"),
                );
                State::Blocked
            }
            Some(_) => State::Existing,
            None => State::Absent,
        };
        let inherits_acl =
            state == State::Existing && self.cursor.open(&folder).is_ok_and(target::has_default_acl);
        self.levels.push(Level { entry, folder, state, selected, is_passage, inherits_acl, closed_mode });
    }

    /// Makes the folders that are still absent on the way here, and says whether the innermost is there now.
    fn make_folders(&mut self) -> Result<bool> {
        let context = self.context;
        let first =
            self.levels.iter().rposition(|level| level.state != State::Absent).map_or(0, |index| index + 1);
        for index in first..self.levels.len() {
            let made = match index.checked_sub(1) {
                None if context.options.dry_run => State::New,
                None => {
                    std::fs::create_dir_all(OsStr::from_bytes(&context.target))
                        .doing(|| format!("cannot create {}", escape(&context.target)))?;
                    self.levels[0].inherits_acl =
                        self.cursor.open(&self.levels[0].folder).is_ok_and(target::has_default_acl);
                    State::New
                }
                Some(parent) if self.levels[parent].state == State::Blocked => State::Blocked,
                Some(parent) => self.make_folder(parent).map(|()| State::New).unwrap_or_else(|error| {
                    context.fail(&self.levels[index].folder, b"", error);
                    State::Blocked
                }),
            };
            self.levels[index].state = made;
        }
        Ok(self.level().state != State::Blocked)
    }

    fn make_folder(&mut self, parent: usize) -> Result<()> {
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
            self.context.tell(&parent.folder, name, "replaced");
            if !options.dry_run {
                rustix::fs::unlinkat(handle, name, AtFlags::empty())
                    .doing(|| "cannot remove what has its name")?;
            }
        }
        if options.dry_run {
            Ok(())
        } else {
            target::create_folder(handle, name, parent.inherits_acl).doing(|| "cannot create it")
        }
    }

    fn leave(&mut self) {
        let Some(Level { entry, folder, state, selected, is_passage, closed_mode, .. }) = self.levels.pop()
        else {
            return;
        };
        let options = self.context.options;
        if options.delete && state == State::Existing && !entry.is_partial && !is_passage {
            self.window.deferred.push(Deferred::Delete {
                folder: folder.clone(),
                entry: entry.clone(),
                selected,
            });
        }
        if state == State::New
            || (state == State::Existing && selected == Selected::Yes && !is_passage && !entry.is_partial)
        {
            self.context.report.lock().folders += 1;
            self.window.deferred.extend((!options.dry_run).then_some(Deferred::Metadata {
                folder,
                entry,
                is_new: state == State::New,
            }));
        } else if let Some(mode) = closed_mode {
            self.window.deferred.push(Deferred::Mode {
                parent: self.level().folder.clone(),
                name: entry.name,
                mode,
            });
        }
    }

    /// Whether the file in the target has the entry's content. Only the target is read for that.
    fn has_content(&mut self, file: &File, entry: &Entry) -> Result<bool> {
        let store = self.context.store;
        for span in entry.stream.spans_from(store, Role::File, 0) {
            self.context.check()?;
            let (offset, span) = span?;
            let is_same = match span.chunk {
                Some(id) => {
                    self.buffer.resize(span.length as usize, 0);
                    file.read_exact_at(&mut self.buffer, offset).is_ok()
                        && store.vault.keys.chunk_id(&self.buffer) == id
                }
                None => target::is_zero(file, offset..offset + span.length, &mut self.buffer),
            };
            if !is_same {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Compares an entry with what is in its place. Gives what is to be replaced, or `None` if it can stay.
    fn compare(&mut self, entry: &Entry, first: Option<&FirstName>) -> Result<Option<Occupant>> {
        let (context, options) = (self.context, self.context.options);
        let linked_to =
            first.and_then(|first| Status::at(self.cursor.open(&first.folder).ok()?, &first.name).ok());
        let Some((folder, status)) = self.look(&entry.name).doing(|| "cannot look at what has its name")?
        else {
            return Ok(Some(Occupant::None));
        };
        let mut is_same =
            describe::kind(folder, &entry.name, &status).is_ok_and(|kind| kind.as_ref() == Some(&entry.kind));
        let file = (is_same && entry.is_file() && status.size == entry.size())
            .then(|| target::open_own(folder, &entry.name, &status, options.dry_run));
        let file = file.and_then(Result::ok).map(File::from);
        if entry.is_file() {
            is_same = file.as_ref().map_or(Ok(false), |file| self.has_content(file, entry))?;
        }
        if !is_same {
            let occupant = if status.is_folder() { Occupant::Folder } else { Occupant::Other };
            return if options.overwrite { Ok(Some(occupant)) } else { Err(in_the_way()) };
        }
        let level = self.levels.last().expect("the target is never left");
        let folder = self.cursor.open(&level.folder).doing(|| "cannot open its folder")?;
        let subject =
            file.as_ref().map_or(Subject::Named(folder, &entry.name), |file| Subject::Open(file.as_fd()));
        let is_applied = context.applier.is_applied(subject, &status, entry);
        // Its other names may lie outside the target, so it is replaced rather than changed.
        let is_shared = status.names > 1 && (!is_applied || (entry.link.is_none() && options.overwrite));
        let is_unlinked = first.is_some_and(|first| {
            !first.is_whole.load(std::sync::atomic::Ordering::Acquire)
                || linked_to.is_none_or(|first| first.identity != status.identity)
        });
        if is_shared || is_unlinked {
            return Ok(Some(Occupant::Other));
        }
        if !is_applied && !options.dry_run {
            context.applier.apply(subject, entry, true);
        }
        context.tell(&level.folder, &entry.name, if is_applied { "unchanged" } else { "updated" });
        Ok(None)
    }

    /// The name that this entry is another of, if that has come by.
    fn first_name(&mut self, key: &LinkKey) -> Option<FirstName> {
        let (first, to_come) = self.links.get_mut(key)?;
        *to_come = to_come.saturating_sub(1);
        if *to_come == 0 { self.links.remove(key).map(|(first, _)| first) } else { Some(first.clone()) }
    }

    fn restore_entry(&mut self, entry: Entry) -> Result<()> {
        let context = self.context;
        let key = entry
            .link
            .map(|link| (link.device, entry.inode, entry.modified, entry.kind.clone(), entry.stream.clone()));
        let first = key.as_ref().and_then(|key| self.first_name(key));
        let occupant = self.compare(&entry, first.as_ref())?;
        let (folder, inherits_acl) = (self.level().folder.clone(), self.level().inherits_acl);
        let is_whole = key.zip(entry.link).filter(|_| first.is_none()).map(|(key, link)| {
            let is_whole = Arc::new(AtomicBool::new(occupant.is_none()));
            let first =
                FirstName { folder: folder.clone(), name: entry.name.clone(), is_whole: is_whole.clone() };
            self.links.insert(key, (first, link.names.saturating_sub(1)));
            is_whole
        });
        let Some(occupant) = occupant else {
            context.report.lock().unchanged += 1;
            context.observer.advance(1, entry.size());
            return Ok(());
        };
        let destination = Destination { folder, occupant, inherits_acl };
        if context.options.dry_run {
            if occupant == Occupant::Folder {
                context
                    .remove(&mut self.cursor, &destination.folder, &entry.name, Selected::Yes)
                    .doing(|| "cannot list what has its name")?;
            }
            context.note_restored(&destination.folder, &entry, occupant != Occupant::None);
        } else if let Some(first) = first {
            self.window.deferred.push(Deferred::Link { first, entry, destination });
        } else if entry.is_file() {
            self.plan_file(&OpenFile::new(entry, destination, is_whole))
                .inspect_err(|error| context.abort(error.clone()))?;
        } else {
            let (handle, temporary) = (
                self.cursor.open(&destination.folder).doing(|| "cannot open its folder")?,
                target::temporary_name(&entry.name),
            );
            target::create_special(handle, &temporary, &entry.kind).doing(|| "cannot create it")?;
            context.applier.apply(Subject::Named(handle, &temporary), &entry, inherits_acl);
            destination.publish(context, &mut self.cursor, &entry.name)?;
            is_whole.inspect(|is_whole| is_whole.store(true, std::sync::atomic::Ordering::Release));
            context.note_restored(&destination.folder, &entry, occupant != Occupant::None);
        }
        Ok(())
    }

    fn plan_file(&mut self, file: &Arc<OpenFile>) -> Result<()> {
        let context = self.context;
        for span in file.entry.stream.spans_from(context.store, Role::File, 0) {
            let (offset, span) = match span {
                Err(error) if error.is_loss() => {
                    file.note_failure(error);
                    break;
                }
                span => span?,
            };
            let Some(id) = span.chunk else {
                file.note_hole();
                context.observer.advance(0, span.length);
                continue;
            };
            // Not before its first piece is in, so that a small file lies in one window and is opened once.
            if offset > 0 {
                self.grow_window()?;
            }
            let route = context.store.route(id)?;
            let block = route.as_ref().map(main_place).map(|place| (place.pack.id, place.slot.block.offset));
            let Window { jobs, by_block, .. } = &mut self.window;
            let job = *by_block.entry(block).or_insert_with(|| {
                jobs.push(Vec::new());
                jobs.len() - 1
            });
            file.expect_piece();
            jobs[job].push(Piece { file: file.clone(), offset, length: span.length, id, route });
        }
        file.release(context, &mut self.cursor, 1, None);
        Ok(())
    }

    fn grow_window(&mut self) -> Result<()> {
        self.window.size += 1;
        // Nothing is deleted before it is known that the selection matches something.
        if self.window.size >= self.window_size && self.has_selected { self.dispatch() } else { Ok(()) }
    }

    /// Sends the window to the workers, then waits for the one before it and finishes that.
    fn dispatch(&mut self) -> Result<()> {
        let window = std::mem::take(&mut self.window);
        self.window_size = (4 * self.window_size).min(MAX_WINDOW);
        let (token, done) = crossbeam_channel::bounded(0);
        for job in window.jobs {
            self.workers.send((job, token.clone())).map_err(|_| Error::interrupted())?;
        }
        drop(token);
        if let Some((done, deferred)) = self.under_way.replace((done, window.deferred)) {
            let _ = done.recv();
            for deferred in deferred {
                self.context.check()?;
                self.finisher.take(self.context, deferred);
            }
        }
        self.context.check()
    }
}

fn in_the_way() -> Error {
    Error::new(ErrorKind::Refused, "something different is there already")
        .with_hint("--overwrite replaces it")
}
