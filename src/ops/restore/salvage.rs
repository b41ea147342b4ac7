//! Writing what is left of hurt files.
//!
//! The workers give a file up at its first loss, as in any restore. It is then read again here,
//! chunk by chunk, so each loss is met twice before it is filled with zeros.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;

use super::context::Context;
use super::destination::{Casualty, Destination};
use super::publish::publish;
use super::remnant::Remnants;
use super::report::SalvagedFile;
use super::salvaged_name::salvaged_name;
use crate::crypto::ChunkId;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::folder::Cursor;
use crate::fs::target;
use crate::remedy::Remedy;
use crate::sys::disks::Room;
use crate::sys::metadata::Subject;
use crate::sys::open;
use crate::sys::status::Status;
use crate::sys::syncing;
use crate::text::{escape, format_size};
use crate::tree::stream::{Role, read_chunk};
use crate::tree::{Entry, SnapshotId};

const MAX_NAME: usize = 255;
/// How many different salvages of one file may lie beside it.
const MAX_ATTEMPTS: u32 = 1000;

/// The outcome, or nothing if the repository has lost it. One that is out of reach has lost
/// nothing.
fn unless_damaged<T>(context: &Context, outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is(ErrorKind::Damaged) => Ok(None),
        Err(error) => {
            context.abort(error.clone());
            Err(error)
        }
        Ok(value) => Ok(Some(value)),
    }
}

#[derive(Default)]
struct Losses(Vec<Range<u64>>);

impl Losses {
    fn add(&mut self, range: Range<u64>) {
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push(range),
        }
    }
}

#[derive(Default)]
pub(super) struct Salvager {
    cursor: Cursor,
    remnants: Remnants,
}

impl Salvager {
    /// Deals with the files that have been given up so far.
    pub fn catch_up(&mut self, context: &Context) -> Result<()> {
        let casualties = std::mem::take(&mut *context.casualties.lock());
        if !casualties.is_empty() {
            // Packs that seemed to be gone may be back.
            context.store.refresh()?;
        }
        for casualty in casualties {
            let Casualty {
                entry, destination, ..
            } = &casualty;
            if let Err(error) = self.salvage(context, &casualty) {
                if let Ok(folder) = self.cursor.open(&destination.folder) {
                    destination.discard(folder);
                }
                context.check()?;
                context.fail(&destination.folder, &entry.name, error);
            }
        }
        Ok(())
    }

    fn salvage(&mut self, context: &Context, casualty: &Casualty) -> Result<()> {
        let Casualty {
            entry,
            destination,
            is_published,
            error,
        } = casualty;
        // A file that was given up since another is in its way has not been read yet.
        if !error.is(ErrorKind::Damaged) && is_sound(context, entry)? {
            return Err(error.clone());
        }
        let folder = self
            .cursor
            .open(&destination.folder)
            .doing(|| "cannot open its folder")?;
        let file =
            target::create_file(folder, &destination.temporary).doing(|| "cannot create it")?;
        let file = File::from(file);
        let lost = self.fill(context, entry, &file)?;
        let metadata = if lost.is_empty() {
            entry.clone()
        } else {
            context.note_damage();
            without_privileges(entry)
        };
        context.apply(
            Subject::Open(file.as_fd()),
            &destination.folder,
            &metadata,
            destination.strays,
        );
        context
            .sync_file(file.as_fd())
            .doing(|| "cannot write it")?;
        syncing::close(file.into()).doing(|| "cannot write it")?;

        if lost.is_empty() {
            publish(context, &mut self.cursor, destination, &entry.name)?;
            if let Some(is_published) = is_published {
                is_published.store(true, Ordering::Release);
            }
            context.note_restored(&destination.folder, entry, destination.occupant);
            return Ok(());
        }
        let folder = self
            .cursor
            .open(&destination.folder)
            .doing(|| "cannot open its folder")?;
        let name = publish_beside(context.snapshot.id, folder, destination, &entry.name)
            .doing(|| "it is hurt, and what is left of it cannot be put in place")?;
        let path_of = |name| destination.folder.path_from(&context.target, name);
        let file = SalvagedFile {
            path: path_of(&entry.name),
            written_to: path_of(&name),
            size: entry.size(),
            lost,
        };
        context.fail_at(&file.path, describe(&file, &name));
        context.salvaged.lock().push(file);
        Ok(())
    }

