//! Writing files from the pieces that each block holds. Whoever writes a file's last piece gives it its name.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::Context;
use super::deletion::Standing;
use super::salvage::Casualty;
use super::spelling::name_is_taken;
use crate::chunks::{Place, Route};
use crate::crypto::ChunkId;
use crate::error::{Doing, Error, Result};
use crate::fs::apply::Strays;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::target;
use crate::sys::errno::retry_interrupted;
use crate::sys::metadata::Subject;
use crate::sys::status::{Identity, Status};
use crate::sys::{content, names, open, syncing, uncached};
use crate::tree::Entry;

/// Neighbouring pieces are written in one call, up to this many bytes or pieces.
const WRITE_BYTES: usize = 2 << 20;
const WRITE_PIECES: usize = 512;

/// What has an entry's name in the target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    None,
    Folder,
    Other,
}

/// Where an entry goes.
#[derive(Clone)]
pub(super) struct Destination {
    pub folder: Arc<Folder>,
    /// The name that it has until it is whole.
    pub temporary: Vec<u8>,
    pub occupant: Occupant,
    /// Whether what is created in the folder inherits an ACL, which it must shed.
    pub strays: Strays,
    /// Where an occupant that is a folder stands.
    pub standing: Standing,
}

impl Destination {
    /// Gives what was made under the temporary name its real one, or else removes it.
    pub fn publish(&self, context: &Context, cursor: &mut Cursor, name: &[u8]) -> Result<()> {
        if self.occupant == Occupant::Folder {
            context.remove(cursor, &self.folder, [name], &self.standing);
        }
        let folder = cursor.open(&self.folder).doing(|| "cannot open its folder")?;
        let published = match self.occupant {
            Occupant::None => target::publish_if_free(folder, &self.temporary, name),
            Occupant::Folder | Occupant::Other => target::publish_over(folder, &self.temporary, name),
        };
        published.map_err(|cause| {
            self.discard(folder);
            match cause.kind() {
                io::ErrorKind::AlreadyExists => name_is_taken(),
                _ => Error::io("cannot put it in place", cause),
            }
        })
    }

    pub fn discard(&self, folder: BorrowedFd) {
        let _ = names::remove(folder, &self.temporary);
    }
}

#[derive(Default)]
struct Progress {
    /// Pieces not yet written, and one more while the planner is still adding to them.
    pending: usize,
    is_created: bool,
    identity: Option<Identity>,
    has_holes: bool,
    failure: Option<Error>,
}

/// A file that is being restored.
pub(super) struct OpenFile {
    pub entry: Entry,
    destination: Destination,
    progress: Mutex<Progress>,
    turn: Mutex<()>,
    /// Set once it is whole under its name, for its other names to link to.
    is_whole: Option<Arc<AtomicBool>>,
}

pub(super) struct Piece {
    pub file: Arc<OpenFile>,
    pub offset: u64,
    pub length: u64,
    pub id: ChunkId,
    pub route: Option<Route>,
}

/// The pieces that come from one block, and a token whose end tells the planner that the window is done.
pub(super) type Job = (Vec<Piece>, Sender<()>);

