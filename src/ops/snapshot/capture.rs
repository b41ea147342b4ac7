//! Feeds what a scan finds into the pipeline, comparing it with the parent snapshot on the way.
//!
//! Small files are read by the workers, many to a batch. Large files and streams are read and cut here, and
//! their segments go to the workers, so that one huge file keeps all cores busy too.

use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::sync::Arc;

use jiff::Timestamp;
use lru::LruCache;
use parking_lot::Mutex;

use super::{SnapshotOptions, guard, own_folders, witness};
use crate::error::{Error, Result};
use crate::live::accounts::Accounts;
use crate::live::describe;
use crate::live::folder::Cursor;
use crate::live::scan::{Found, Scan, Spot, xattrs_or_error};
use crate::live::source_file::SourceFile;
use crate::live::sources::Sources;
use crate::live::status::Status;
use crate::live::xattrs::Subject;
use crate::observer::{Event, Observer};
use crate::ops::pipeline::{Built, Change, Feed, Pipeline, Step, Worker};
use crate::store::{Store, Writer};
use crate::text::escape;
use crate::tree::lineage::Lineage;
use crate::tree::listing::{Entries, Follower};
use crate::tree::segment::{Input, Segmenter};
use crate::tree::stream::Stream;
use crate::{Chunker, Entry, EntryKind, Exclusions, FileTime, Snapshot};

/// How often a file that keeps changing is read; one that is very large, once less.
const READS: usize = 3;
const VERY_LARGE: u64 = 256 << 20;
/// How many files with several names are remembered, so that each is read once.
const LINKS: NonZeroUsize = NonZeroUsize::new(16 << 10).unwrap();

/// Where the content of a file that is being read goes.
trait Sink {
    fn cursor(&mut self) -> &mut Cursor;

    /// Takes all of `input`, in place of anything taken before. The inner error is the input's.
    fn take(&mut self, input: &mut dyn Input, lineage: &Arc<Lineage>) -> Result<io::Result<()>>;
}

pub(super) struct Capture<'a> {
    writer: &'a Writer,
    store: &'a Store,
    observer: &'a dyn Observer,
    chunker: Chunker,
    exclusions: &'a Exclusions,
    force: bool,
    root: Vec<u8>,
    time: FileTime,
    now: FileTime,
    /// When the parent began to read.
    parent_started: Option<FileTime>,
    /// All the parent's chunks are known to be there.
    parent_is_whole: bool,
    accounts: Accounts,
    links: Mutex<LruCache<(u64, u64), Entry>>,
}

impl<'a> Capture<'a> {
    pub fn new(
        writer: &'a Writer,
        chunker: Chunker,
        options: &'a SnapshotOptions,
        snapshot: &Snapshot,
        parent: Option<&Snapshot>,
    ) -> Self {
        Self {
            writer,
            store: writer.store(),
            observer: &*writer.store().vault.observer,
            chunker,
            exclusions: &options.exclusions,
            force: options.force,
            root: snapshot.root_bytes().to_vec(),
            time: snapshot.time.into(),
            now: Timestamp::now().into(),
            parent_started: parent.filter(|_| !options.force).map(|parent| parent.started.into()),
            parent_is_whole: parent.is_some_and(|parent| witness::vouches_for(writer.store(), parent)),
            accounts: Accounts::default(),
            links: Mutex::new(LruCache::sparse(LINKS)),
        }
    }

    pub fn run(
        self,
        sources: &Sources,
        previous: Option<&Entry>,
        streams: &mut [Box<dyn Read + Send>],
    ) -> Result<Built> {
        let shunned = own_folders(&self.store.vault);
        let scan = Scan::new(sources, self.exclusions, &shunned, self.observer)?;
        let previous = previous.map(Entry::listing);
        let pipeline = Pipeline {
            writer: self.writer,
            workers: self.store.vault.workers(),
            root: &self.root,
            previous: previous.cloned(),
            added: &|path, entry, change| self.added(path, entry, change),
        };
        let only_entry =
            previous.filter(|_| sources.top.children.len() == 1).and_then(|listing| self.only_entry(listing));
        pipeline.run(|feed| scan.ahead(|scan| self.feed_tree(feed, scan, previous, only_entry, streams)))
    }

