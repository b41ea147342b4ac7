//! Walks the snapshot beside the target, and decides what becomes of each entry.

use std::sync::atomic::Ordering;

use crossbeam_channel::Sender;

use super::compare::Comparer;
use super::context::Context;
use super::destination::{Casualty, Destination, Occupant};
use super::file::OpenFile;
use super::finish::Deferred;
use super::folders::{Folders, Purpose};
use super::left_alone::Shelter;
use super::links::Links;
use super::publish::publish;
use super::schedule::Schedule;
use super::worker::Job;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::target;
use crate::remedy::Remedy;
use crate::sys::metadata::Subject;
use crate::tree::patterns::Selected;
use crate::tree::walk::{Visit, push_name};
use crate::tree::{Entry, Walk, listing};

pub(super) struct Planner<'a> {
    context: &'a Context<'a>,
    folders: Folders<'a>,
    comparer: Comparer<'a>,
    links: Links,
    schedule: Schedule<'a>,
    has_selected: bool,
}

impl<'a> Planner<'a> {
    /// Restores what `start` holds into the target; if there are `names`, only the entry that they
    /// lead to. Gives what is left undone if the restore is aborted.
    pub fn run(
        context: &'a Context<'a>,
        workers: Sender<Job>,
        start: &Entry,
        shelter: &Shelter,
        names: &[&[u8]],
    ) -> Vec<Deferred> {
        let mut planner = Self {
            context,
            folders: Folders::new(context, start, shelter),
            comparer: Comparer::new(context),
            links: Links::default(),
            schedule: Schedule::new(context, workers),
            has_selected: false,
        };
        if let Err(error) = planner.restore(start, names) {
            context.abort(error);
            planner.leave_all();
        }
        planner.schedule.into_undone()
    }

    fn restore(&mut self, start: &Entry, names: &[&[u8]]) -> Result<()> {
        let context = self.context;
        let (mut path, mut below) = (context.origin.clone(), Some(start.clone()));
        for (index, name) in names.iter().enumerate() {
            let Some(folder) = below.take() else { break };
            let Some(entry) = listing::find(context.store, folder.listing(), name)? else {
                break;
            };
            push_name(&mut path, name);
            let purpose = if index + 1 < names.len() {
                Purpose::Passage
            } else {
                Purpose::Goal
            };
            let is_entered = self.take(entry.clone(), &path, purpose)?;
            below = is_entered.then_some(entry);
        }
        if let Some(folder) = below {
            self.walk(&folder, &path)?;
        }
        self.leave_all();
        let is_selective =
            !(context.options.include.is_empty() && context.options.exclude.is_empty());
        if !self.has_selected && is_selective {
            return match context.report.lock().failed {
                0 => Err(Error::new(
                    ErrorKind::NotFound,
                    "nothing in the snapshot matches the selection",
                )
                .with_remedy(Remedy::CheckPatterns)),
                // It may lie in the part that failed.
                _ => Ok(()),
            };
        }
        self.folders.make()?;
        self.schedule.finish()
    }

    fn walk(&mut self, folder: &Entry, path: &[u8]) -> Result<()> {
        let mut walk = Walk::new(self.context.store, folder, path);
        while let Some(visit) = walk.visit() {
            match visit {
                Visit::Entry(entry) => {
                    if self.take(entry, walk.path(), Purpose::Goal)? {
                        walk.enter(&self.folders.innermost().entry);
                    }
                }
                Visit::Leave => _ = self.leave(),
                Visit::Failed(error) if error.is_loss() => self.folders.note_loss(error),
                Visit::Failed(error) => return Err(error),
            }
            self.schedule.grow()?;
        }
        Ok(())
    }

    fn leave_all(&mut self) {
        while self.leave() {}
        self.schedule
            .defer(Deferred::Close(self.folders.target_closing()));
    }

    /// Says whether there was a folder to leave.
    fn leave(&mut self) -> bool {
        let Some(closing) = self.folders.leave() else {
            return false;
        };
        self.schedule.defer(Deferred::Close(closing));
        true
    }

