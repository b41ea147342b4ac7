//! Stores versions again under another chunker, as one snapshot after another would.

use std::sync::Arc;

use jiff::Timestamp;

use super::content::{Source, size_of, unwrap_error};
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, DeltaMode, Packer, RunMode, Savings};
use crate::error::{Error, Result};
use crate::ingest::{Change, Feed, Pipeline, Step, Worker, length_of};
use crate::repo::RepoFiles;
use crate::tree::lineage::Lineage;
use crate::tree::listing::Follower;
use crate::tree::segment::Segmenter;
use crate::tree::stream::Stream;
use crate::tree::walk::{Visit, Walk};
use crate::tree::{Entry, Snapshot, listing, records};
use crate::unpack::{UnpackMode, Unpacker};

/// What every version is called, whatever its own name.
const ROOT_NAME: &str = "data";

pub(super) struct Replay<'a> {
    source: &'a Source,
    chunker: &'a Chunker,
    deltas: DeltaMode,
    pub store: Arc<ChunkStore>,
    /// The versions stored so far.
    pub roots: Vec<Entry>,
}

/// An entry's previous version: as the source has it, and as it was stored again.
struct Before {
    original: Entry,
    stored: Entry,
}

impl<'a> Replay<'a> {
    pub fn new(
        source: &'a Source,
        repo: &Arc<RepoFiles>,
        chunker: &'a Chunker,
        deltas: DeltaMode,
    ) -> Result<Self> {
        Ok(Self {
            source,
            chunker,
            deltas,
            store: ChunkStore::open(repo)?,
            roots: Vec::new(),
        })
    }

    /// Stores the source's next version.
    pub fn store_next(&mut self) -> Result<Savings> {
        let (done, rest) = self.source.roots.split_at(self.roots.len());
        let root = Entry {
            name: ROOT_NAME.into(),
            ..rest[0].clone()
        };
        let before = Before::of(done.last().cloned(), self.roots.last().cloned());
        let repo = &self.store.repo;

        self.store.begin_another_run()?;
        let packer = Packer::new(&self.store, self.deltas, RunMode::Real);
        let unpacker = Unpacker::new(&packer, self.chunker, UnpackMode::Auto);
        let feeder = Feeder {
            unpacker: &unpacker,
            source: self.source,
            store: &self.store,
            chunker: self.chunker,
            block_size: packer.block_size(),
        };
        let pipeline = Pipeline {
            packer: &packer,
            workers: repo.threads,
            root: b"",
            previous: None,
            added: &|_, _, _| {},
        };
        let built = pipeline.run(|feed| feeder.feed_version(feed, &root, before))?;
        let savings = packer.finish()?;

        let mut snapshot = Snapshot::new(Timestamp::now(), "host", ROOT_NAME)?;
        snapshot.set_top(&built.listing, built.contents);
        // A snapshot's record has a spare copy.
        let record = 2 * records::encode(repo, &snapshot)?.1.len() as u64;
        let stored = listing::find(&self.store, &built.listing, &root.name)?;
        self.roots.push(
            stored.ok_or_else(|| Error::damaged("a version is missing from its own listing"))?,
        );
        Ok(Savings {
            bytes: size_of(&root),
            overhead: savings.overhead + record,
            ..savings
        })
    }
}

impl Before {
    fn of(original: Option<Entry>, stored: Option<Entry>) -> Option<Self> {
        Some(Self {
            original: original?,
            stored: stored?,
        })
    }
}

/// A folder that is being fed, and the place in its previous version.
struct Level<'a> {
    folder: Entry,
    original: Follower<'a>,
    stored: Follower<'a>,
}

struct Feeder<'a> {
    source: &'a Source,
    store: &'a ChunkStore,
    chunker: &'a Chunker,
    unpacker: &'a Unpacker<'a>,
    block_size: usize,
}

fn add(entry: Entry) -> Step {
    Step::Add {
        entry,
        change: Change::New,
        flaw: None,
    }
}

impl Feeder<'_> {
    fn feed_version<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        root: &Entry,
        before: Option<Before>,
    ) -> Result<()> {
        if !root.is_folder() {
            return self.feed_other(feed, root.clone(), before);
        }
        let mut levels = vec![self.enter(feed, root.clone(), before)?];
        let mut walk = Walk::new(&self.source.browser.store, root, b"");
        while let Some(mut level) = levels.pop() {
            match walk.visit() {
                Some(Visit::Entry(entry)) => {
                    let before = Before::of(
                        level.original.find(&entry.name)?,
                        level.stored.find(&entry.name)?,
                    );
                    levels.push(level);
                    if entry.is_folder() {
                        walk.enter(&entry);
                        levels.push(self.enter(feed, entry, before)?);
                    } else {
                        self.feed_other(feed, entry, before)?;
                    }
                }
                Some(Visit::Leave) | None => feed.step(Step::Leave(level.folder))?,
                Some(Visit::Failed(error)) => return Err(error),
            }
        }
        Ok(())
    }

    fn enter(&self, feed: &mut Feed, folder: Entry, before: Option<Before>) -> Result<Level<'_>> {
        let before = before.filter(|before| before.stored.is_folder());
        let (original, stored) = before
            .map(|before| (before.original.stream, before.stored.stream))
            .unzip();
        feed.step(Step::Enter {
            name: folder.name.clone(),
            previous: stored.clone(),
        })?;
        Ok(Level {
            folder,
            original: Follower::new(&self.source.browser.store, original.as_ref()),
            stored: Follower::new(self.store, stored.as_ref()),
        })
    }

    fn feed_other<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        entry: Entry,
        before: Option<Before>,
    ) -> Result<()> {
        if !entry.is_file() {
            return feed.step(add(entry));
        }
        let lineage = match before.filter(|before| before.stored.is_file()) {
            Some(before) if before.original.stream == entry.stream => {
                self.advance(entry.size());
                return feed.step(add(Entry {
                    stream: before.stored.stream,
                    ..entry
                }));
            }
            before => Lineage::after(before.as_ref().map(|before| &before.stored.stream)),
        };
        if entry.size() < self.block_size as u64 {
            return feed.task(entry.size(), move |worker| {
                let stream = self.store_small(worker, &entry, &lineage)?;
                Ok(add(Entry { stream, ..entry }))
            });
        }
        let (mut content, lineage) = (self.source.read_ahead(&entry), Arc::new(lineage));
        feed.segments(
            &mut content,
            &mut self.segmenter(),
            &lineage,
            self.unpacker,
            |_, spans| self.advance(length_of(spans)),
        )?
        .map_err(unwrap_error)?;
        drop(content);
        feed.step(Step::EndOfFile {
            entry,
            change: Change::New,
            flaw: None,
        })
    }

    fn store_small(&self, worker: &mut Worker, file: &Entry, lineage: &Lineage) -> Result<Stream> {
        let mut content = Vec::new();
        self.source.read(file, 0, file.size(), &mut content)?;
        worker
            .store_stream(
                &mut &content[..],
                || self.segmenter(),
                lineage,
                self.unpacker,
            )?
            .map_err(unwrap_error)
    }

    fn segmenter(&self) -> Segmenter {
        Segmenter::new(self.chunker.cutter(), self.block_size)
    }

    fn advance(&self, bytes: u64) {
        self.store.repo.observer.advance(0, bytes);
    }
}