    fn segmenter(&self) -> Segmenter {
        Segmenter::new(self.chunker.cutter(), self.writer.block_size())
    }

    fn added(&self, path: &[u8], entry: &Entry, change: Change) {
        let action = ["new", "changed", "unchanged"][change as usize];
        self.observer.event(Event::Item { path, action });
        self.observer.advance(1, 0);
        if let Some(link) = entry.link.filter(|_| entry.is_file() && change != Change::Unchanged) {
            self.links.lock().put((link.device, entry.inode), entry.clone());
        }
    }

    /// A single source that has another name each time, such as a dated dump, still has a previous version.
    fn only_entry(&self, listing: &Stream) -> Option<Entry> {
        let mut entries = Entries::new(self.store, listing);
        entries.next()?.ok().filter(|_| entries.next().is_none())
    }

    fn feed_tree<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        scan: &mut dyn Iterator<Item = Found>,
        previous: Option<&Stream>,
        mut only_entry: Option<Entry>,
        streams: &mut [Box<dyn Read + Send>],
    ) -> Result<()> {
        let mut levels = vec![(None, Follower::new(self.store, previous))];
        let mut reader = self.segmenter();
        let mut cursor = Cursor::default();
        while let Some((found, (_, follower))) = scan.next().zip(levels.last_mut()) {
            let mut old_version = |name: &[u8]| Ok::<_, Error>(follower.find(name)?.or(only_entry.take()));
            match found {
                Found::Enter { name, status, xattrs, led_to } => {
                    let previous = old_version(&name)?.filter(Entry::is_folder).map(|old| old.stream);
                    let entry = match status {
                        Some(status) => {
                            describe::entry(name.clone(), EntryKind::Folder, &status, &self.accounts)
                        }
                        None => {
                            describe::invented(name.clone(), EntryKind::Folder, self.time, &self.accounts)
                        }
                    };
                    levels.push((
                        Some(Entry { xattrs, led_to, ..entry }),
                        Follower::new(self.store, previous.as_ref()),
                    ));
                    feed.step(Step::Enter { name, previous })?;
                }
                Found::Leave { is_partial } => {
                    let entry = levels.pop().and_then(|(entry, _)| entry);
                    feed.step(
                        entry.map_or(Step::Nothing, |entry| Step::Leave(Entry { is_partial, ..entry })),
                    )?;
                }
                Found::Failed { name, error } => feed.step(Step::Missing { name, error })?,
                Found::Other { name, spot, status } => {
                    let old = old_version(&name)?;
                    let sink = Dispatcher { capture: self, feed, cursor: &mut cursor, reader: &mut reader };
                    self.feed_other(sink, name, spot, status, old)?;
                }
                Found::Stream { name, number } => {
                    let old = old_version(&name)?.filter(Entry::is_file);
                    let sink = Dispatcher { capture: self, feed, cursor: &mut cursor, reader: &mut reader };
                    self.feed_stream(sink, name, &mut streams[number], old)?;
                }
            }
        }
        Ok(())
    }

    fn feed_stream(
        &self,
        mut sink: Dispatcher,
        name: Vec<u8>,
        stream: &mut dyn Input,
        old: Option<Entry>,
    ) -> Result<()> {
        let lineage = Arc::new(Lineage::after(old.as_ref().map(|old| &old.stream)));
        sink.take(stream, &lineage)?.map_err(|cause| {
            Error::new(crate::ErrorKind::Other, format!("cannot read {}: {cause}", escape(&name)))
                .with_hint("no snapshot was made")
        })?;
        if sink.reader.offset() == 0 && !self.force && old.as_ref().is_some_and(|old| old.size() > 0) {
            return Err(guard::emptied(&escape(&name))
                .with_hint("check what should have written it; if it really is empty now, use --force"));
        }
        let entry = describe::invented(name, EntryKind::File, self.time, &self.accounts);
        sink.feed.step(Step::EndOfFile {
            entry,
            change: if old.is_some() { Change::Changed } else { Change::New },
            flaw: None,
        })
    }

    fn feed_other<'s>(
        &'s self,
        mut sink: Dispatcher<'_, 's>,
        name: Vec<u8>,
        spot: Spot,
        status: Status,
        old: Option<Entry>,
    ) -> Result<()> {
        if !status.is_file() {
            let step = self
                .describe_special(sink.cursor, &name, &spot, &status, old)
                .unwrap_or_else(|cause| failed(name, cause));
            return sink.feed.step(step);
        }
        let change = if old.is_some() { Change::Changed } else { Change::New };
        let with_content_of = move |name, known: Entry| {
            self.observer.advance(0, status.size);
            Entry {
                stream: known.stream,
                xattrs: known.xattrs,
                ..describe::entry(name, EntryKind::File, &status, &self.accounts)
            }
        };
        let is_unchanged = |old: &Entry| {
            self.parent_started.is_some_and(|started| describe::is_unchanged(&status, old, started, self.now))
        };
        let old = match old {
            Some(old) if self.parent_is_whole && is_unchanged(&old) => {
                return sink.feed.step(Step::Add {
                    entry: with_content_of(name, old),
                    change: Change::Unchanged,
                    flaw: None,
                });
            }
            Some(old) if is_unchanged(&old) => {
                // Looking its chunks up is some work too.
                return sink.feed.task(status.size / 64, move |worker| {
                    match old.stream.is_reliable(self.store)? {
                        true => Ok(Step::Add {
                            entry: with_content_of(name, old),
                            change: Change::Unchanged,
                            flaw: None,
                        }),
                        false => self.read_in_worker(worker, name, &spot, Lineage::Lost, change, None),
                    }
                });
            }
            old => old,
        };
        let other_name = (status.names > 1)
            .then(|| self.links.lock().get(&(status.identity.device, status.identity.inode)).cloned());
        if let Some(known) = other_name
            .flatten()
            .filter(|known| (known.inode, known.size(), known.modified, known.changed) == status.version())
        {
            return sink.feed.step(Step::Add { entry: with_content_of(name, known), change, flaw: None });
        }
        let lineage = Lineage::after(old.as_ref().filter(|old| old.is_file()).map(|old| &old.stream));
        if status.size < self.writer.block_size() as u64 {
            return sink.feed.task(status.size, move |worker| {
                self.read_in_worker(worker, name, &spot, lineage, change, old)
            });
        }
        let step = match self.read_file(&mut sink, &name, &spot, lineage)? {
            Ok((entry, flaw)) => {
                Step::EndOfFile { change: compare(&entry, old.as_ref(), |_| true), entry, flaw }
            }
            Err(cause) => sink.feed.step(Step::Restart).map(|()| failed(name, cause))?,
        };
        sink.feed.step(step)
    }

    fn describe_special(
        &self,
        cursor: &mut Cursor,
        name: &[u8],
        spot: &Spot,
        status: &Status,
        old: Option<Entry>,
    ) -> io::Result<Step> {
        let folder = spot.open_folder(cursor)?;
        let Some(kind) = describe::kind(folder, &spot.name, status)? else { return Ok(Step::Nothing) };
        let (xattrs, flaw) = xattrs_or_error(Subject::Named(folder, &spot.name));
        let entry = Entry { xattrs, ..describe::entry(name.to_vec(), kind, status, &self.accounts) };
        Ok(Step::Add { change: compare(&entry, old.as_ref(), |_| true), entry, flaw })
    }

    fn read_in_worker(
        &self,
        worker: &mut Worker,
        name: Vec<u8>,
        spot: &Spot,
        lineage: Lineage,
        change: Change,
        old: Option<Entry>,
    ) -> Result<Step> {
        let mut sink = Storer { capture: self, worker, stream: Stream::default() };
        Ok(match self.read_file(&mut sink, &name, spot, lineage)? {
            Ok((entry, flaw)) => {
                let entry = Entry { stream: sink.stream, ..entry };
                let change = if old.is_some() {
                    compare(&entry, old.as_ref(), |old| old.stream == entry.stream)
                } else {
                    change
                };
                Step::Add { entry, change, flaw }
            }
            Err(cause) => failed(name, cause),
        })
    }

    /// Reads a file into `sink`, again if it changes meanwhile, and gives its entry without the content.
    fn read_file(
        &self,
        sink: &mut dyn Sink,
        name: &[u8],
        spot: &Spot,
        lineage: Lineage,
    ) -> Result<io::Result<(Entry, Option<Error>)>> {
        let lineage = Arc::new(lineage);
        for attempt in 1.. {
            let mut file =
                match spot.open_folder(sink.cursor()).and_then(|folder| SourceFile::open(folder, &spot.name))
                {
                    Ok(file) => file,
                    Err(cause) => return Ok(Err(cause)),
                };
            let (xattrs, mut flaw) = xattrs_or_error(Subject::Open(file.descriptor()));
            match sink.take(&mut file, &lineage)?.and_then(|()| file.held_still()) {
                Ok(true) => {}
                Ok(false) if attempt + usize::from(file.status.size > VERY_LARGE) < READS => continue,
                Ok(false) => {
                    flaw = Some(Error::new(
                        crate::ErrorKind::Other,
                        "it kept changing while it was read, and may be stored half changed",
                    ))
                }
                Err(cause) => return Ok(Err(cause)),
            }
            let mut entry = Entry {
                xattrs,
                ..describe::entry(name.to_vec(), EntryKind::File, &file.status, &self.accounts)
            };
            if flaw.is_some() {
                // So that it never passes for unchanged.
                entry.changed = FileTime::default();
            }
            return Ok(Ok((entry, flaw)));
        }
        unreachable!("the attempts do not run out")
    }
}

