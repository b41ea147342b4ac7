//! Stores one snapshot's tree in another repository, whose keys, and so ids, may differ.

use std::collections::HashMap;
use std::sync::Arc;

use crate::chunks::{Base, ChunkEncoder, ChunkStore, DeltaMode, Hint, Packer, RunMode};
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::pack::Kind;
use crate::ingest::{Change, Feed, Pipeline, Step};
use crate::text::escape;
use crate::tree::lineage::Lineage;
use crate::tree::listing::Follower;
use crate::tree::stream::{Role, Span, Stream, read_chunk};
use crate::tree::walk::Visit;
use crate::tree::{Entry, Snapshot, Walk};

/// How many chunks of a file's previous version are remembered, so that they need not be read
/// again.
const MAX_KNOWN: usize = 1 << 18;

/// The same file or folder, as each of the two repositories has it.
#[derive(Clone)]
pub(crate) struct Twins {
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
            let old = level
                .source
                .find(&entry.name)?
                .zip(level.target.find(&entry.name)?);
            let old = old
                .filter(|(source, target)| source.kind == entry.kind && target.kind == entry.kind);
            let twins = old.map(|(source, target)| Twins {
                source: source.stream,
                target: target.stream,
            });
            if entry.is_folder() {
                walk.enter(&entry);
                feed.step(Step::Enter {
                    name: entry.name.clone(),
                    previous: twins.as_ref().map(|twins| twins.target.clone()),
                })?;
                levels.push(self.level(Some(entry), twins.as_ref()));
            } else {
                self.feed_file(
                    feed,
                    entry,
                    twins.filter(|twins| twins.source.size() == twins.target.size()),
                )?;
            }
        }
        Ok(())
    }

    fn feed_file(self, feed: &mut Feed<'a>, mut entry: Entry, twins: Option<Twins>) -> Result<()> {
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
        let lineage = Arc::new(Lineage::after(twins.as_ref().map(|twins| &twins.target)));
        let known = twins.map(|twins| self.pair_up(&twins)).unwrap_or_default();
        let mut spans = entry
            .stream
            .spans_from(self.source, Role::File, 0)
            .peekable();
        while spans.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(span) = spans.next_if(|_| bytes < self.batch) {
                let (start, span) = span?;
                bytes += span.chunk.map_or(1024, |_| span.length);
                batch.push((
                    start,
                    span,
                    span.chunk.and_then(|id| known.get(&id).copied()),
                ));
            }
            let lineage = lineage.clone();
            feed.task(bytes, move |worker| {
                let copy = |(start, span, known)| {
                    self.copy_span(&mut worker.encoder, &lineage, start, span, known)
                };
                batch
                    .into_iter()
                    .map(copy)
                    .collect::<Result<_>>()
                    .map(Step::Spans)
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

    fn copy_span(
        &self,
        encoder: &mut ChunkEncoder,
        lineage: &Lineage,
        start: u64,
        span: Span,
        known: Option<ChunkId>,
    ) -> Result<Span> {
        self.target.repo.observer.advance(0, span.length);
        let Some(id) = span.chunk else {
            return Ok(span);
        };
        if let Some(known) = known
            && self.target.has(known)?
        {
            lineage.pass(self.target, start as i64, span.length as i64, known);
            return Ok(Span {
                chunk: Some(known),
                ..span
            });
        }
        let chunk = read_chunk(self.source, id, span.length)?;
        // A base may have been pruned, or belong to a snapshot that is not copied or is copied
        // later. Then the chunk is stored as a snapshot would store it.
        let id = match self.shared_bases(id)? {
            Some(bases) => encoder.put(Kind::Data, &chunk, Hint::Given(&bases))?.0,
            None => lineage.store_chunk(encoder, start as i64, &chunk)?,
        };
        Ok(Span {
            chunk: Some(id),
            ..span
        })
    }

    /// The bases of a chunk that the source has as a delta, if the target has them all whole.
    fn shared_bases(&self, id: ChunkId) -> Result<Option<Vec<Base>>> {
        let mut bases = Vec::new();
        for base in self
            .source
            .route(id)?
            .map(|route| route.bases)
            .unwrap_or_default()
        {
            let Ok(content) = self.source.read_copy(&base) else {
                return Ok(None);
            };
            let id = self.target.repo.keys.chunk_id(&content);
            let route = self.target.route(id)?;
            if !route.is_some_and(|route| route.is_reliable() && !route.place.is_delta()) {
                return Ok(None);
            }
            bases.push((id, content));
        }
        Ok((!bases.is_empty()).then_some(bases))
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
) -> Result<Snapshot> {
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
    Ok(copy)
}
