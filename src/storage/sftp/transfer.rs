//! Reading and writing files, with many pieces under way at once.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};

use super::folders::{not_synced, parent};
use super::handle::Handle;
use super::packet::{FSYNC, POSIX_RENAME, Request, STATVFS, garbled};
use super::session::{PIECE, Session, WINDOW};
use super::sharing;
use super::sharing::{Fit, New};
use super::top::Top;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::pace::{Cancel, Pace};
use crate::storage::{StorageOptions, Syncing};

/// The most memory taken on the server's word alone.
const MAX_RESERVE: u64 = 64 << 20;

pub struct Transfers {
    upload: Pace,
    download: Pace,
    cancel: Cancel,
    /// Set once a new file is found to have the repository's rights as it is created.
    new_files_fit: AtomicBool,
}

impl Transfers {
    pub fn new(options: &StorageOptions) -> Self {
        Self {
            upload: Pace::new(options.upload_limit),
            download: Pace::new(options.download_limit),
            cancel: Cancel::new(options),
            new_files_fit: AtomicBool::new(false),
        }
    }

    /// Takes two round trips: one to open, one for all the pieces.
    pub fn read(
        &self,
        session: &Session,
        path: &str,
        offset: u64,
        length: usize,
    ) -> Result<Vec<u8>> {
        let (opening, stat) = (
            session.send(Request::open(path)),
            session.send(Request::stat(path)),
        );
        let file = Handle::from_reply(opening)?;
        // The name may lead to another file by now, so its size only says how far to ask ahead.
        let mut likely_size = stat
            .wait()?
            .attributes()
            .ok()
            .and_then(|found| found.size)
            .unwrap_or(0);
        // Servers take an offset as signed, and refuse one beyond what their file system could
        // hold.
        if offset > likely_size.max(1 << 40) {
            return Ok(Vec::new());
        }
        let end = offset.saturating_add(length as u64);
        let expected = likely_size.min(end).saturating_sub(offset);
        let mut bytes = Vec::with_capacity(expected.min(MAX_RESERVE) as usize);
        let piece = self.download.piece(PIECE) as u64;
        let (mut asked, mut next) = (VecDeque::new(), offset);
        loop {
            while next < end && asked.len() < WINDOW && (next <= likely_size || asked.is_empty()) {
                let stop = if next < likely_size {
                    likely_size.min(end)
                } else {
                    end
                };
                let wanted = (stop - next).min(piece) as usize;
                self.download
                    .wait(if next == likely_size { 0 } else { wanted }, &self.cancel)?;
                asked.push_back((
                    wanted,
                    session.send_piece(Request::read(&file, next, wanted))?,
                ));
                next += wanted as u64;
            }
            let Some((wanted, reply)) = asked.pop_front() else {
                return Ok(bytes);
            };
            let reply = reply.wait()?;
            let Some(data) = reply.data()? else {
                return Ok(bytes);
            };
            if data.is_empty() || data.len() > wanted {
                return Err(garbled());
            }
            bytes.extend_from_slice(data);
            let reached = offset + bytes.len() as u64;
            if data.len() < wanted {
                // A server may give less than was asked for anywhere in a file.
                let rest = wanted - data.len();
                asked.push_front((
                    rest,
                    session.send_piece(Request::read(&file, reached, rest))?,
                ));
            } else if reached > likely_size {
                likely_size = u64::MAX;
            }
        }
    }

    /// Takes three round trips: one to create `unfinished`, one to fill and sync it, one to rename
    /// it. It takes more where the file must be given another owner or mode.
    pub fn write(&self, top: &Top, unfinished: &str, path: &str, bytes: &[u8]) -> Result<()> {
        let session = top.session;
        let confirming = top.begin_confirming();
        let create = || Handle::from_reply(session.send(Request::create_private(unfinished)));
        let file = top.in_folder_of(unfinished, create)?;
        let publish = || {
            // Asked beside the creation, and answered before any content is sent.
            top.finish_confirming(confirming)?;
            self.prepare(top, &file, parent(path).unwrap_or(top.path))?;
            self.fill(top, file, bytes)?;
            // Only a file that is complete and synced gets its name.
            top.in_folder_of(path, || rename(session, unfinished, path))
        };
        publish().map_err(|error| abandon(session, unfinished, bytes.len(), error))
    }

    /// Sees to the rights of a new file, and to the folder that it is meant for.
    fn prepare(&self, top: &Top, file: &Handle, folder: &str) -> Result<()> {
        if !self.new_files_fit.load(Ordering::Relaxed) {
            top.create_folder(folder)?;
            let fit = sharing::follow_repository(top.session, top.path, New::File(file), folder)?;
            self.new_files_fit
                .store(fit == Fit::AsCreated, Ordering::Relaxed);
        } else if parent(folder).and_then(parent) == Some(top.path) {
            // Most of the first packs need a new folder, and asking now costs no round trip. The
            // folder's own name becomes durable with the caller's sync, which for a folder at the
            // top level would not cover it.
            top.session.send(Request::make_private_folder(folder));
        }
        Ok(())
    }

    /// Writes, syncs and closes a file. All of that is sent without waiting, as far as the window
    /// allows.
    fn fill(&self, top: &Top, file: Handle, bytes: &[u8]) -> Result<()> {
        let session = top.session;
        let mut sent = VecDeque::new();
        let mut offset = 0;
        for piece in bytes.chunks(self.upload.piece(PIECE)) {
            self.upload.wait(piece.len(), &self.cancel)?;
            sent.push_back(session.send_piece(Request::write(&file, offset, piece))?);
            offset += piece.len() as u64;
            if sent.len() > WINDOW
                && let Some(oldest) = sent.pop_front()
            {
                oldest.wait()?.done()?;
            }
        }
        // A server handles the requests for one file in order.
        let syncs = top.syncing == Syncing::On && session.offers(FSYNC);
        let synced = if syncs {
            Some(session.send(Request::fsync(&file)))
        } else {
            None
        };
        sent.push_back(file.close());
        // A failed write says more than the failed sync that follows from it.
        for reply in sent {
            reply.wait()?.done()?;
        }
        if let Some(reply) = synced {
            reply.wait()?.done().map_err(not_synced)?;
        }
        Ok(())
    }
}

/// Removes the file of a write that has failed, and gives the error to report.
fn abandon(session: &Session, unfinished: &str, size: usize, error: Error) -> Error {
    // Asked before the removal, which frees space.
    let is_disk_full = error.is(ErrorKind::Other) && is_full(session, unfinished, size);
    // If this fails too, a later prune removes the file.
    let _ = session.call(Request::remove(unfinished));
    if !is_disk_full {
        return error;
    }
    Error::new(ErrorKind::NoSpace, "the server's disk is full")
        .with_source(error)
        .with_hint("earlier snapshots are safe. Free some space there, and run the command again")
}

fn rename(session: &Session, from: &str, to: &str) -> Result<()> {
    if session.offers(POSIX_RENAME) {
        return session.call(Request::posix_rename(from, to))?.done();
    }
    let outcome = session.call(Request::rename(from, to))?.done();
    // Removing the old file first would leave a moment with neither.
    if outcome.is_err() && session.call(Request::stat(to))?.attributes().is_ok() {
        return Err(Error::new(
            ErrorKind::Denied,
            "the file exists, and this server cannot replace it in one step",
        ));
    }
    outcome
}

/// The protocol has no code for a full disk, so it takes a second question.
fn is_full(session: &Session, path: &str, needed: usize) -> bool {
    let free = || session.call(Request::statvfs(path))?.free_space();
    session.offers(STATVFS) && free().is_ok_and(|free| free <= needed as u64)
}
