//! Sorts the chunks that are needed by the block that they come from, and hands them out a window
//! at a time.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};

use super::context::Context;
use super::file::OpenFile;
use super::finish::{Deferred, Finisher};
use super::salvage::Salvager;
use super::worker::{Job, Piece};
use crate::chunks::Route;
use crate::crypto::PackId;
use crate::error::{Error, Result};
use crate::fs::folder::Cursor;
use crate::tree::stream::Role;

/// The first window is small, so that the workers start soon. Later ones grow to the limit.
const FIRST_WINDOW: usize = 512;
const MAX_WINDOW: usize = 32 << 10;
/// A piece counts once more for this many copies on its route, which take as much memory.
const COPIES_PER_PIECE: usize = 3;

#[derive(Default)]
struct Window {
    jobs: Vec<Vec<Piece>>,
    by_block: HashMap<Option<(PackId, u32)>, usize>,
    /// How many of the deferred steps wait for this window.
    deferred: usize,
    size: usize,
}

pub(super) struct Schedule<'a> {
    context: &'a Context<'a>,
    workers: Sender<Job>,
    window: Window,
    window_size: usize,
    /// The window being written: a channel that closes when it is, and how many steps wait for
    /// that.
    under_way: Option<(Receiver<()>, usize)>,
    deferred: VecDeque<Deferred>,
    salvager: Salvager,
    finisher: Finisher,
}

impl<'a> Schedule<'a> {
    pub fn new(context: &'a Context<'a>, workers: Sender<Job>) -> Self {
        Self {
            context,
            workers,
            window: Window::default(),
            window_size: FIRST_WINDOW,
            under_way: None,
            deferred: VecDeque::new(),
            salvager: Salvager::default(),
            finisher: Finisher::default(),
        }
    }

    /// Adds a step that waits for all files so far.
    pub fn defer(&mut self, deferred: Deferred) {
        self.deferred.push_back(deferred);
        self.window.deferred += 1;
    }

    pub fn add_file(&mut self, file: &Arc<OpenFile>, cursor: &mut Cursor) -> Result<()> {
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
            // Not before its first piece is in, so that a small file lies in one window and is
            // opened once.
            if offset > 0 {
                self.grow()?;
            }
            let route = context.store.route(id)?;
            let block = route
                .as_ref()
                .map(Route::root)
                .map(|place| (place.pack.id, place.slot.block.offset));
            let copies = route.as_ref().map_or(0, |route| route.places().len());
            self.window.size += copies / COPIES_PER_PIECE;
            let Window { jobs, by_block, .. } = &mut self.window;
            let job = *by_block.entry(block).or_insert_with(|| {
                jobs.push(Vec::new());
                jobs.len() - 1
            });
            file.expect_piece();
            jobs[job].push(Piece {
                file: file.clone(),
                offset,
                length: span.length,
                id,
                route,
            });
        }
        file.release(context, cursor, 1, None);
        Ok(())
    }

    /// Counts one more entry or piece, and sends the window off if it is full.
    pub fn grow(&mut self) -> Result<()> {
        self.window.size += 1;
        if self.window.size >= self.window_size {
            self.dispatch()
        } else {
            Ok(())
        }
    }

    /// Sends the window to the workers, then waits for the one before it and finishes that.
    fn dispatch(&mut self) -> Result<()> {
        let window = std::mem::take(&mut self.window);
        self.window_size = (4 * self.window_size).min(MAX_WINDOW);
        let (token, done) = crossbeam_channel::bounded(0);
        for job in window.jobs {
            self.workers
                .send((job, token.clone()))
                .map_err(|_| Error::interrupted())?;
        }
        drop(token);
        if let Some((done, deferred)) = self.under_way.replace((done, window.deferred)) {
            let _ = done.recv();
            self.context.disks.confirm()?;
            // Before their folders are closed.
            self.salvager.catch_up(self.context)?;
            for _ in 0..deferred {
                self.context.check()?;
                self.finisher.take(
                    self.context,
                    self.deferred.pop_front().expect("they were counted"),
                );
            }
        }
        self.context.check()
    }

    pub fn finish(&mut self) -> Result<()> {
        // Once to send the last window off, and once to wait for it.
        self.dispatch()?;
        self.dispatch()?;
        self.finisher.end(self.context)
    }

    pub fn into_undone(self) -> Vec<Deferred> {
        self.finisher.into_undone().chain(self.deferred).collect()
    }
}
