//! Stores versions again under another chunker, as one snapshot after another would.

use std::sync::Arc;

use jiff::Timestamp;

use super::content::{Source, size_of, unwrap_error};
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, DeltaMode, Packer, RunMode, Savings};
use crate::error::{Error, Result};
use crate::fs::Exclusions;
use crate::ingest::{Built, Change, Feed, Pipeline, Step, Worker, length_of};
use crate::repo::RepoFiles;
use crate::tree::likeness::Namesakes;
use crate::tree::lineage::Lineage;
use crate::tree::listing::Follower;
use crate::tree::segment::Segmenter;
use crate::tree::stream::Stream;
use crate::tree::walk::{Visit, Walk};
use crate::tree::{Entry, Snapshot, listing, records};
use crate::unpack::{UnpackMode, Unpacker};

/// What every version is called, whatever its own name.
const ROOT_NAME: &str = "data";
/// Stands for the source's path in a record, where only its length matters.
const TYPICAL_PATH: &str = "/home/someone/data";
/// With chunks this large there is memory for only one worker.
const HUGE_CHUNK: usize = 4 << 20;

/// The settings of a snapshot that decide what it stores.
#[derive(Clone, Copy)]
pub(super) struct Method<'a> {
    pub chunker: &'a Chunker,
    pub deltas: DeltaMode,
    pub unpack: UnpackMode,
}

pub(super) struct Replay<'a> {
    source: &'a Source,
    method: Method<'a>,
    pub store: Arc<ChunkStore>,
    /// The versions stored so far.
    pub roots: Vec<Entry>,
    /// The listing that holds the last of them.
    top: Option<Stream>,
}

/// An entry's previous version: as the source has it, and as it was stored again.
struct Before {
    original: Entry,
    stored: Entry,
}

impl<'a> Replay<'a> {
    pub fn new(source: &'a Source, repo: &Arc<RepoFiles>, method: Method<'a>) -> Result<Self> {
        Ok(Self {
            source,
            method,
            store: ChunkStore::open(repo)?,
            roots: Vec::new(),
            top: None,
        })
    }

    /// Stores the source's next version.
    pub fn store_next(&mut self) -> Result<Savings> {
        let root = Entry {
            name: ROOT_NAME.into(),
            ..self.source.roots[self.roots.len()].clone()
        };
        self.store.begin_another_run()?;
        let packer = Packer::new(&self.store, self.method.deltas, RunMode::Real);
        let built = self.build(&packer, &root)?;
        let savings = packer.finish()?;

        let stored = listing::find(&self.store, &built.listing, &root.name)?;
        self.roots.push(
            stored.ok_or_else(|| Error::damaged("a version is missing from its own listing"))?,
        );
        let overhead = savings.overhead + record_size(&self.store.repo, &built)?;
        self.top = Some(built.listing);
        Ok(Savings {
            bytes: size_of(&root),
            overhead,
            ..savings
        })
    }

    /// Each worker holds several chunks and their bases. The processor time is the same however
    /// many share it.
    fn workers(&self) -> usize {
        if self.method.chunker.max_size() >= HUGE_CHUNK {
            1
        } else {
            self.store.repo.threads
        }
    }

    fn build(&self, packer: &Packer, root: &Entry) -> Result<Built> {
        let original = self.source.roots[..self.roots.len()].last();
        let before = Before::of(original.cloned(), self.roots.last().cloned());
        let unpacker = Unpacker::new(packer, self.method.chunker, self.method.unpack);
        let feeder = Feeder {
            source: self.source,
            store: &self.store,
            chunker: self.method.chunker,
            unpacker: &unpacker,
            block_size: packer.block_size(),
        };
        let pipeline = Pipeline {
            packer,
            workers: self.workers(),
            root: b"",
            previous: self.top.clone(),
            added: &|_, _, _| {},
        };
        pipeline.run(|feed| feeder.feed_version(feed, root, before))
    }
}

/// What the record of such a snapshot takes, with its spare.
fn record_size(repo: &RepoFiles, built: &Built) -> Result<u64> {
    let mut snapshot = Snapshot::new(Timestamp::now(), "some-host", TYPICAL_PATH)?;
    snapshot.paths = vec![TYPICAL_PATH.into()];
    snapshot.root = TYPICAL_PATH.into();
    snapshot.exclusions = Some(Exclusions::default().recorded());
    snapshot.set_top(&built.listing, built.contents);
    Ok(2 * records::encode(repo, &snapshot)?.1.len() as u64)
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
    /// For the names that the previous version lacks.
    namesakes: Namesakes<'a>,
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
        let top = &mut Namesakes::new(self.store, None);
        if !root.is_folder() {
            return self.feed_other(feed, root.clone(), before, top);
        }
        let mut levels = vec![self.enter(feed, root.clone(), before, top)?];
        let mut walk = Walk::new(&self.source.browser.store, root, b"");
        while let Some(mut level) = levels.pop() {
            match walk.visit() {
                Some(Visit::Entry(entry)) => {
                    let before = Before::of(
                        level.original.find(&entry.name)?,
                        level.stored.find(&entry.name)?,
                    );
                    if entry.is_folder() {
                        walk.enter(&entry);
                        let inner = self.enter(feed, entry, before, &mut level.namesakes)?;
                        levels.extend([level, inner]);
                    } else {
                        self.feed_other(feed, entry, before, &mut level.namesakes)?;
                        levels.push(level);
                    }
                }
                Some(Visit::Leave) | None => feed.step(Step::Leave(level.folder))?,
                Some(Visit::Failed(error)) => return Err(error),
            }
        }
        Ok(())
    }

    fn enter(
        &self,
        feed: &mut Feed,
        folder: Entry,
        before: Option<Before>,
        namesakes: &mut Namesakes,
    ) -> Result<Level<'_>> {
        let before = before.filter(|before| before.stored.is_folder());
        let (original, stored) = before
            .map(|before| (before.original.stream, before.stored.stream))
            .unzip();
        let previous = match &stored {
            Some(listing) => Some(listing.clone()),
            None => namesakes.folder(&folder.name)?,
        };
        let namesakes = Namesakes::new(self.store, previous.as_ref());
        let name = folder.name.clone();
        feed.step(Step::Enter { name, previous })?;
        Ok(Level {
            folder,
            original: Follower::new(&self.source.browser.store, original.as_ref()),
            stored: Follower::new(self.store, stored.as_ref()),
            namesakes,
        })
    }

    fn feed_other<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        entry: Entry,
        before: Option<Before>,
        namesakes: &mut Namesakes,
    ) -> Result<()> {
        if !entry.is_file() {
            return feed.step(add(entry));
        }
        let previous = match before.filter(|before| before.stored.is_file()) {
            Some(before) if before.original.stream == entry.stream => {
                self.advance(entry.size());
                return feed.step(add(Entry {
                    stream: before.stored.stream,
                    ..entry
                }));
            }
            Some(before) => Some(before.stored.stream),
            None => namesakes.file(&entry.name)?,
        };
        let lineage = Lineage::after(previous.as_ref());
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
