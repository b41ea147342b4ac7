//! Feeds what a scan finds into the pipeline, and decides on the way which files have to be read.

use std::io::{self, Read};
use std::sync::Arc;

use jiff::Timestamp;

use super::disks::{Disks, Findings, Mounts};
use super::dispatcher::Dispatcher;
use super::earlier::{Earlier, Old, Reference};
use super::guard;
use super::links::Links;
use super::options::SnapshotOptions;
use super::reading::{Reader, Wanted};
use super::sink::Sink;
use super::storer::Storer;
use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::folder::Cursor;
use crate::fs::own::OwnFolders;
use crate::fs::scan::{Found, Scan, xattrs_or_error};
use crate::fs::sources::Sources;
use crate::fs::special::SpecialFile;
use crate::fs::spot::{Loss, Spot};
use crate::fs::watch::Watch;
use crate::fs::{Exclusions, describe};
use crate::ingest::{Built, Change, Feed, Pipeline, Step, Worker};
use crate::observer::Event;
use crate::remedy::Remedy;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::text::escape;
use crate::tree::lineage::Lineage;
use crate::tree::{Entry, EntryKind, FileTime, Snapshot};

/// About how many times faster it is to look a file's chunks up than to read it.
const LOOKING_UP_IS_FASTER: u64 = 64;

pub(super) struct Capture<'a> {
    reader: Reader<'a>,
    store: &'a ChunkStore,
    exclusions: &'a Exclusions,
    force: bool,
    references: &'a [Reference],
    /// The snapshots that show whether a source used to hold files.
    yardsticks: &'a [Snapshot],
    root: Vec<u8>,
    time: FileTime,
    now: FileTime,
    links: Links,
}

impl<'a> Capture<'a> {
    pub fn new(
        reader: Reader<'a>,
        options: &'a SnapshotOptions,
        snapshot: &Snapshot,
        references: &'a [Reference],
        yardsticks: &'a [Snapshot],
    ) -> Self {
        Self {
            store: reader.packer.store(),
            reader,
            exclusions: &options.exclusions,
            force: options.force,
            references,
            yardsticks,
            root: snapshot.root_bytes().to_vec(),
            time: snapshot.time.into(),
            now: Timestamp::now().into(),
            links: Links::default(),
        }
    }

    pub fn run(
        self,
        sources: &'a Sources,
        mut disks: Disks<'a>,
        streams: &mut [Box<dyn Read + Send>],
    ) -> Result<(Built, Mounts)> {
        let own = OwnFolders::of(&self.store.repo);
        let mut scan = Scan::new(sources, self.exclusions, &own, self.reader.observer)?;
        let top_watch = scan.top_watch.take();
        let pipeline = Pipeline {
            packer: self.reader.packer,
            workers: self.store.repo.workers(),
            root: &self.root,
            previous: Earlier::top_listing(self.references),
            added: &|path, entry, change| self.added(path, entry, change),
        };
        let built = pipeline.run(|feed| {
            scan.ahead(|scan| self.feed_tree(feed, scan, &mut disks, streams))?;
            self.conclude_folder(feed, top_watch, disks.leave()?)
        })?;
        Ok((built, disks.into_mounts()))
    }

    fn added(&self, path: &[u8], entry: &Entry, change: Change) {
        let action = ["new", "changed", "unchanged"][change as usize];
        self.reader.observer.event(Event::Item { path, action });
        self.reader.observer.advance(1, 0);
        self.links.note(entry);
    }

    fn describe(&self, name: Vec<u8>, kind: EntryKind, status: Option<&Status>) -> Entry {
        match status {
            Some(status) => describe::entry(name, kind, status, &self.reader.accounts),
            None => describe::invented(name, kind, self.time, &self.reader.accounts),
        }
    }

