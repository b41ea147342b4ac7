//! What a worker does with a job: it decodes one block, and writes each piece where it belongs.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};

use super::context::Context;
use super::file::OpenFile;
use crate::chunks::{ChunkStore, Place, Route};
use crate::crypto::ChunkId;
use crate::error::{Doing, Result, unless_lost};
use crate::fs::folder::Cursor;
use crate::tree::stream::wrong_length;

/// Neighbouring pieces are written in one call, up to this many bytes or pieces.
const WRITE_BYTES: usize = 2 << 20;
const WRITE_PIECES: usize = 512;

pub(super) struct Piece {
    pub file: Arc<OpenFile>,
    pub offset: u64,
    pub length: u64,
    pub id: ChunkId,
    pub route: Option<Route>,
}

/// The pieces that come from one block, and a token whose end tells the planner that the window is
/// done.
pub(super) type Job = (Vec<Piece>, Sender<()>);

/// The job's block, once it is decoded, and a place in it.
type Held = Option<(Place, Bytes)>;

pub(super) fn work(context: &Context, jobs: Receiver<Job>) {
    let mut cursor = Cursor::default();
    for (pieces, _token) in jobs {
        let mut held = None;
        for pieces in pieces.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file)) {
            if context.check().is_err() {
                break;
            }
            let file = &pieces[0].file;
            let written = open_and_write(context, &mut cursor, pieces, &mut held);
            // A restore that is stopped finishes no more files, and reports none as failed.
            if context.check().is_err() {
                break;
            }
            let opened = match written {
                Ok(opened) => opened,
                Err(error) => {
                    file.note_failure(error);
                    None
                }
            };
            context
                .observer
                .advance(0, pieces.iter().map(|piece| piece.length).sum());
            file.release(context, &mut cursor, pieces.len(), opened);
        }
    }
}

/// Writes pieces of one file and gives it still open, unless it has failed already.
fn open_and_write(
    context: &Context,
    cursor: &mut Cursor,
    pieces: &[Piece],
    held: &mut Held,
) -> Result<Option<OwnedFd>> {
    let file = &pieces[0].file;
    if file.has_failed() {
        return Ok(None);
    }
    let opened = file
        .open(cursor, pieces.len())
        .doing(|| "cannot create it")?;
    write(context, opened.as_fd(), pieces, held)?;
    Ok(Some(opened))
}

/// Writes pieces of one file, which are in order.
fn write(context: &Context, opened: BorrowedFd, pieces: &[Piece], held: &mut Held) -> Result<()> {
    let file = &pieces[0].file;
    let mut run = Vec::new();
    let mut start = 0;
    let mut end = 0;
    for piece in pieces {
        let is_full = (end - start) as usize >= WRITE_BYTES || run.len() >= WRITE_PIECES;
        if is_full || piece.offset != end {
            file.write_run(opened, start, &run)?;
            run.clear();
            start = piece.offset;
            context.check()?;
        }
        match read(context, piece, held) {
            Ok(content) => run.push(content),
            Err(error) if error.is_loss() => return Err(error),
            // The repository is out of reach, so every other file would fail too.
            Err(error) => {
                context.abort(error.clone());
                return Err(error);
            }
        }
        end = piece.offset + piece.length;
    }
    file.write_run(opened, start, &run)
}

/// A piece's content, checked. If the copy that the plan chose is lost, any other will do.
fn read(context: &Context, piece: &Piece, held: &mut Held) -> Result<Bytes> {
    let planned = match &piece.route {
        Some(route) => unless_lost(read_by_route(context.store, route, held))?,
        None => None,
    };
    let content = match planned {
        Some(content) => content,
        None => context.store.read(piece.id)?,
    };
    if content.len() as u64 != piece.length {
        return Err(wrong_length());
    }
    Ok(content)
}

/// The job's block is held, so that other threads cannot push it out of the cache.
fn read_by_route(store: &ChunkStore, route: &Route, held: &mut Held) -> Result<Bytes> {
    let (main, block) = match held {
        Some(held) => held,
        None => {
            let main = route.root();
            held.insert((main.clone(), store.block_of(main)?))
        }
    };
    let stored = |place: &Place| {
        let is_held = place.pack.id == main.pack.id && place.slot.block == main.slot.block;
        if is_held {
            store.cut_from(block, place)
        } else {
            store.stored(place)
        }
    };
    store.read_route_with(route, &stored)
}
