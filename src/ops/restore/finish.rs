//! What has to wait until files are written: their further names, deletions, and the metadata of folders.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{AtFlags, OFlags};

use super::Context;
use super::file::{Destination, Occupant, discard};
use crate::error::{Doing, Error, Result};
use crate::live::apply::{Shortfall, chmod_unfollowed};
use crate::live::folder::{Cursor, Folder, Names, open_quietly};
use crate::live::target;
use crate::live::xattrs::Subject;
use crate::tree::listing::Entries;
use crate::tree::patterns::Selected;
use crate::{Entry, EntryKind};

/// The first name that was restored of a file with several.
#[derive(Clone)]
pub(super) struct FirstName {
    pub folder: Arc<Folder>,
    pub name: Vec<u8>,
    pub is_whole: Arc<AtomicBool>,
}

pub(super) enum Deferred {
    Link {
        first: FirstName,
        entry: Entry,
        destination: Destination,
    },
    /// Deletes what the folder's listing does not have.
    Delete {
        folder: Arc<Folder>,
        entry: Entry,
        selected: Selected,
    },
    Metadata {
        folder: Arc<Folder>,
        entry: Entry,
        is_new: bool,
    },
    /// Closes a folder again that was only opened up to pass through it.
    Mode {
        parent: Arc<Folder>,
        name: Vec<u8>,
        mode: u32,
    },
}

#[derive(Default)]
pub(super) struct Finisher {
    cursor: Cursor,
    other: Cursor,
    /// Folders that will not let their owner in. A later name may still have to link to a file in one.
    closing: Vec<Deferred>,
}

impl Finisher {
    pub fn take(&mut self, context: &Context, deferred: Deferred) {
        match &deferred {
            Deferred::Metadata { entry: Entry { mode, .. }, .. } | Deferred::Mode { mode, .. }
                if mode & 0o100 == 0 =>
            {
                self.closing.push(deferred)
            }
            _ => self.run(context, deferred),
        }
    }

    pub fn end(mut self, context: &Context) {
        std::mem::take(&mut self.closing).into_iter().for_each(|deferred| self.run(context, deferred));
    }

    fn run(&mut self, context: &Context, deferred: Deferred) {
        let (folder, name, outcome) = match &deferred {
            Deferred::Link { first, entry, destination } => {
                (&destination.folder, &entry.name[..], self.link(context, first, entry, destination))
            }
            Deferred::Delete { folder, entry, selected } => {
                (folder, &b""[..], self.delete_extras(context, folder, entry, *selected))
            }
            Deferred::Metadata { folder, entry, is_new } => {
                let opened =
                    self.cursor.open(folder).and_then(|folder| open_quietly(folder, b".", OFlags::DIRECTORY));
                let applied =
                    opened.map(|opened| context.applier.apply(Subject::Open(opened.as_fd()), entry, !is_new));
                (folder, &b""[..], applied.doing(|| "cannot set its mode and time"))
            }
            Deferred::Mode { parent, name, mode } => {
                let set =
                    self.cursor.open(parent).and_then(|parent| Ok(chmod_unfollowed(parent, name, *mode)?));
                (parent, &name[..], set.doing(|| "cannot set its mode back"))
            }
        };
        if let Err(error) = outcome {
            context.fail(folder, name, error);
        }
    }

    fn link(
        &mut self,
        context: &Context,
        first: &FirstName,
        entry: &Entry,
        destination: &Destination,
    ) -> Result<()> {
        if !first.is_whole.load(Ordering::Acquire) {
            return Err(Error::new(
                crate::ErrorKind::Other,
                "it is another name of a file that was not restored",
            ));
        }
        let temporary = target::temporary_name(&entry.name);
        let mut make = || {
            let (from, to) = (self.other.open(&first.folder)?, self.cursor.open(&destination.folder)?);
            if target::make_anew(to, &temporary, || {
                rustix::fs::linkat(from, &first.name, to, &temporary, AtFlags::empty())
            })
            .is_ok()
            {
                return Ok(());
            }
            // The file system has no hard links, or the two folders are on different ones.
            context.applier.note(Shortfall::HardLink);
            if entry.kind != EntryKind::File {
                target::create_special(to, &temporary, &entry.kind)?;
                context.applier.apply(Subject::Named(to, &temporary), entry, destination.inherits_acl);
                return Ok(());
            }
            let mut copy = File::from(target::create_file(to, &temporary)?);
            let copied = open_quietly(from, &first.name, OFlags::empty())
                .and_then(|source| io::copy(&mut File::from(source), &mut copy));
            context.applier.apply(Subject::Open(copy.as_fd()), entry, destination.inherits_acl);
            copied.and_then(|_| copy.sync_all()).inspect_err(|_| discard(to, &entry.name))
        };
        make().doing(|| "cannot create it")?;
        destination.publish(context, &mut self.cursor, &entry.name)?;
        // Renaming one name of a file onto another does nothing.
        self.cursor.open(&destination.folder).into_iter().for_each(|folder| discard(folder, &entry.name));
        context.note_restored(&destination.folder, entry, destination.occupant != Occupant::None);
        context.observer.advance(0, entry.size());
        Ok(())
    }

    fn delete_extras(
        &mut self,
        context: &Context,
        folder: &Arc<Folder>,
        entry: &Entry,
        selected: Selected,
    ) -> Result<()> {
        let names = self.cursor.open(folder).and_then(Names::list).doing(|| "cannot list it")?;
        let mut listed = Entries::new(context.store, &entry.stream);
        let mut next = listed.next().transpose()?;
        for name in names.iter() {
            while next.as_ref().is_some_and(|entry| &entry.name[..] < name) {
                next = listed.next().transpose()?;
            }
            if next.as_ref().is_some_and(|entry| entry.name == name) || context.check().is_err() {
                continue;
            }
            // What is there may be the only good copy of what could not be restored.
            if context.damaged.load(Ordering::Relaxed) > 0 {
                return Err(Error::new(
                    crate::ErrorKind::Refused,
                    "nothing in it was deleted, because the snapshot is damaged",
                ));
            }
            if let Err(cause) = context.remove(&mut self.cursor, folder, name, selected) {
                context.fail(folder, name, Error::io("cannot delete it", cause));
            }
        }
        Ok(())
    }
}
