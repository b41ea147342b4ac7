//! Reading and writing files, with many pieces under way at once.

use std::collections::VecDeque;

use super::folders::{self, parent};
use super::packet::{FSYNC, POSIX_RENAME, Request, STATVFS, garbled};
use super::session::{PIECE, Session, WINDOW};
use super::{Handle, if_present};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::StorageOptions;
use crate::storage::pace::{Cancel, Pace};

/// The most memory taken on the server's word alone.
const MAX_RESERVE: u64 = 64 << 20;

pub struct Transfers {
    upload: Pace,
    download: Pace,
    cancel: Cancel,
}

impl Transfers {
    pub fn new(options: &StorageOptions) -> Self {
        Self {
            upload: Pace::new(options.upload_limit),
            download: Pace::new(options.download_limit),
            cancel: Cancel::new(options),
        }
    }

    /// Takes two round trips: one to open, one for all the pieces.
    pub fn read(&self, session: &Session, path: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (opening, stat) = (session.send(Request::open(path)), session.send(Request::stat(path)));
        let file = Handle::from_reply(opening)?;
        // The name may lead to another file by now, so its size only says how far to ask ahead.
        let mut likely_size = stat.wait()?.attributes().ok().and_then(|found| found.size).unwrap_or(0);
        // Servers take an offset as signed, and refuse one beyond what their file system could hold.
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
                let stop = if next < likely_size { likely_size.min(end) } else { end };
                let wanted = (stop - next).min(piece) as usize;
                self.download.wait(if next == likely_size { 0 } else { wanted }, &self.cancel)?;
                asked.push_back((wanted, session.send_piece(Request::read(&file, next, wanted))?));
                next += wanted as u64;
            }
            let Some((wanted, reply)) = asked.pop_front() else { return Ok(bytes) };
            let reply = reply.wait()?;
            let Some(data) = reply.data()? else { return Ok(bytes) };
            if data.is_empty() || data.len() > wanted {
                return Err(garbled());
            }
            bytes.extend_from_slice(data);
            let reached = offset + bytes.len() as u64;
            if data.len() < wanted {
                // A server may give less than was asked for anywhere in a file.
                let rest = wanted - data.len();
                asked.push_front((rest, session.send_piece(Request::read(&file, reached, rest))?));
            } else if reached > likely_size {
                likely_size = u64::MAX;
            }
        }
    }

    /// Takes three round trips: one to create `unfinished`, one to fill and sync it, one to rename it.
    pub fn write(&self, session: &Session, unfinished: &str, path: &str, bytes: &[u8]) -> Result<()> {
        let root = parent(unfinished).and_then(parent);
        let create = || Handle::from_reply(session.send(Request::create_private(unfinished)));
        let file = in_folder_of(session, unfinished, create)?;
        // Most of the first packs need a new folder, and asking now costs no round trip. The folder's own name
        // becomes durable with the caller's sync, which for a folder at the top level would not cover it.
        if let Some(folder) = parent(path).filter(|&folder| parent(folder).and_then(parent) == root) {
            session.send(Request::make_private_folder(folder));
        }
        let outcome = self
            .fill(session, file, bytes)
            .and_then(|()| in_folder_of(session, path, || rename(session, unfinished, path)));
        outcome.map_err(|error| {
            let full = error.is(ErrorKind::Other) && is_full(session, unfinished, bytes.len());
            // If this fails too, a later prune removes the file.
            let _ = session.call(Request::remove(unfinished));
            if !full {
                return error;
            }
            Error::new(ErrorKind::NoSpace, "the server's disk is full")
                .with_hint("earlier snapshots are safe. Free some space there, and run the command again")
        })
    }

    fn fill(&self, session: &Session, file: Handle, bytes: &[u8]) -> Result<()> {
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
        if session.offers(FSYNC) {
            sent.push_back(session.send(Request::fsync(&file)));
        }
        sent.push_back(file.close());
        sent.into_iter().try_for_each(|reply| reply.wait()?.done())
    }
}

/// Does `work`, and once more after creating the folder of `path` if that was missing.
fn in_folder_of<T>(session: &Session, path: &str, work: impl Fn() -> Result<T>) -> Result<T> {
    if let Some(done) = if_present(work())? {
        return Ok(done);
    }
    folders::create(session, parent(path).unwrap_or(path))?;
    work()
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
