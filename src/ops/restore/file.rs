//! A file that is written piece by piece, from several threads. Whoever writes its last piece gives
//! it its name.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use super::context::Context;
use super::destination::{Casualty, Destination, Occupant};
use super::publish::publish;
use crate::error::{Doing, Error, Result};
use crate::fs::folder::Cursor;
use crate::fs::target;
use crate::sys::errno::retry_interrupted;
use crate::sys::metadata::Subject;
use crate::sys::status::{Identity, Status};
use crate::sys::{content, open, syncing, uncached};
use crate::tree::Entry;

#[derive(Default)]
struct Progress {
    /// Pieces not yet written, and one more while the planner is still adding to them.
    pending: usize,
    /// The temporary file exists, and is to be removed if it is not published.
    is_created: bool,
    /// Which file that is, if it will be opened again.
    identity: Option<Identity>,
    has_holes: bool,
    failure: Option<Error>,
}

/// A file that is being restored.
pub(super) struct OpenFile {
    pub entry: Entry,
    destination: Destination,
    progress: Mutex<Progress>,
    /// The kernel lets one thread at a time write to a file, and the others would spin waiting for
    /// it.
    turn: Mutex<()>,
    /// Set once it has its name, for its other names to link to.
    is_published: Option<Arc<AtomicBool>>,
}

impl OpenFile {
    pub fn new(
        entry: Entry,
        destination: Destination,
        is_published: Option<Arc<AtomicBool>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            entry,
            destination,
            progress: Mutex::new(Progress {
                pending: 1,
                ..Progress::default()
            }),
            turn: Mutex::default(),
            is_published,
        })
    }

    pub fn expect_piece(&self) {
        self.progress.lock().pending += 1;
    }

    pub fn note_hole(&self) {
        self.progress.lock().has_holes = true;
    }

    pub fn note_failure(&self, error: Error) {
        self.progress.lock().failure.get_or_insert(error);
    }

    pub fn has_failed(&self) -> bool {
        self.progress.lock().failure.is_some()
    }

    /// Creates the temporary file, or opens it again. Files are not kept open, as a window has
    /// thousands.
    pub fn open(&self, cursor: &mut Cursor, pieces: usize) -> io::Result<OwnedFd> {
        let folder = cursor.open(&self.destination.folder)?;
        let temporary = &self.destination.temporary;
        let mut progress = self.progress.lock();
        if !progress.is_created {
            let file = target::create_file(folder, temporary)?;
            progress.is_created = true;
            let is_opened_again = progress.pending > pieces;
            if is_opened_again {
                progress.identity = Some(Status::of(file.as_fd())?.identity);
                // Whatever the umask is, it must open again.
                let _ = Subject::Open(file.as_fd()).set_mode(target::PRIVATE);
            }
            return Ok(file);
        }
        let file = open::for_writing(folder, temporary)?;
        if Some(Status::of(file.as_fd())?.identity) != progress.identity {
            return Err(io::Error::other(
                "something else replaced its temporary file",
            ));
        }
        Ok(file)
    }

    /// Writes neighbouring pieces through a descriptor from [`open`](Self::open).
    pub fn write_run(&self, file: BorrowedFd, mut offset: u64, run: &[Bytes]) -> Result<()> {
        if run.is_empty() {
            return Ok(());
        }
        let _turn = self.turn.lock();
        let mut slices: Vec<_> = run.iter().map(|bytes| IoSlice::new(bytes)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = retry_interrupted(|| uncached::write_at(file, rest, offset))
                .map_err(cannot_write)?;
            if written == 0 {
                return Err(cannot_write(io::ErrorKind::WriteZero.into()));
            }
            IoSlice::advance_slices(&mut rest, written);
            offset += written as u64;
        }
        Ok(())
    }

    /// Says that `count` pieces are dealt with, or that the planner is, and finishes the file after
    /// the last.
    pub fn release(
        &self,
        context: &Context,
        cursor: &mut Cursor,
        count: usize,
        file: Option<OwnedFd>,
    ) {
        let mut progress = self.progress.lock();
        progress.pending -= count;
        if progress.pending > 0 {
            // Still under the lock, so that nobody finishes the file before a failure is known.
            if let Some(file) = file
                && let Err(cause) = syncing::close(file)
            {
                progress.failure.get_or_insert(cannot_write(cause));
            }
            return;
        }
        let failure = progress.failure.take();
        let length_to_set = progress.has_holes.then(|| self.entry.size());
        drop(progress);

        let finished = match failure {
            Some(error) => {
                drop(file);
                Err(error)
            }
            None => self.finish(context, cursor, file, length_to_set),
        };
        match finished {
            Ok(()) => self.note_published(context),
            Err(error) => self.give_up(context, cursor, error),
        }
    }

    /// Completes the temporary file, and gives it its name. One that ends in a hole is still too
    /// short.
    fn finish(
        &self,
        context: &Context,
        cursor: &mut Cursor,
        file: Option<OwnedFd>,
        length_to_set: Option<u64>,
    ) -> Result<()> {
        let file = match file {
            Some(file) => file,
            None => self.open(cursor, 0).doing(|| "cannot create it")?,
        };
        if let Some(length) = length_to_set {
            content::set_length(file.as_fd(), length).map_err(cannot_write)?;
        }
        // Some file systems agree to a write or a new length, and do nothing.
        if Status::of(file.as_fd()).map_err(cannot_write)?.size != self.entry.size() {
            return Err(cannot_write(io::Error::other(
                "the file system gives it another length",
            )));
        }
        // Only now, since a write would change its time and clear setuid.
        let Destination {
            folder,
            strays,
            occupant,
            ..
        } = &self.destination;
        context.apply(Subject::Open(file.as_fd()), folder, &self.entry, *strays);
        // A power cut must not take the old file and the new one both.
        if *occupant != Occupant::None {
            context.sync_file(file.as_fd()).map_err(cannot_write)?;
        }
        syncing::close(file).map_err(cannot_write)?;
        publish(context, cursor, &self.destination, &self.entry.name)
    }

    fn note_published(&self, context: &Context) {
        self.progress.lock().is_created = false;
        if let Some(is_published) = &self.is_published {
            is_published.store(true, Ordering::Release);
        }
        let Destination {
            folder, occupant, ..
        } = &self.destination;
        context.note_restored(folder, &self.entry, *occupant);
    }

    fn give_up(&self, context: &Context, cursor: &mut Cursor, error: Error) {
        self.discard(cursor);
        context.give_up(Casualty {
            entry: self.entry.clone(),
            destination: self.destination.clone(),
            is_published: self.is_published.clone(),
            error,
        });
    }

    /// Removes the temporary file, if there is one.
    fn discard(&self, cursor: &mut Cursor) {
        let was_created = std::mem::take(&mut self.progress.lock().is_created);
        if was_created && let Ok(folder) = cursor.open(&self.destination.folder) {
            self.destination.discard(folder);
        }
    }
}

impl Drop for OpenFile {
    /// A restore that stops early leaves no half files behind.
    fn drop(&mut self) {
        self.discard(&mut Cursor::default());
    }
}

fn cannot_write(cause: io::Error) -> Error {
    Error::io("cannot write it", cause)
}