    fn feed_tree<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        scan: &mut dyn Iterator<Item = Found>,
        disks: &mut Disks<'a>,
        streams: &mut [Box<dyn Read + Send>],
    ) -> Result<()> {
        let mut earlier = Earlier::new(self.store, self.references, &self.root);
        let mut folders = Vec::new();
        let cursor = &mut Cursor::default();
        let segmenter = &mut self.reader.segmenter();
        let sink = &mut Dispatcher {
            reader: &self.reader,
            feed,
            cursor,
            segmenter,
        };
        for found in scan {
            if let Found::Other { name, .. } | Found::Stream { name, .. } = &found {
                disks.found_file(name);
            }
            match found {
                Found::Enter {
                    name,
                    status,
                    xattrs,
                    led_to,
                    watch,
                    entire,
                } => {
                    let previous = earlier.enter(&name)?;
                    disks.enter(&name, entire.as_ref());
                    let entry = self.describe(name.clone(), EntryKind::Folder, status.as_ref());
                    folders.push((
                        Entry {
                            xattrs,
                            led_to,
                            ..entry
                        },
                        watch,
                    ));
                    sink.feed.step(Step::Enter { name, previous })?;
                }
                Found::Leave { is_partial } => {
                    let (entry, watch) = folders
                        .pop()
                        .expect("the scan leaves only what it has entered");
                    earlier.leave();
                    if is_partial {
                        disks.doubt();
                        sink.feed.step(Step::Doubt)?;
                    }
                    let findings = disks.leave()?;
                    let is_mount = findings.is_mount;
                    self.conclude_folder(sink.feed, watch, findings)?;
                    sink.feed.step(Step::Leave(Entry { is_mount, ..entry }))?;
                }
                Found::Failed { name, error } => {
                    disks.failed(&name);
                    sink.feed.step(Step::Missing { name, error })?;
                }
                Found::Other { name, spot, status } if spot.is_special_source => {
                    let old = earlier.find(&name, |_| true)?;
                    let lineage = earlier.lineage(&name, old.as_ref())?;
                    let step = self.read_special(sink, name, &spot, &status, old, lineage)?;
                    sink.feed.step(step)?;
                }
                Found::Other { name, spot, status } if status.is_file() => {
                    self.feed_file(sink, &mut earlier, name, spot, status)?;
                }
                Found::Other { name, spot, status } => {
                    let old = earlier.find(&name, |_| true)?;
                    let described = self.describe_other(sink.cursor, &name, &spot, &status, old);
                    sink.feed
                        .step(described.unwrap_or_else(|cause| failed(name, &spot, cause)))?;
                }
                Found::Stream { name, number } => {
                    let old = earlier.find(&name, |_| true)?;
                    let entry = self.describe(name.clone(), EntryKind::File, None);
                    let lineage = earlier.lineage(&name, old.as_ref())?;
                    let read = self.read_stream(sink, entry, &mut streams[number], old, lineage)?;
                    sink.feed
                        .step(read.map_err(|cause| stream_failed(&name, cause))?)?;
                }
            }
        }
        Ok(())
    }

    /// Reports what is wrong with the current folder itself, once all in it has been read.
    fn conclude_folder<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        watch: Option<Arc<Watch>>,
        findings: Findings<'a>,
    ) -> Result<()> {
        let Findings {
            absence,
            vanished,
            empty_source,
            ..
        } = findings;
        for (name, error) in vanished {
            feed.step(Step::Missing { name, error })?;
        }
        if watch.is_none() && absence.is_none() && empty_source.is_none() {
            return Ok(());
        }
        feed.in_order(move |_| {
            // A source or mount that went away during the run explains whatever else was found.
            let went_away = watch.and_then(|watch| watch.confirm().err());
            if let Some(error) = went_away.or(absence) {
                return Ok(Step::Missing {
                    name: Vec::new(),
                    error,
                });
            }
            if let Some(source) = empty_source {
                guard::refuse_excluded_source(self.reader.packer.store(), source, self.yardsticks)?;
            }
            Ok(Step::Nothing)
        })
    }

    /// Gives the step that ends it. The inner error is the stream's.
    fn read_stream(
        &self,
        sink: &mut Dispatcher,
        entry: Entry,
        stream: &mut dyn Read,
        old: Option<Old>,
        lineage: Lineage,
    ) -> Result<io::Result<Step>> {
        let old = old.filter(|old| old.entry.is_file());
        if let Err(cause) = self.reader.read_stream(sink, stream, lineage)? {
            return Ok(Err(cause));
        }
        let in_parent = in_parent(old);
        let had_content = in_parent.as_ref().is_some_and(|old| old.size() > 0);
        if sink.segmenter.offset() == 0 && had_content && !self.force {
            return Err(guard::emptied(&escape(&entry.name)).with_remedy(Remedy::ForceEmptyStream));
        }
        let change = if in_parent.is_some() {
            Change::Changed
        } else {
            Change::New
        };
        Ok(Ok(Step::EndOfFile {
            entry,
            change,
            flaw: None,
        }))
    }

    /// Stores a device or pipe as a file. Its times say nothing of its content, so they are those
    /// of a stream.
    fn read_special(
        &self,
        sink: &mut Dispatcher,
        name: Vec<u8>,
        spot: &Spot,
        status: &Status,
        old: Option<Old>,
        lineage: Lineage,
    ) -> Result<Step> {
        let entry = Entry {
            mode: status.mode & 0o666,
            modified: self.time,
            changed: FileTime::default(),
            inode: 0,
            link: None,
            ..self.describe(name.clone(), EntryKind::File, Some(status))
        };
        let read = match SpecialFile::open(&spot.name, status.kind) {
            Ok(mut file) => self.read_stream(sink, entry, &mut file, old, lineage)?,
            Err(cause) => Err(cause),
        };
        match read {
            Ok(step) => Ok(step),
            Err(cause) => abandon(sink, name, spot, cause),
        }
    }

    /// A symlink, or a device or pipe as such.
    fn describe_other(
        &self,
        cursor: &mut Cursor,
        name: &[u8],
        spot: &Spot,
        status: &Status,
        old: Option<Old>,
    ) -> io::Result<Step> {
        let kind = spot.insist(cursor, |cursor| {
            describe::kind(spot.open_folder(cursor)?, &spot.name, status)
        })?;
        let Some(kind) = kind else {
            return Ok(Step::Nothing);
        };
        let (xattrs, flaw) = xattrs_or_error(Subject::Named(spot.open_folder(cursor)?, &spot.name));
        let entry = Entry {
            xattrs,
            ..self.describe(name.to_vec(), kind, Some(status))
        };
        let change = compare(&entry, in_parent(old).as_ref(), |_| true);
        Ok(Step::Add {
            entry,
            change,
            flaw,
        })
    }

    /// A regular file is taken over from an earlier snapshot if it is unchanged, and otherwise
    /// read.
    fn feed_file<'s>(
        &'s self,
        sink: &mut Dispatcher<'_, 's>,
        earlier: &mut Earlier<'s>,
        name: Vec<u8>,
        spot: Spot,
        status: Status,
    ) -> Result<()> {
        let is_unchanged = |old: &Old| !self.force && old.is_unchanged(&status, self.now);
        match earlier.find(&name, is_unchanged)? {
            Some(old) if is_unchanged(&old) => {
                // The usual case, with no chunk to look up and no attribute to read again.
                if old.from.has_all_chunks && old.entry.changed == status.changed {
                    let entry = self.with_content_of(name, &status, old.entry);
                    return sink.feed.step(Step::Add {
                        entry,
                        change: Change::Unchanged,
                        flaw: None,
                    });
                }
                let wanted = Wanted {
                    path: earlier.path_of(&name),
                    name,
                    spot,
                };
                let weight = status.size / LOOKING_UP_IS_FASTER;
                sink.feed.task(weight, move |worker| {
                    self.reuse(worker, wanted, &status, old)
                })
            }
            old => {
                let lineage = earlier.lineage(&name, old.as_ref())?;
                let wanted = Wanted {
                    path: earlier.path_of(&name),
                    name,
                    spot,
                };
                self.feed_reading(sink, wanted, status, in_parent(old), lineage)
            }
        }
    }

    /// Decides who reads a file: nobody if it is another name of one that was read, a worker if it
    /// is small, and otherwise this thread.
    fn feed_reading<'s>(
        &'s self,
        sink: &mut Dispatcher<'_, 's>,
        wanted: Wanted,
        status: Status,
        old: Option<Entry>,
        lineage: Lineage,
    ) -> Result<()> {
        if status.names > 1 && self.links.is_repeat(&status) {
            // Only once the other name is complete is it known what came of it.
            return sink.feed.in_order(move |worker| {
                let Some(known) = self.links.find(&status) else {
                    return self.read_in_worker(worker, wanted, lineage, old);
                };
                let entry = self.with_content_of(wanted.name, &status, known);
                Ok(added(entry, None, old.as_ref()))
            });
        }
        if status.size < self.reader.packer.block_size() as u64 {
            let read = move |worker: &mut Worker| self.read_in_worker(worker, wanted, lineage, old);
            return sink.feed.task(status.size, read);
        }
        let step = match self.reader.read_file(sink, &wanted, lineage)? {
            Ok((entry, flaw)) => {
                let change = compare(&entry, old.as_ref(), |_| true);
                Step::EndOfFile {
                    entry,
                    change,
                    flaw,
                }
            }
            Err(cause) => abandon(sink, wanted.name, &wanted.spot, cause)?,
        };
        sink.feed.step(step)
    }

    /// The entry of a file that is not read. It keeps the change time and inode that the content
    /// was read at, so that a run that does not ignore them reads it. But the names of one file
    /// have to agree on their inode.
    fn with_content_of(&self, name: Vec<u8>, status: &Status, known: Entry) -> Entry {
        self.reader.observer.advance(0, status.size);
        let entry = self.describe(name, EntryKind::File, Some(status));
        let inode = if entry.link.is_some() {
            entry.inode
        } else {
            known.inode
        };
        Entry {
            stream: known.stream,
            xattrs: known.xattrs,
            changed: known.changed,
            inode,
            ..entry
        }
    }

    /// Takes over an unchanged file, if its chunks are still there.
    fn reuse(
        &self,
        worker: &mut Worker,
        wanted: Wanted,
        status: &Status,
        old: Old,
    ) -> Result<Step> {
        let in_parent = old.from.is_parent;
        if !old.from.has_all_chunks && !old.entry.stream.is_reliable(self.store)? {
            // An entry that nothing equals, so that it counts as changed.
            let old = in_parent.then(|| Entry::new(Vec::new(), EntryKind::Folder));
            return self.read_in_worker(worker, wanted, Lineage::Lost, old);
        }
        let mut entry = self.with_content_of(wanted.name, status, old.entry);
        let mut flaw = None;
        // A change time that is ignored may have moved for the sake of the attributes.
        if entry.changed != status.changed {
            let folder = match wanted.spot.open_folder(&mut worker.cursor) {
                Ok(folder) => folder,
                Err(cause) => return Ok(failed(entry.name, &wanted.spot, cause)),
            };
            let (xattrs, unread) = xattrs_or_error(Subject::Named(folder, &wanted.spot.name));
            entry.xattrs = xattrs;
            flaw = unread;
        }
        let change = if in_parent {
            Change::Unchanged
        } else {
            Change::New
        };
        Ok(Step::Add {
            entry,
            change,
            flaw,
        })
    }

    fn read_in_worker(
        &self,
        worker: &mut Worker,
        wanted: Wanted,
        lineage: Lineage,
        old: Option<Entry>,
    ) -> Result<Step> {
        let mut sink = Storer::new(&self.reader, worker);
        Ok(match self.reader.read_file(&mut sink, &wanted, lineage)? {
            Ok((entry, flaw)) => added(
                Entry {
                    stream: sink.finish()?,
                    ..entry
                },
                flaw,
                old.as_ref(),
            ),
            Err(cause) => failed(wanted.name, &wanted.spot, cause),
        })
    }
}

