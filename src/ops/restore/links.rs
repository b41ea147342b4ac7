//! Files with several names: the first that comes by is written, and the others are linked to it.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::context::Context;
use super::destination::Destination;
use super::publish::publish;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::apply::Shortfall;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::target;
use crate::sys::metadata::Subject;
use crate::sys::status::{Identity, Status};
use crate::sys::{names, open, syncing};
use crate::tree::stream::Stream;
use crate::tree::{Entry, EntryKind, FileTime};

/// The first name that was restored of a file with several.
#[derive(Clone)]
pub(super) struct FirstName {
    folder: Arc<Folder>,
    name: Vec<u8>,
    is_published: Arc<AtomicBool>,
}

/// What the names of one file have in common: device, inode, time, size and kind.
type Key = (u64, u64, FileTime, u64, EntryKind);

fn key(entry: &Entry) -> Option<Key> {
    Some((
        entry.link?.device,
        entry.inode,
        entry.modified,
        entry.size(),
        entry.kind.clone(),
    ))
}

struct Known {
    first: FirstName,
    stream: Stream,
    changed: FileTime,
    names_to_come: u32,
}

#[derive(Default)]
pub(super) struct Links(HashMap<Key, Known>);

impl Links {
    /// The name that this entry is another of, if that has come by.
    pub fn first_name(&mut self, entry: &Entry) -> Option<FirstName> {
        let key = key(entry)?;
        // Between the reading of two names the inode may have been reused. And one of them may have
        // been taken over from a snapshot that cut the same content differently.
        let known = self.0.get_mut(&key).filter(|known| {
            known.stream == entry.stream
                || (known.changed == entry.changed && entry.changed != FileTime::default())
        })?;
        known.names_to_come = known.names_to_come.saturating_sub(1);
        match known.names_to_come {
            0 => self.0.remove(&key).map(|known| known.first),
            _ => Some(known.first.clone()),
        }
    }

    /// If the entry has other names, makes it their first, and gives the flag to set once it is in
    /// place.
    pub fn begin(&mut self, folder: &Arc<Folder>, entry: &Entry) -> Option<Arc<AtomicBool>> {
        let key = key(entry)?;
        let names_to_come = entry.link?.names.saturating_sub(1);
        let is_published = Arc::new(AtomicBool::new(false));
        let first = FirstName {
            folder: folder.clone(),
            name: entry.name.clone(),
            is_published: is_published.clone(),
        };
        self.0.insert(
            key,
            Known {
                first,
                stream: entry.stream.clone(),
                changed: entry.changed,
                names_to_come,
            },
        );
        Some(is_published)
    }
}

impl FirstName {
    /// Which file it is, if it has its name by now.
    pub fn identity(&self, cursor: &mut Cursor) -> Option<Identity> {
        if !self.is_published.load(Ordering::Acquire) {
            return None;
        }
        let folder = cursor.open(&self.folder).ok()?;
        Some(Status::at(folder, &self.name).ok()?.identity)
    }

    /// Restores an entry as another name of this file.
    pub fn link(
        &self,
        context: &Context,
        [here, there]: &mut [Cursor; 2],
        entry: &Entry,
        destination: &Destination,
    ) -> Result<()> {
        if !self.is_published.load(Ordering::Acquire) {
            return Err(Error::new(
                ErrorKind::Other,
                "it is another name of a file that was not restored",
            ));
        }
        let from = there.open(&self.folder).doing(|| "cannot create it")?;
        let to = here
            .open(&destination.folder)
            .doing(|| "cannot create it")?;
        let link = || names::make_hard_link(from, &self.name, to, &destination.temporary);
        if let Err(cause) = target::make_anew(to, &destination.temporary, link) {
            // The file system has no hard links, or the two folders are on different ones.
            context.applier.note(Shortfall::HardLink, &cause);
            if let Err(cause) = self.copy(context, from, to, entry, destination) {
                destination.discard(to);
                return Err(Error::io("cannot create it", cause));
            }
        }
        publish(context, here, destination, &entry.name)?;
        // Renaming one name of a file onto another does nothing, and leaves the temporary name.
        if let Ok(folder) = here.open(&destination.folder) {
            destination.discard(folder);
        }
        context.note_restored(&destination.folder, entry, destination.occupant);
        context.observer.advance(0, entry.size());
        Ok(())
    }

    fn copy(
        &self,
        context: &Context,
        from: BorrowedFd,
        to: BorrowedFd,
        entry: &Entry,
        destination: &Destination,
    ) -> io::Result<()> {
        let apply = |subject: Subject| {
            context.apply(subject, &destination.folder, entry, destination.strays)
        };
        if !entry.is_file() {
            target::create_special(to, &destination.temporary, &entry.kind)?;
            apply(Subject::Named(to, &destination.temporary));
            return Ok(());
        }
        let source = File::from(open::file_quietly(from, &self.name)?);
        let mut copy = File::from(target::create_file(to, &destination.temporary)?);
        if io::copy(&mut io::Read::take(source, entry.size()), &mut copy)? < entry.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        apply(Subject::Open(copy.as_fd()));
        context.sync_file(copy.as_fd())?;
        syncing::close(copy.into())
    }
}
