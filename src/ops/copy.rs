//! Copying snapshots to another repository, whose keys, and so ids, may differ.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;

use crate::chunks::{Base, ChunkEncoder, ChunkStore, DeltaMode, Hint, Packer, RunMode};
use crate::crypto::ChunkId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::pack::Kind;
use crate::gc::amend::amend;
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::session::Session;
use crate::ingest::{Change, Feed, Pipeline, Step};
use crate::remedy::Remedy;
use crate::repository::Repository;
use crate::text::escape;
use crate::tree::lineage::Lineage;
use crate::tree::listing::Follower;
use crate::tree::records::Records;
use crate::tree::stream::{Role, Span, Stream, read_chunk};
use crate::tree::walk::Visit;
use crate::tree::{Entry, Snapshot, SnapshotId, Walk, records};

/// How many chunks of a file's previous version are remembered, so that they need not be read
/// again.
const MAX_KNOWN: usize = 1 << 18;

/// What a copy did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyReport {
    /// The snapshots copied, oldest first. They keep their ids. Those count too whose copy only
    /// gained a pin or a tag.
    pub copied: Vec<SnapshotId>,
    /// Those that were there already.
    pub present: Vec<SnapshotId>,
    /// Those that are damaged, and were not copied.
    pub damaged: Vec<SnapshotId>,
    /// Bytes that the other repository grew by.
    pub added_bytes: u64,
}

/// The same file or folder, as each of the two repositories has it.
#[derive(Clone)]
pub(super) struct Twins {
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

/// The snapshots that both repositories have, by series and time.
#[derive(Default)]
struct Shared<'a>(HashMap<(&'a str, &'a str), BTreeMap<Timestamp, &'a Snapshot>>);

impl<'a> Shared<'a> {
    fn add(&mut self, snapshot: &'a Snapshot) {
        self.0
            .entry((&snapshot.host, &snapshot.name))
            .or_default()
            .insert(snapshot.time, snapshot);
    }