impl OpenFile {
    pub fn new(entry: Entry, destination: Destination, is_whole: Option<Arc<AtomicBool>>) -> Arc<Self> {
        Arc::new(Self {
            entry,
            destination,
            progress: Mutex::new(Progress { pending: 1, ..Progress::default() }),
            turn: Mutex::default(),
            is_whole,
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

    /// Creates the temporary file, or opens it again. Files are not kept open, as a window has thousands.
    fn open(&self, cursor: &mut Cursor, pieces: usize) -> io::Result<OwnedFd> {
        let (folder, temporary) = (cursor.open(&self.destination.folder)?, &self.destination.temporary);
        let mut progress = self.progress.lock();
        if !progress.is_created {
            let file = target::create_file(folder, temporary)?;
            progress.is_created = true;
            if progress.pending > pieces {
                progress.identity = Some(Status::of(file.as_fd())?.identity);
                // Whatever the umask is, it must open again.
                let _ = Subject::Open(file.as_fd()).set_mode(target::PRIVATE);
            }
            return Ok(file);
        }
        let file = open::for_writing(folder, temporary)?;
        if Some(Status::of(file.as_fd())?.identity) != progress.identity {
            return Err(io::Error::other("something else replaced its temporary file"));
        }
        Ok(file)
    }

    /// Says that `count` pieces are dealt with, or that the planner is, and finishes the file after the last.
    pub fn release(&self, context: &Context, cursor: &mut Cursor, count: usize, file: Option<OwnedFd>) {
        let mut progress = self.progress.lock();
        progress.pending -= count;
        if progress.pending > 0 {
            // Still under the lock, so that nobody finishes the file before a failure is known.
            if let Some(Err(cause)) = file.map(syncing::close) {
                progress.failure.get_or_insert(Error::io("cannot write it", cause));
            }
            return;
        }
        let (failure, has_holes) = (progress.failure.take(), progress.has_holes);
        drop(progress);
        match failure.map_or_else(|| self.finish(context, cursor, file, has_holes), Err) {
            Ok(()) => {
                self.progress.lock().is_created = false;
                self.is_whole.iter().for_each(|is_whole| is_whole.store(true, Ordering::Release));
                context.note_restored(
                    &self.destination.folder,
                    &self.entry,
                    self.destination.occupant != Occupant::None,
                );
            }
            Err(error) => {
                self.discard(cursor);
                context.give_up(Casualty {
                    entry: self.entry.clone(),
                    destination: self.destination.clone(),
                    is_whole: self.is_whole.clone(),
                    error,
                });
            }
        }
    }

    fn finish(
        &self,
        context: &Context,
        cursor: &mut Cursor,
        file: Option<OwnedFd>,
        has_holes: bool,
    ) -> Result<()> {
        let file = file.map_or_else(|| self.open(cursor, 0), Ok).doing(|| "cannot create it")?;
        if has_holes {
            content::set_length(file.as_fd(), self.entry.size()).doing(|| "cannot write it")?;
        }
        // Some file systems agree to a write or a new length, and do nothing.
        if Status::of(file.as_fd()).doing(|| "cannot write it")?.size != self.entry.size() {
            return Err(Error::io(
                "cannot write it",
                io::Error::other("the file system gives it another length"),
            ));
        }
        let Destination { folder, strays, .. } = &self.destination;
        context.apply(Subject::Open(file.as_fd()), folder, &self.entry, *strays);
        // A power cut must not take the old file and the new one both.
        if self.destination.occupant != Occupant::None {
            context.sync_file(file.as_fd()).doing(|| "cannot write it")?;
        }
        syncing::close(file).doing(|| "cannot write it")?;
        self.destination.publish(context, cursor, &self.entry.name)
    }

    fn discard(&self, cursor: &mut Cursor) {
        if std::mem::take(&mut self.progress.lock().is_created) {
            cursor
                .open(&self.destination.folder)
                .into_iter()
                .for_each(|folder| self.destination.discard(folder));
        }
    }

    /// Writes some of this file's pieces, which are in order.
    fn write(
        &self,
        context: &Context,
        file: BorrowedFd,
        pieces: &[Piece],
        held: &mut Option<(Place, Bytes)>,
    ) -> Result<()> {
        let (mut run, mut start, mut end) = (Vec::new(), 0, 0);
        for piece in pieces {
            if piece.offset != end || (end - start) as usize >= WRITE_BYTES || run.len() >= WRITE_PIECES {
                self.write_run(file, start, &mut run)?;
                start = piece.offset;
                context.check()?;
            }
            run.push(read(context, piece, held).inspect_err(|error| {
                if !error.is_loss() {
                    context.abort(error.clone());
                }
            })?);
            end = piece.offset + piece.length;
        }
        self.write_run(file, start, &mut run)
    }

    fn write_run(&self, file: BorrowedFd, offset: u64, run: &mut Vec<Bytes>) -> Result<()> {
        // The kernel lets one thread at a time write to a file, and the others would spin waiting for it.
        let _turn = (!run.is_empty()).then(|| self.turn.lock());
        write_run(file, offset, run)
    }
}

impl Drop for OpenFile {
    /// A restore that stops early leaves no half files behind.
    fn drop(&mut self) {
        self.discard(&mut Cursor::default());
    }
}

fn write_run(file: BorrowedFd, mut offset: u64, run: &mut Vec<Bytes>) -> Result<()> {
    let mut slices: Vec<_> = run.iter().map(|bytes| IoSlice::new(bytes)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        let written =
            retry_interrupted(|| uncached::write_at(file, rest, offset)).doing(|| "cannot write it")?;
        if written == 0 {
            return Err(Error::io("cannot write it", io::ErrorKind::WriteZero));
        }
        IoSlice::advance_slices(&mut rest, written);
        offset += written as u64;
    }
    run.clear();
    Ok(())
}

/// The copy whose block a chunk's job is named after: the chunk's own, or its first base's.
pub(super) fn main_place(route: &Route) -> &Place {
    route.bases.first().unwrap_or(&route.place)
}

/// A piece's content, checked. The job's block is held, so that other threads cannot push it out of the cache.
fn read(context: &Context, piece: &Piece, held: &mut Option<(Place, Bytes)>) -> Result<Bytes> {
    let store = context.store;
    let mut planned = |route: &Route| {
        let (main, block) = match held {
            Some(held) => held,
            None => held.insert((main_place(route).clone(), store.block_of(main_place(route))?)),
        };
        let stored =
            |place: &Place| match (place.pack.id, place.slot.block) == (main.pack.id, main.slot.block) {
                true => store.cut_from(block, place),
                false => store.stored(place),
            };
        // The bases need no check of their own, since what is made of them gets one.
        let bases: Vec<_> = route.bases.iter().map(stored).collect::<Result<_>>()?;
        store.assemble(&route.place, stored(&route.place)?, &bases)
    };
    let content = match piece.route.as_ref().map(&mut planned) {
        Some(Err(error)) if !error.is_loss() => return Err(error),
        Some(Ok(content)) => content,
        _ => store.read(piece.id)?,
    };
    if content.len() as u64 == piece.length { Ok(content) } else { Err(crate::tree::stream::wrong_length()) }
}

pub(super) fn work(context: &Context, jobs: Receiver<Job>) {
    let mut cursor = Cursor::default();
    for (pieces, _token) in jobs {
        let mut held = None;
        for pieces in
            pieces.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file)).take_while(|_| context.check().is_ok())
        {
            let file = &pieces[0].file;
            let has_failed = file.progress.lock().failure.is_some();
            let opened = (!has_failed).then(|| {
                let opened = file.open(&mut cursor, pieces.len()).doing(|| "cannot create it")?;
                file.write(context, opened.as_fd(), pieces, &mut held).map(|()| opened)
            });
            if context.check().is_err() {
                break;
            }
            let opened = opened.and_then(|opened| opened.map_err(|error| file.note_failure(error)).ok());
            context.observer.advance(0, pieces.iter().map(|piece| piece.length).sum());
            file.release(context, &mut cursor, pieces.len(), opened);
        }
    }
}
