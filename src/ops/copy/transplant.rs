//! Stores one snapshot's tree in another repository, whose keys, and so ids, may differ.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::recipes::WaitingRecipes;
use super::sending::{ChunkSender, Outgoing};
use crate::chunks::{ChunkStore, DeltaMode, Downloads, Packer, RunMode};
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::ingest::{Change, Feed, Pipeline, Step};
use crate::text::escape;
use crate::tree::lineage::Lineage;
use crate::tree::listing::Follower;
use crate::tree::stream::{Role, Stream};
use crate::tree::walk::Visit;
use crate::tree::{Entry, Snapshot, Walk};

/// How many chunks of a file's previous version are remembered, so that they need not be read
/// again.
const MAX_KNOWN: usize = 1 << 18;

/// The same file or folder, as each of the two repositories has it.
#[derive(Clone)]
pub(crate) struct Twins {
    /// Empty if only the target has it. It then still has the bases for deltas.
    source: Stream,
    target: Stream,
}

impl Twins {
    pub fn of(source: &Snapshot, target: &Snapshot) -> Result<Self> {
        Ok(Self {
            source: source.top()?.stream,
            target: target.top()?.stream,
        })
    }

    pub fn only_in_target(target: &Snapshot) -> Result<Self> {
        Ok(Self {
            source: Stream::default(),
            target: target.top()?.stream,
        })
    }
}

struct Level<'a> {
    entry: Option<Entry>,
    source: Follower<'a>,
    target: Follower<'a>,
}

#[derive(Clone, Copy)]
struct Copier<'a> {
    source: &'a ChunkStore,
    target: &'a ChunkStore,
    batch: u64,
}

