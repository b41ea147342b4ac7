//! What has to wait until files are written: their further names, deletions, and the metadata of
//! folders.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::context::Context;
use super::destination::Destination;
use super::left_alone::Standing;
use super::links::FirstName;
use super::salvaged_name::is_salvaged_name;
use super::spelling::without_respelt;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::apply::Strays;
use crate::fs::existing;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::name_list::Names;
use crate::sys::metadata::Subject;
use crate::sys::metadata::set_mode_by_handle;
use crate::sys::open;
use crate::tree::listing::Entries;
use crate::tree::{Entry, FileTime};

/// A folder that the walk has left.
pub(super) struct Closing {
    pub folder: Arc<Folder>,
    pub entry: Entry,
    /// Where it stands, if what its listing does not have is to be deleted.
    pub deletes: Option<Standing>,
    pub gets_metadata: bool,
    pub strays: Strays,
    /// The mode that it had, if it was opened up.
    pub closed_mode: Option<u32>,
    /// The time that it had, if it is to keep that.
    pub kept_time: Option<FileTime>,
    pub is_mount_point: bool,
}

pub(super) enum Deferred {
    Link {
        first: FirstName,
        entry: Entry,
        destination: Destination,
    },
    Close(Closing),
}

#[derive(Default)]
pub(super) struct Finisher {
    cursors: [Cursor; 2],
    /// Folders that wait for the end, each with the names to delete in it.
    last: VecDeque<(Closing, Names)>,
}

impl Finisher {
    pub fn take(&mut self, context: &Context, deferred: Deferred) {
        match deferred {
            Deferred::Link {
                first,
                entry,
                destination,
            } => {
                if let Err(error) = first.link(context, &mut self.cursors, &entry, &destination) {
                    context.fail(&destination.folder, &entry.name, error);
                }
            }
            Deferred::Close(closing) => self.close_or_keep(context, closing),
        }
    }

    /// Closes a folder now, unless it has to wait for the end.
    fn close_or_keep(&mut self, context: &Context, closing: Closing) {
        let extras = match closing.extras(context, &mut self.cursors[0]) {
            Ok(extras) => extras,
            Err(error) => {
                context.fail(&closing.folder, b"", error);
                Names::default()
            }
        };
        // Nothing is deleted until all is written. And a later name may have to link to a file in
        // a folder that will not let its owner in.
        if extras.is_empty() && !closing.shuts_owner_out() {
            closing.close(context, &mut self.cursors[0]);
        } else {
            self.last.push_back((closing, extras));
        }
    }

    /// Deletes, and closes the folders that waited. All files have been written.
    pub fn end(&mut self, context: &Context) -> Result<()> {
        if self.last.iter().any(|(_, extras)| !extras.is_empty()) {
            // What is deleted may be the old name of a file that has just been written.
            context.sync(&context.disks.top())?;
            if let Some(caveat) = context.left_alone.caveat() {
                context.observer.warn(&caveat);
            }
        }
        // Each stays in the queue until it is closed, so that a stop still puts its mode back.
        while let Some((closing, extras)) = self.last.front() {
            closing.delete(context, &mut self.cursors[0], extras);
            context.check()?;
            closing.close(context, &mut self.cursors[0]);
            self.last.pop_front();
        }
        Ok(())
    }

    pub fn into_undone(self) -> impl Iterator<Item = Deferred> {
        self.last
            .into_iter()
            .map(|(closing, _)| Deferred::Close(closing))
    }
}

/// Closes the folders again that a restore had opened up before it stopped.
pub(super) fn close_up(undone: Vec<Deferred>) {
    let mut cursor = Cursor::default();
    for deferred in undone {
        if let Deferred::Close(closing) = deferred {
            let _ = closing.put_back(&mut cursor);
        }
    }
}

impl Closing {
    fn shuts_owner_out(&self) -> bool {
        const OWNER_ENTERS: u32 = 0o100;
        let final_mode = if self.gets_metadata {
            Some(self.entry.mode)
        } else {
            self.closed_mode
        };
        final_mode.is_some_and(|mode| mode & OWNER_ENTERS == 0)
    }

    /// The names in the folder that its listing does not have, if those are to be deleted.
    fn extras(&self, context: &Context, cursor: &mut Cursor) -> Result<Names> {
        if self.deletes.is_none() {
            return Ok(Names::default());
        }
        let folder = cursor.open(&self.folder).doing(|| "cannot open it")?;
        let names = Names::list(folder).doing(|| "cannot list it")?;
        // Both lists are sorted, so one pass finds what only the disk has and what only the listing
        // has.
        let mut names = names.iter().peekable();
        let mut extras = Vec::new();
        let mut unseen = Names::default();
        for entry in Entries::new(context.store, self.entry.listing()) {
            let listed = entry?.name;
            while let Some(extra) = names.next_if(|name| **name < *listed) {
                extras.push(extra);
            }
            let is_on_disk = names.next_if(|name| **name == *listed).is_some();
            if !is_on_disk {
                unseen.push(&listed);
            }
        }
        extras.extend(names);
        Ok(without_respelt(folder, extras, &unseen)?
            .into_iter()
            .collect())
    }

    fn delete(&self, context: &Context, cursor: &mut Cursor, extras: &Names) {
        let Some(standing) = &self.deletes else {
            return;
        };
        if extras.is_empty() {
            return;
        }
        // What is there may be the only good copy of what could not be restored.
        if context.is_damaged.load(Ordering::Relaxed) {
            if !extras.iter().all(is_salvaged_name) {
                let message = "nothing in it was deleted, because the snapshot is damaged";
                context.fail(&self.folder, b"", Error::new(ErrorKind::Refused, message));
            }
            return;
        }
        context.remove(cursor, &self.folder, extras.iter(), standing);
    }

    fn close(&self, context: &Context, cursor: &mut Cursor) {
        if self.is_mount_point
            && let Err(error) = self.leave_disk(context)
        {
            context.abort(error);
        }
        context.report.lock().folders += u64::from(self.gets_metadata);
        let closed = if self.gets_metadata && !context.options.dry_run {
            self.apply_metadata(context, cursor)
        } else {
            self.put_back(cursor)
        };
        if let Err(cause) = closed {
            let error = Error::io("cannot set its owner, mode, time or attributes", cause);
            context.fail(&self.folder, b"", error);
        }
    }

    /// Syncs the disk that is mounted here, and makes sure that it still is.
    fn leave_disk(&self, context: &Context) -> Result<()> {
        let synced = if self.entry.contents.files > 0 {
            context.sync(&self.folder)
        } else {
            Ok(())
        };
        // A disk that has gone is the better explanation of a sync that failed.
        context.disks.leave(&self.folder)?;
        synced
    }

    fn apply_metadata(&self, context: &Context, cursor: &mut Cursor) -> std::io::Result<()> {
        let opened = open::folder_quietly(cursor.open(&self.folder)?, b".")?;
        context
            .applier
            .apply(Subject::Open(opened.as_fd()), &self.entry, self.strays)
    }

    /// Undoes what working in the folder has done to it.
    fn put_back(&self, cursor: &mut Cursor) -> std::io::Result<()> {
        if let Some(time) = self.kept_time {
            existing::set_time_back(cursor.open(&self.folder)?, time);
        }
        if let Some(mode) = self.closed_mode {
            set_mode_by_handle(cursor.open(&self.folder)?, mode)?;
        }
        Ok(())
    }
}
