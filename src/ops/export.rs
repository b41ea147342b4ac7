//! Writes a stored file or folder as a tar archive. One thread walks the tree and lays the archive
//! out in batches, workers read each batch's chunks, and the caller's thread writes the batches in
//! order.

use std::io::Write;

use crossbeam_channel::{Receiver, Sender, bounded};
use rusqlite::{Connection, OptionalExtension};

use super::import::scratch_failed;
use crate::chunks::{ChunkStore, scratch_database};
use crate::crypto::ChunkId;
use crate::error::{Doing, Error, Result};
use crate::observer::Work;
use crate::parallel;
use crate::tar::write;
use crate::tar::write::{Body, Regions};
use crate::text::escape;
use crate::tree::stream::{Role, read_chunk};
use crate::tree::{Browser, Entry};

const BATCH_BYTES: u64 = 2 << 20;

/// What an export wrote.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ExportReport {
    /// Entries other than folders.
    pub files: u64,
    /// Folders.
    pub folders: u64,
    /// The archive's length.
    pub bytes: u64,
}

enum Piece {
    /// A member's path, and all that comes before its content.
    Head(Vec<u8>, Vec<u8>),
    Chunk(ChunkId, u64),
    Zeros(u64),
    EndOfMember,
}

#[derive(Default)]
struct Batch {
    /// The path of the member that is under way when it starts.
    path: Vec<u8>,
    pieces: Vec<Piece>,
    length: u64,
    work: Work,
}

/// A batch as bytes of the archive.
struct Filled {
    bytes: Vec<u8>,
    ends_member: bool,
    work: Work,
}

impl Batch {
    fn fill(mut self, store: &ChunkStore) -> Result<Filled> {
        let mut bytes = Vec::with_capacity(self.length as usize);
        let ends_member = matches!(self.pieces.last(), Some(Piece::EndOfMember));
        for piece in self.pieces {
            match piece {
                Piece::Head(path, head) => {
                    self.path = path;
                    bytes.extend(head);
                }
                Piece::Chunk(id, length) => {
                    let chunk = read_chunk(store, id, length)
                        .map_err(|error| cannot_export(&self.path, error))?;
                    bytes.extend_from_slice(&chunk);
                }
                Piece::Zeros(length) => bytes.resize(bytes.len() + length as usize, 0),
                Piece::EndOfMember => {}
            }
        }
        Ok(Filled {
            bytes,
            ends_member,
            work: self.work,
        })
    }
}

fn cannot_export(path: &[u8], error: Error) -> Error {
    error.context(format!(
        "cannot export '{}'",
        escape(if path.is_empty() { b"." } else { path })
    ))
}

/// Lays the archive out.
struct Planner<'a> {
    browser: &'a Browser,
    batch: Batch,
    path: Vec<u8>,
    /// The first path of each file that has several.
    links: Connection,
    report: ExportReport,
    workers: Sender<(Batch, Sender<Result<Filled>>)>,
    /// Where each batch's result is to be awaited, in the order of the archive.
    in_order: Sender<Receiver<Result<Filled>>>,
}