impl<'a> Copier<'a> {
    fn level(&self, entry: Option<Entry>, twins: Option<&Twins>) -> Level<'a> {
        let source = Follower::new(self.source, twins.map(|twins| &twins.source));
        Level {
            entry,
            source,
            target: Follower::new(self.target, twins.map(|twins| &twins.target)),
        }
    }

    fn feed_tree(
        self,
        feed: &mut Feed<'a>,
        snapshot: &Snapshot,
        twins: Option<&Twins>,
    ) -> Result<()> {
        let mut walk = Walk::new(self.source, &snapshot.top()?, b"");
        let mut levels = vec![self.level(None, twins)];
        while let Some((visit, level)) = walk.visit().zip(levels.last_mut()) {
            let entry = match visit {
                Visit::Entry(entry) => entry,
                Visit::Failed(error) => {
                    return Err(error.context(format!("cannot list '{}'", escape(walk.path()))));
                }
                Visit::Leave => {
                    feed.step(
                        levels
                            .pop()
                            .and_then(|level| level.entry)
                            .map_or(Step::Nothing, Step::Leave),
                    )?;
                    continue;
                }
            };
            let stream_of = |old: Option<Entry>| {
                let old = old.filter(|old| old.kind == entry.kind);
                old.map(|old| old.stream)
            };
            let source = stream_of(level.source.find(&entry.name)?).unwrap_or_default();
            let target = stream_of(level.target.find(&entry.name)?);
            let twins = target.map(|target| Twins { source, target });
            if entry.is_folder() {
                walk.enter(&entry);
                feed.step(Step::Enter {
                    name: entry.name.clone(),
                    previous: twins.as_ref().map(|twins| twins.target.clone()),
                })?;
                levels.push(self.level(Some(entry), twins.as_ref()));
            } else {
                self.feed_file(feed, entry, twins)?;
            }
        }
        Ok(())
    }

    fn feed_file(self, feed: &mut Feed<'a>, mut entry: Entry, twins: Option<Twins>) -> Result<()> {
        let previous = twins.as_ref().map(|twins| twins.target.clone());
        let twins = twins.filter(|twins| twins.source.size() == twins.target.size());
        if let Some(twins) = twins.as_ref().filter(|twins| twins.source == entry.stream)
            && twins.target.is_reliable(self.target)?
        {
            self.target.repo.observer.advance(0, entry.size());
            entry.stream = twins.target.clone();
            return feed.step(Step::Add {
                entry,
                change: Change::Unchanged,
                flaw: None,
            });
        }
        let known = twins.map(|twins| self.pair_up(&twins)).unwrap_or_default();
        let recipes = Arc::new(Mutex::new(WaitingRecipes::default()));
        let sender = Arc::new(ChunkSender {
            source: self.source,
            target: self.target,
            file: entry.stream.clone(),
            lineage: Lineage::after(previous.as_ref()),
            sums: Default::default(),
        });
        let mut number = 0;
        let mut spans = entry
            .stream
            .spans_from(self.source, Role::File, 0)
            .peekable();
        while spans.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(span) = spans.next_if(|_| bytes < self.batch) {
                let (start, span) = span?;
                bytes += span.chunk.map_or(1024, |_| span.length);
                batch.push(Outgoing {
                    start,
                    span,
                    known: span.chunk.and_then(|id| known.get(&id).copied()),
                    number,
                });
                number += usize::from(span.chunk.is_some());
            }
            let is_last = spans.peek().is_none();
            let (to_assembler, from_worker) = crossbeam_channel::bounded(1);
            let sender = sender.clone();
            feed.task(bytes, move |worker| {
                let send = |outgoing| sender.send(&mut worker.encoder, outgoing);
                let sent: Vec<_> = batch.iter().map(send).collect::<Result<_>>()?;
                let _ = to_assembler.send(sent);
                Ok(Step::Nothing)
            })?;
            let recipes = recipes.clone();
            feed.in_order(move |worker| {
                let sent = from_worker.try_recv().map_err(|_| Error::interrupted())?;
                let mut recipes = recipes.lock();
                let spans = recipes.take(&mut worker.encoder, sent)?;
                if is_last {
                    recipes.finish(&mut worker.encoder)?;
                }
                Ok(Step::Spans(spans))
            })?;
        }
        feed.step(Step::EndOfFile {
            entry,
            change: Change::New,
            flaw: None,
        })
    }

    /// The target's ids for the source's. A copy keeps the cuts, so the two lists run side by side.
    fn pair_up(&self, twins: &Twins) -> HashMap<ChunkId, ChunkId> {
        let source = twins
            .source
            .spans_from(self.source, Role::File, 0)
            .map_while(Result::ok);
        let pairs = source.zip(
            twins
                .target
                .spans_from(self.target, Role::File, 0)
                .map_while(Result::ok),
        );
        let pairs = pairs
            .take_while(|((_, source), (_, target))| source.length == target.length)
            .take(MAX_KNOWN);
        pairs
            .filter_map(|((_, source), (_, target))| source.chunk.zip(target.chunk))
            .collect()
    }
}

/// Stores a snapshot's tree in `target`, and gives its record there, not yet committed. `twins` is
/// a tree that both have, whose files are not read again.
pub(crate) fn transplant(
    source: &ChunkStore,
    target: &Arc<ChunkStore>,
    snapshot: &Snapshot,
    twins: Option<Twins>,
    deltas: DeltaMode,
) -> Result<(Snapshot, Downloads)> {
    let observer = &*target.repo.observer;
    observer.stage("Copying", snapshot.totals.files, snapshot.totals.bytes);
    let packer = Packer::new(target, deltas, RunMode::Real);
    let pipeline = Pipeline {
        packer: &packer,
        workers: source.repo.readers().min(target.repo.threads + 2),
        root: b"",
        previous: twins.as_ref().map(|twins| twins.target.clone()),
        added: &|_, _, _| observer.advance(1, 0),
    };
    let copier = Copier {
        source,
        target,
        batch: packer.block_size() as u64,
    };
    let built = pipeline.run(|feed| copier.feed_tree(feed, snapshot, twins.as_ref()))?;
    let written = packer.finish()?;
    let mut copy = snapshot.clone();
    copy.set_top(&built.listing, built.contents);
    copy.totals.added_bytes = written.stored();
    Ok((copy, written.downloads))
}