    /// Deals with one entry, and says whether it is a folder that has been entered.
    fn take(&mut self, entry: Entry, path: &[u8], purpose: Purpose) -> Result<bool> {
        let context = self.context;
        let parent = self.folders.innermost();
        let is_folder = entry.is_folder();
        context.check()?;
        let selected = context.selection.decide(path, is_folder, parent.selected);
        if selected == Selected::No || parent.is_blocked() {
            return Ok(false);
        }
        let is_wanted = selected == Selected::Yes && purpose == Purpose::Goal;
        self.has_selected |= is_wanted;
        if is_folder {
            self.folders.enter(entry, path, selected, purpose)?;
            if is_wanted {
                self.folders.make()?;
            }
        } else if self.folders.make()? {
            let name = entry.name.clone();
            match self.restore_entry(entry) {
                Err(error) if context.check().is_ok() => {
                    context.fail(&self.folders.innermost().folder, &name, error)
                }
                other => other?,
            }
        }
        Ok(is_folder)
    }

    fn destination(&self, entry: &Entry, occupant: Occupant) -> Destination {
        let level = self.folders.innermost();
        Destination {
            folder: level.folder.clone(),
            temporary: target::temporary_name(self.context.snapshot.id, &entry.name),
            occupant,
            strays: level.strays,
            standing: level.standing_of_occupant(),
        }
    }

    fn restore_entry(&mut self, entry: Entry) -> Result<()> {
        let context = self.context;
        let first = self.links.first_name(&entry);
        let occupant = match self
            .comparer
            .compare(&mut self.folders, &entry, first.as_ref())
        {
            Ok(occupant) => occupant,
            Err(error) => {
                context.check()?;
                // Whatever is there has no leave to be replaced.
                let destination = self.destination(&entry, Occupant::None);
                context.give_up(Casualty {
                    entry,
                    destination,
                    is_published: None,
                    error,
                });
                return Ok(());
            }
        };
        let level = self.folders.innermost();
        let is_published = match first {
            Some(_) => None,
            None => self.links.begin(&level.folder, &entry),
        };
        let Some(occupant) = occupant else {
            // What is there stays, so other names can link to it at once.
            if let Some(is_published) = is_published {
                is_published.store(true, Ordering::Release);
            }
            context.report.lock().unchanged += 1;
            context.observer.advance(1, entry.size());
            return Ok(());
        };
        let destination = self.destination(&entry, occupant);
        if context.options.dry_run {
            self.pretend(&entry, &destination);
        } else if let Some(first) = first {
            self.schedule.defer(Deferred::Link {
                first,
                entry,
                destination,
            });
        } else if entry.is_file() {
            let file = OpenFile::new(entry, destination, is_published);
            if let Err(error) = self.schedule.add_file(&file, &mut self.folders.cursor) {
                context.abort(error.clone());
                return Err(error);
            }
        } else {
            self.restore_special(&entry, &destination)?;
            if let Some(is_published) = is_published {
                is_published.store(true, Ordering::Release);
            }
            context.note_restored(&destination.folder, &entry, occupant);
        }
        Ok(())
    }

    /// Reports what restoring an entry would do. In a dry run, a removal only reports too.
    fn pretend(&mut self, entry: &Entry, destination: &Destination) {
        let Destination {
            folder,
            occupant,
            standing,
            ..
        } = destination;
        if *occupant == Occupant::Folder {
            self.context.remove(
                &mut self.folders.cursor,
                folder,
                [&entry.name[..]],
                standing,
            );
        }
        self.context.note_restored(folder, entry, *occupant);
    }

    /// Restores a symlink, FIFO or device.
    fn restore_special(&mut self, entry: &Entry, destination: &Destination) -> Result<()> {
        let cursor = &mut self.folders.cursor;
        let folder = cursor
            .open(&destination.folder)
            .doing(|| "cannot open its folder")?;
        target::create_special(folder, &destination.temporary, &entry.kind)
            .doing(|| "cannot create it")?;
        let subject = Subject::Named(folder, &destination.temporary);
        self.context
            .apply(subject, &destination.folder, entry, destination.strays);
        publish(self.context, cursor, destination, &entry.name)
    }
}
