//! Reads one file or stream, and makes sure that what is stored is a state that it really had.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::journal::{Journal, Version};
use super::sink::Sink;
use crate::chunker::Chunker;
use crate::chunks::Packer;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::accounts::Accounts;
use crate::fs::describe;
use crate::fs::folder::Cursor;
use crate::fs::scan::xattrs_or_error;
use crate::fs::source_file::{Conduct, SourceFile};
use crate::fs::spot::{Spot, contradiction, is_absence};
use crate::ingest::length_of;
use crate::observer::Observer;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Format, Got, Input, Segmenter};
use crate::tree::stream::Span;
use crate::tree::{Entry, EntryKind, FileTime};
use crate::unpack::Unpacker;

/// How often a file that keeps changing is read; one that is very large, once less.
const READS: usize = 3;
const VERY_LARGE: u64 = 256 << 20;
const BUFFER: usize = 256 << 10;

/// A file that is to be read.
pub(super) struct Wanted {
    pub name: Vec<u8>,
    /// Its absolute path in the snapshot.
    pub path: Vec<u8>,
    pub spot: Spot,
}

/// A file's entry without its content, and what is wrong with that content.
pub(super) type Taken = (Entry, Option<Error>);

/// What one reading of a file came to.
enum Reading {
    Sound,
    /// It has changed, but all that was read is as it was at one moment, when it had about this
    /// status.
    EarlierState(Status),
    Unsound(Conduct),
}

pub(super) struct Reader<'a> {
    pub packer: &'a Packer,
    pub observer: &'a dyn Observer,
    pub journal: &'a Journal<'a>,
    pub chunker: Chunker,
    pub unpacker: &'a Unpacker<'a>,
    pub accounts: Accounts,
}

impl Reader<'_> {
    pub fn segmenter(&self) -> Segmenter {
        Segmenter::new(self.chunker.cutter(), self.packer.block_size())
    }

    /// Hears of each segment that has been stored.
    pub fn stored(&self, version: Option<Version>, offset: u64, spans: &[Span]) {
        if let Some(version) = version {
            self.journal.note(version, offset, spans);
        }
        self.observer.advance(0, length_of(spans));
    }

    /// Reads a file into `sink`, and again if it changes meanwhile. The inner error is the file's.
    pub fn read_file(
        &self,
        sink: &mut dyn Sink,
        wanted: &Wanted,
        lineage: Lineage,
    ) -> Result<io::Result<Taken>> {
        let spot = &wanted.spot;
        let lineage = Arc::new(lineage);
        let mut attempts = 0;
        let mut has_grown = false;
        loop {
            let open =
                |cursor: &mut Cursor| SourceFile::open(spot.open_folder(cursor)?, &spot.name);
            let mut file = match spot.insist(sink.cursor(), open) {
                Ok(file) => file,
                Err(cause) => return Ok(Err(cause)),
            };
            let (xattrs, flaw) = xattrs_or_error(Subject::Open(file.descriptor()));
            let describe = |status: &Status| Entry {
                xattrs,
                ..describe::entry(wanted.name.clone(), EntryKind::File, status, &self.accounts)
            };

            sink.restart()?;
            let reading = if has_grown {
                self.read_twice(sink, &mut file, &lineage)?
            } else {
                self.read_once(sink, &mut file, &wanted.path, &lineage)?
            };
            attempts += 1;
            let is_last = attempts >= most_reads(&file.status);

            let taken = match reading {
                Ok(Reading::Sound) if flaw.is_none() => (describe(&file.status), None),
                Ok(Reading::Sound) => (never_unchanged(describe(&file.status)), flaw),
                Ok(Reading::EarlierState(status)) => (never_unchanged(describe(&status)), flaw),
                Ok(Reading::Unsound(conduct)) if is_last => (
                    never_unchanged(describe(&file.status)),
                    Some(blame(conduct)),
                ),
                Ok(Reading::Unsound(conduct)) => {
                    has_grown = conduct == Conduct::Grew;
                    continue;
                }
                // On a share, that is what becomes of an open file that is replaced.
                Err(cause) if is_absence(&cause) && spot.is_still_listed(sink.cursor()) => {
                    if is_last {
                        return Ok(Err(contradiction()));
                    }
                    continue;
                }
                Err(cause) => return Ok(Err(cause)),
            };
            return Ok(Ok(taken));
        }
    }

    /// Reads what an interrupted run has not read already.
    fn read_once(
        &self,
        sink: &mut dyn Sink,
        file: &mut SourceFile,
        path: &[u8],
        lineage: &Arc<Lineage>,
    ) -> Result<io::Result<Reading>> {
        let version = self.journal.version(path, &file.status);
        if let Some(version) = version {
            self.skip_stored(sink, file, version, lineage)?;
        }
        if let Err(cause) = sink.take(file, lineage, version)? {
            return Ok(Err(cause));
        }
        Ok(file.conduct().map(|conduct| match conduct {
            Conduct::HeldStill => Reading::Sound,
            conduct => Reading::Unsound(conduct),
        }))
    }

    /// Takes the start of a file from the journal, as far as that has it.
    fn skip_stored(
        &self,
        sink: &mut dyn Sink,
        file: &mut SourceFile,
        version: Version,
        lineage: &Lineage,
    ) -> Result<()> {
        while let Some(spans) = self.journal.recall(version, file.offset())? {
            let end = file.offset().saturating_add(length_of(&spans));
            // A stream cannot be inflated from its middle. Reading its start again is quick, since
            // those chunks are there.
            let needs_its_start = file.offset() == 0
                && end < file.status.size
                && self
                    .unpacker
                    .may_unwrap(Format::of_file(file.descriptor()), lineage);
            if end > file.status.size || needs_its_start {
                break;
            }
            self.observer.advance(0, length_of(&spans));
            sink.take_stored(spans)?;
            file.seek(end);
        }
        Ok(())
    }

    /// Tells a log, which only grows, from a database, which also changes within. If two readings
    /// agree, each byte was the same before and after the first one met the end. So at that moment
    /// the file was just this.
    fn read_twice(
        &self,
        sink: &mut dyn Sink,
        file: &mut SourceFile,
        lineage: &Arc<Lineage>,
    ) -> Result<io::Result<Reading>> {
        file.allow_growth();
        let mut first = Digesting::new(file);
        let mut buffer = vec![0; BUFFER];
        let at_end = loop {
            self.observer.check_cancelled()?;
            match first.get(&mut buffer) {
                Ok(Got::End) => break Status::of(first.file.descriptor()),
                Ok(_) => {}
                Err(cause) => return Ok(Err(cause)),
            }
        };
        let first = first.digest();
        let met_end = file.rewind();
        let mut second = Digesting::new(file);
        let taken = sink.take(&mut second, lineage, None)?;
        let is_same = met_end && second.digest() == first;
        Ok(taken.and_then(|()| {
            Ok(match file.conduct()? {
                Conduct::HeldStill => Reading::Sound,
                Conduct::Grew if is_same => Reading::EarlierState(at_end?),
                conduct => Reading::Unsound(conduct),
            })
        }))
    }

    /// Reads something that can be read only once. The inner error is the stream's.
    pub fn read_stream(
        &self,
        sink: &mut dyn Sink,
        stream: &mut dyn Read,
        lineage: Lineage,
    ) -> Result<io::Result<()>> {
        sink.restart()?;
        let mut input = Stoppable {
            stream,
            observer: self.observer,
            was_stopped: false,
        };
        let read = sink.take(&mut input, &Arc::new(lineage), None)?;
        if input.was_stopped {
            Err(Error::interrupted())
        } else {
            Ok(read)
        }
    }
}