    /// The one of its series that is nearest in time, and so likely to be most like it.
    fn nearest(&self, to: &'a Snapshot) -> Option<&'a Snapshot> {
        let series = self.0.get(&(&to.host[..], &to.name[..]))?;
        let around = series
            .range(..to.time)
            .next_back()
            .into_iter()
            .chain(series.range(to.time..).next());
        around
            .min_by_key(|(time, _)| time.duration_since(to.time).abs())
            .map(|(_, snapshot)| *snapshot)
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
pub(super) fn transplant(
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

impl Repository {
    /// Copies snapshots into `target`, with their ids, cuts and deltas. What is there already is
    /// not sent again, so a copy that was cut short resumes. A copy that exists gains its
    /// original's pin and tags, and loses nothing: not its own pin or tags, and not the files that
    /// a rewrite has taken out of the original.
    pub fn copy_to(&self, target: &Repository, snapshots: &[Snapshot]) -> Result<CopyReport> {
        if self.location() == target.location() && self.id() == target.id() {
            return Err(Error::invalid(
                "the source and the target are the same repository",
            ));
        }
        let mut session = Session::begin(&target.repo)?;
        let (ours, theirs) = (
            Records::read_cached(&self.repo)?,
            Records::read_cached(&target.repo)?,
        );
        let source = ChunkStore::open(&self.repo)?;
        let mut copies: HashMap<_, _> = theirs
            .current()
            .map(|snapshot| (snapshot.id, snapshot.clone()))
            .collect();
        let (mut shared, mut their_files) = (Shared::default(), theirs.files_by_id());
        ours.current()
            .filter(|snapshot| copies.contains_key(&snapshot.id))
            .for_each(|both| shared.add(both));
        let mut snapshots: Vec<_> = snapshots.iter().collect();
        snapshots.sort_by_key(|snapshot| (snapshot.time, snapshot.started));
        snapshots.dedup_by_key(|snapshot| snapshot.id);
        let (existing, new): (Vec<&Snapshot>, Vec<_>) = snapshots
            .iter()
            .partition(|snapshot| copies.contains_key(&snapshot.id));
        let mut report = CopyReport::default();
        // First, so that a pin arrives even if there is no room for the new snapshots.
        update_copies(&mut session, &existing, &copies, &mut report)?;
        let arrivals: HashMap<_, _> = ours
            .readable
            .iter()
            .map(|record| (record.snapshot.id, record.first_arrived()))
            .collect();
        for snapshot in new {
            let nearest = shared
                .nearest(snapshot)
                .and_then(|other| Some((other, copies.get(&other.id)?)));
            let twins = nearest
                .map(|(source, target)| Twins::of(source, target))
                .transpose()?;
            let first_arrived = arrivals.get(&snapshot.id).copied().flatten();
            match copy_one(
                &source,
                &mut session,
                &Snapshot {
                    first_arrived,
                    ..snapshot.clone()
                },
                twins,
            ) {
                Ok(copy) => {
                    if !target.repo.append_only {
                        // In a plain repository the new file may have the name of a damaged one.
                        let (written, _) = records::encode(&target.repo, &copy)?;
                        let mut superseded = their_files.remove(&copy.id).unwrap_or_default();
                        superseded.retain(|file| *file != written);
                        session.remove(&superseded)?;
                    }
                    report.copied.push(copy.id);
                    report.added_bytes += copy.totals.added_bytes;
                    copies.insert(copy.id, copy);
                    shared.add(snapshot);
                }
                Err(error) if error.is_loss() => {
                    target.repo.observer.warn(
                        &error.context(format!("snapshot {} was not copied", snapshot.id.short())),
                    );
                    report.damaged.push(snapshot.id);
                }
                Err(error) => return Err(error),
            }
        }
        let age: HashMap<_, _> = snapshots
            .iter()
            .map(|snapshot| snapshot.id)
            .zip(0..)
            .collect();
        report.copied.sort_by_key(|id| age[id]);
        Ok(report)
    }
}

/// A copy with its original's pin and tags added. Either repository may have set them, and nothing
/// says which of them was changed last, so none is ever taken away.
fn merged(copy: &Snapshot, original: &Snapshot) -> Snapshot {
    let tags: BTreeSet<_> = copy.tags.iter().chain(&original.tags).cloned().collect();
    Snapshot {
        tags: tags.into_iter().collect(),
        pinned: copy.pinned || original.pinned,
        ..copy.clone()
    }
}

/// Brings the copies that exist up to date with `originals`, and warns of what it leaves different.
fn update_copies(
    session: &mut Session,
    originals: &[&Snapshot],
    copies: &HashMap<SnapshotId, Snapshot>,
    report: &mut CopyReport,
) -> Result<()> {
    let mut fuller = Vec::new();
    for original in originals {
        let copy = &copies[&original.id];
        let list = if merged(copy, original) == *copy {
            &mut report.present
        } else {
            &mut report.copied
        };
        list.push(original.id);
        let (here, there) = (original.totals, copy.totals);
        if there.files > here.files || there.folders > here.folders || there.bytes > here.bytes {
            fuller.push(original.id.short());
        }
        if there.missing > here.missing {
            let message = format!(
                "the copy of snapshot {} has given up hurt files that its original has",
                original.id.short()
            );
            let warning = Error::damaged(message)
                .with_hint("remove that snapshot from the other repository, and copy again");
            session.store.repo.observer.warn(&warning);
        }
    }
    if !report.copied.is_empty() {
        let by_id: HashMap<_, _> = originals
            .iter()
            .map(|original| (original.id, *original))
            .collect();
        amend(session, &report.copied, &mut |_, copies| {
            Ok(copies
                .iter()
                .map(|copy| merged(copy, by_id[&copy.id]))
                .collect())
        })?;
    }
    if let Some(first) = fuller.first() {
        let which = match fuller.len() {
            1 => format!("the copy of snapshot {first} keeps"),
            count => format!("the copies of {count} snapshots, from {first} on, keep"),
        };
        let warning = Error::new(
            ErrorKind::Refused,
            format!("{which} files that a rewrite has taken out here"),
        );
        session
            .store
            .repo
            .observer
            .warn(&warning.with_remedy(Remedy::RewriteCopy));
    }
    Ok(())
}

fn copy_one(
    source: &ChunkStore,
    session: &mut Session,
    snapshot: &Snapshot,
    twins: Option<Twins>,
) -> Result<Snapshot> {
    for _ in 0..ATTEMPTS {
        let copy = transplant(
            source,
            &session.store,
            snapshot,
            twins.clone(),
            DeltaMode::Auto,
        )?;
        if session.commit(&copy)?.is_some() {
            return Ok(copy);
        }
    }
    Err(too_busy())
}