/// A file that had to be read, perhaps only to be sure, may still turn out to be as it was.
fn compare(entry: &Entry, old: Option<&Entry>, has_same_content: impl Fn(&Entry) -> bool) -> Change {
    let facts =
        |entry: &Entry| (entry.modified, entry.changed, entry.inode, entry.mode, entry.uid, entry.gid);
    match old {
        None => Change::New,
        Some(old)
            if old.kind == entry.kind
                && facts(old) == facts(entry)
                && old.xattrs == entry.xattrs
                && has_same_content(old) =>
        {
            Change::Unchanged
        }
        Some(_) => Change::Changed,
    }
}

/// A file that has vanished since it was listed is not missing from the snapshot: it is not there.
fn failed(name: Vec<u8>, cause: io::Error) -> Step {
    if cause.kind() == io::ErrorKind::NotFound {
        Step::Nothing
    } else {
        Step::Missing { name, error: Error::io("cannot read it", cause) }
    }
}

/// Hands each segment to a worker.
struct Dispatcher<'d, 's> {
    capture: &'s Capture<'s>,
    feed: &'d mut Feed<'s>,
    cursor: &'d mut Cursor,
    reader: &'d mut Segmenter,
}

impl Sink for Dispatcher<'_, '_> {
    fn cursor(&mut self) -> &mut Cursor {
        self.cursor
    }

    fn take(&mut self, input: &mut dyn Input, lineage: &Arc<Lineage>) -> Result<io::Result<()>> {
        let observer = self.capture.observer;
        self.feed.step(Step::Restart)?;
        self.feed.segments(input, self.reader, lineage, move |length| observer.advance(0, length))
    }
}

/// Stores everything itself, in a worker.
struct Storer<'w, 'l> {
    capture: &'w Capture<'w>,
    worker: &'w mut Worker<'l>,
    stream: Stream,
}

impl Sink for Storer<'_, '_> {
    fn cursor(&mut self) -> &mut Cursor {
        &mut self.worker.cursor
    }

    fn take(&mut self, input: &mut dyn Input, lineage: &Arc<Lineage>) -> Result<io::Result<()>> {
        let stream = self.worker.store_stream(input, || self.capture.segmenter(), lineage)?;
        Ok(stream.map(|stream| self.stream = stream))
    }
}