    /// Writes all that can be read, and says what could not.
    fn fill(&mut self, context: &Context, entry: &Entry, file: &File) -> Result<Vec<Range<u64>>> {
        let (mut lost, mut reached) = (Losses::default(), 0);
        for span in entry.stream.spans_from(context.store, Role::File, 0) {
            context.check()?;
            // The spans go on after a lost list, so the gap before the next says how much it held.
            let Some((offset, span)) = unless_damaged(context, span)? else {
                continue;
            };
            lost.add(reached..offset);
            reached = offset + span.length;
            if let Some(id) = span.chunk {
                self.write_chunk(context, id, file, offset..reached, &mut lost)?;
            }
        }
        lost.add(reached..entry.size());
        file.set_len(entry.size()).doing(|| "cannot write it")?;
        Ok(lost.0)
    }

    fn write_chunk(
        &mut self,
        context: &Context,
        id: ChunkId,
        file: &File,
        place: Range<u64>,
        lost: &mut Losses,
    ) -> Result<()> {
        let (start, length) = (place.start, place.end - place.start);
        let write = |content: &[u8]| {
            file.write_all_at(content, start)
                .doing(|| "cannot write it")
        };
        if let Some(content) = unless_damaged(context, read_chunk(context.store, id, length))? {
            return write(&content);
        }
        let Some(remnant) =
            unless_damaged(context, self.remnants.of(context.store, id, length))?.flatten()
        else {
            lost.add(place);
            return Ok(());
        };
        for part in &remnant.lost {
            lost.add(start + part.start as u64..start + part.end as u64);
        }
        write(&remnant.content)
    }
}

fn is_sound(context: &Context, entry: &Entry) -> Result<bool> {
    for span in entry.stream.spans_from(context.store, Role::File, 0) {
        context.check()?;
        let read = span.and_then(|(_, span)| {
            span.chunk
                .map(|id| read_chunk(context.store, id, span.length))
                .transpose()
        });
        if unless_damaged(context, read)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A program with holes in it must not run with another's rights.
fn without_privileges(entry: &Entry) -> Entry {
    let mut entry = Entry {
        mode: entry.mode & 0o777,
        ..entry.clone()
    };
    entry
        .xattrs
        .retain(|(name, _)| name != b"security.capability");
    entry
}

fn describe(file: &SalvagedFile, name: &[u8]) -> Error {
    let lost = format_size(file.lost.iter().map(|range| range.end - range.start).sum());
    let message = format!(
        "{lost} of its {} are lost; the rest is in {}",
        format_size(file.size),
        escape(name)
    );
    Error::damaged(message).with_remedy(Remedy::RepairFromCopy)
}

/// Gives the temporary file a name that says what it is, and says which. Nothing is ever replaced,
/// since the user may have worked on an earlier salvage. One that is just the same serves instead.
fn publish_beside(
    snapshot: SnapshotId,
    folder: BorrowedFd,
    destination: &Destination,
    name: &[u8],
) -> io::Result<Vec<u8>> {
    let limit = Room::of(folder)
        .ok()
        .map(|room| room.longest_name)
        .filter(|&limit| limit > 0);
    for attempt in 0..MAX_ATTEMPTS {
        let name = salvaged_name(
            snapshot,
            name,
            attempt,
            limit.unwrap_or(MAX_NAME).min(MAX_NAME),
        );
        match target::publish_if_free(folder, &destination.temporary, &name) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            published => return published.map(|()| name),
        }
        if have_same_content(folder, &destination.temporary, &name).unwrap_or(false) {
            destination.discard(folder);
            return Ok(name);
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

fn have_same_content(folder: BorrowedFd, ours: &[u8], theirs: &[u8]) -> io::Result<bool> {
    if !Status::at(folder, theirs)?.is_file() {
        return Ok(false);
    }
    let open = |name| {
        open::file_quietly(folder, name)
            .map(|file| BufReader::with_capacity(1 << 20, File::from(file)))
    };
    let (mut ours, mut theirs) = (open(ours)?, open(theirs)?);
    loop {
        let (one, other) = (ours.fill_buf()?, theirs.fill_buf()?);
        let length = one.len().min(other.len());
        if length == 0 || one[..length] != other[..length] {
            return Ok(one.is_empty() && other.is_empty());
        }
        ours.consume(length);
        theirs.consume(length);
    }
}