/// Files count as new, changed or unchanged by the parent alone.
fn in_parent(old: Option<Old>) -> Option<Entry> {
    old.filter(|old| old.from.is_parent).map(|old| old.entry)
}

fn added(entry: Entry, flaw: Option<Error>, in_parent: Option<&Entry>) -> Step {
    Step::Add {
        change: compare(&entry, in_parent, |old| old.stream == entry.stream),
        entry,
        flaw,
    }
}

/// A file that had to be read, perhaps only to be sure, may still turn out to be as it was.
fn compare(
    entry: &Entry,
    old: Option<&Entry>,
    has_same_content: impl Fn(&Entry) -> bool,
) -> Change {
    let facts = |entry: &Entry| {
        (
            entry.modified,
            entry.changed,
            entry.inode,
            entry.mode,
            entry.uid,
            entry.gid,
        )
    };
    let Some(old) = old else { return Change::New };
    let has_same_metadata =
        old.kind == entry.kind && facts(old) == facts(entry) && old.xattrs == entry.xattrs;
    if has_same_metadata && has_same_content(old) {
        Change::Unchanged
    } else {
        Change::Changed
    }
}

fn failed(name: Vec<u8>, spot: &Spot, cause: io::Error) -> Step {
    match spot.loss(&cause) {
        Loss::Deleted => Step::Nothing,
        Loss::WithItsSource => Step::Doubt,
        Loss::Unreadable => Step::Missing {
            name,
            error: Error::io("cannot read it", cause),
        },
    }
}

/// Drops what has been taken of a file that could not be read to its end.
fn abandon(sink: &mut Dispatcher, name: Vec<u8>, spot: &Spot, cause: io::Error) -> Result<Step> {
    sink.restart()?;
    Ok(failed(name, spot, cause))
}

/// Unlike a file, a stream that fails ends the snapshot.
fn stream_failed(name: &[u8], cause: io::Error) -> Error {
    let message = format!("cannot read {}: {cause}", escape(name));
    Error::new(ErrorKind::Other, message)
        .with_source(cause)
        .with_hint("no snapshot was made")
}