fn most_reads(status: &Status) -> usize {
    if status.size > VERY_LARGE {
        READS - 1
    } else {
        READS
    }
}

/// Takes the change time from an entry that may not be the file as it is now, so that the next run
/// reads it.
fn never_unchanged(entry: Entry) -> Entry {
    Entry {
        changed: FileTime::default(),
        ..entry
    }
}

fn blame(conduct: Conduct) -> Error {
    let why = match conduct {
        Conduct::FellShort => "it ends before its stated size, and is stored cut short",
        Conduct::Overran => "it goes on far beyond its stated size, and is stored cut short",
        _ => "it kept changing while it was read, and may be stored half changed",
    };
    Error::new(ErrorKind::Other, why)
}

/// Passes a file on, and sums up its bytes and holes.
struct Digesting<'a> {
    file: &'a mut SourceFile,
    bytes: blake3::Hasher,
    holes: blake3::Hasher,
}

impl<'a> Digesting<'a> {
    fn new(file: &'a mut SourceFile) -> Self {
        Self {
            file,
            bytes: blake3::Hasher::new(),
            holes: blake3::Hasher::new(),
        }
    }

    fn digest(self) -> [blake3::Hash; 2] {
        [self.bytes.finalize(), self.holes.finalize()]
    }
}

impl Input for Digesting<'_> {
    fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.file()
    }

    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got> {
        let got = self.file.get(buffer)?;
        match got {
            Got::Bytes(length) => _ = self.bytes.update(&buffer[..length]),
            Got::Hole(length) => {
                _ = self
                    .holes
                    .update(&[self.file.offset(), length].map(u64::to_le_bytes).concat())
            }
            Got::End => {}
        }
        Ok(got)
    }
}

/// Asks whether to stop before each read, since a stream may take hours to fill a segment.
struct Stoppable<'a> {
    stream: &'a mut dyn Read,
    observer: &'a dyn Observer,
    was_stopped: bool,
}

impl Read for Stoppable<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.was_stopped |= self.observer.cancelled();
        if self.was_stopped {
            Err(io::Error::other("it was stopped"))
        } else {
            self.stream.read(buffer)
        }
    }
}