impl Planner<'_> {
    fn plan(mut self, entry: &Entry) -> Result<ExportReport> {
        self.links
            .execute_batch("CREATE TABLE link (file BLOB PRIMARY KEY, path BLOB) WITHOUT ROWID")
            .map_err(scratch_failed)?;
        if !entry.name.is_empty() {
            self.member(&entry.name, entry)?;
        }
        let mut walk = self.browser.walk(entry, &entry.name);
        while let Some(found) = walk.next() {
            let found = found.map_err(|error| cannot_export(walk.path(), error))?;
            self.member(walk.path(), &found)?;
        }
        self.push(Piece::Zeros(write::ending(self.report.bytes)))?;
        self.flush()?;
        Ok(self.report)
    }

    /// The path under which this very file is in the archive already.
    fn earlier_name(&self, path: &[u8], entry: &Entry) -> rusqlite::Result<Option<Vec<u8>>> {
        let Some(file) = entry.link_key() else {
            return Ok(None);
        };
        let mut find = self
            .links
            .prepare_cached("SELECT path FROM link WHERE file = ?")?;
        let earlier = find.query_row([file], |row| row.get(0)).optional()?;
        if earlier.is_none() {
            self.links
                .prepare_cached("INSERT INTO link VALUES (?, ?)")?
                .execute((file, path))?;
        }
        Ok(earlier)
    }

    fn member(&mut self, path: &[u8], entry: &Entry) -> Result<()> {
        path.clone_into(&mut self.path);
        match self.earlier_name(path, entry).map_err(scratch_failed)? {
            None if entry.is_file() => self.file(path, entry)?,
            earlier => {
                let none = Regions::default();
                let body = earlier
                    .as_deref()
                    .map_or(Body::Content(&none), Body::SameAs);
                self.push(Piece::Head(path.to_vec(), write::head(path, entry, body)))?;
                self.count_bytes(if entry.is_file() { entry.size() } else { 0 });
            }
        }
        if entry.is_folder() {
            self.report.folders += 1;
        } else {
            self.report.files += 1;
            self.batch.work.items += 1;
        }
        self.batch.pieces.push(Piece::EndOfMember);
        Ok(())
    }

    fn file(&mut self, path: &[u8], entry: &Entry) -> Result<()> {
        let (store, size) = (&*self.browser.store, entry.size());
        let spans = || {
            let spans = entry.stream.spans_from(store, Role::File, 0);
            spans.map(|span| span.map_err(|error| cannot_export(path, error)))
        };
        // The header says where the holes are, so the spans are gone through twice.
        let mut regions = Regions::default();
        for span in spans() {
            let (start, span) = span?;
            if span.chunk.is_some() {
                regions.add(start..start + span.length, size);
            }
        }
        self.push(Piece::Head(
            path.to_vec(),
            write::head(path, entry, Body::Content(&regions)),
        ))?;
        for span in spans() {
            let (start, span) = span?;
            self.push(match span.chunk {
                Some(id) => Piece::Chunk(id, span.length),
                None => Piece::Zeros(regions.stored_within(start..start + span.length)),
            })?;
            self.count_bytes(span.length);
        }
        self.push(Piece::Zeros(write::padding(regions.stored())))
    }

    /// Holes and further names take no room in a batch, so their sum has no bound.
    fn count_bytes(&mut self, bytes: u64) {
        self.batch.work.bytes = self.batch.work.bytes.saturating_add(bytes);
    }

    fn push(&mut self, piece: Piece) -> Result<()> {
        let length = match piece {
            Piece::Head(_, ref head) => head.len() as u64,
            Piece::Chunk(_, length) | Piece::Zeros(length) => length,
            Piece::EndOfMember => 0,
        };
        // A batch that ends within a member leaves some of its content out, which no reader
        // overlooks.
        let is_content = matches!(piece, Piece::Head(..) | Piece::Chunk(..));
        if is_content && self.batch.length >= BATCH_BYTES {
            self.flush()?;
        }
        self.batch.length += length;
        self.report.bytes += length;
        self.batch.pieces.push(piece);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let batch = std::mem::replace(
            &mut self.batch,
            Batch {
                path: self.path.clone(),
                ..Batch::default()
            },
        );
        let (done, awaited) = bounded(1);
        // The writing thread ends early only with an error of its own, which takes this one's
        // place.
        self.in_order
            .send(awaited)
            .map_err(|_| Error::interrupted())?;
        self.workers
            .send((batch, done))
            .map_err(|_| Error::interrupted())
    }
}

impl Browser {
    /// Writes a file or folder as a pax tar archive, under its own name. The top of a snapshot has
    /// no name, so what it holds lies at the top of the archive.
    ///
    /// Any damage is an error, and leaves `out` cut short in a way that readers of tar archives
    /// report.
    pub fn export(&self, entry: &Entry, mut out: impl Write) -> Result<ExportReport> {
        let (store, observer) = (&*self.store, &*self.store.repo.observer);
        observer.stage(
            "Exporting",
            entry.contents.files + u64::from(!entry.is_folder()),
            entry.size(),
        );
        let (workers, batches) = bounded(1);
        let (in_order, results) = bounded(2 * store.repo.threads);
        let planner = Planner {
            browser: self,
            batch: Batch::default(),
            path: Vec::new(),
            links: scratch_database().map_err(scratch_failed)?,
            report: ExportReport::default(),
            workers,
            in_order,
        };
        let cannot_write = || "cannot write the archive";
        let mut is_between_members = true;
        let exported = std::thread::scope(|scope| {
            // Owned here, so that the planner ends if no worker can start.
            let (batches, results): (Receiver<(Batch, Sender<_>)>, _) = (batches, results);
            let planning = parallel::spawn_scoped(scope, || planner.plan(entry))?;
            parallel::spawn_workers(scope, store.repo.threads, move || {
                batches
                    .iter()
                    .try_for_each(|(batch, done)| done.send(batch.fill(store)).ok())
            })?;
            let written = results.into_iter().try_for_each(|done| {
                observer.check_cancelled()?;
                let filled = done.recv().map_err(|_| Error::interrupted())??;
                is_between_members = false;
                out.write_all(&filled.bytes).doing(cannot_write)?;
                is_between_members = filled.ends_member;
                observer.advance(filled.work.items, filled.work.bytes);
                Ok(())
            });
            written.and(
                planning
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        });
        // An archive that stops between two members would pass for complete.
        if exported.is_err() && is_between_members {
            // The first error is the one to report.
            let _ = out.write_all(&write::broken_ending());
        }
        let flushed = out.flush().doing(cannot_write);
        let report = exported?;
        flushed?;
        Ok(report)
    }
}
