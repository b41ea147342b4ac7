//! The steps of a snapshot, from finding its sources to committing its record.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use super::capture::Capture;
use super::disks::Disks;
use super::earlier::Reference;
use super::journal::Journal;
use super::options::SnapshotOptions;
use super::parents::Chosen;
use super::reading::Reader;
use super::record::{complete_record, new_record};
use super::report::SnapshotReport;
use super::{estimate, guard, known_packs};
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, Packer, RunMode, Savings};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::accounts::Accounts;
use crate::fs::mistakes;
use crate::fs::sources::Sources;
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::session::Session;
use crate::ingest::Built;
use crate::repo::RepoFiles;
use crate::repository::Repository;
use crate::tree::Snapshot;
use crate::tree::records::Records;
use crate::unpack::Unpacker;

impl Repository {
    /// Takes a snapshot. What cannot be read is reported to the observer and recorded, and the rest
    /// is stored.
    pub fn snapshot(&self, mut options: SnapshotOptions) -> Result<SnapshotReport> {
        let repo = &self.repo;
        let mut streams = Streams::take_from(&mut options);
        let sources = find_sources(repo, &options, &streams.names)?;
        let chunker = choose_chunker(repo, &options)?;
        let mut snapshot = new_record(&options, &sources)?;

        // A writer announces itself before it looks at any chunk, so that a prune leaves those
        // alone.
        let mut destination = Destination::open(repo, &options)?;
        let store = destination.store().clone();
        let stamp_at_start = store.stamp();

        let mut chosen = Chosen::among(&Records::read_cached(repo)?, &snapshot);
        let parent = chosen.parent.as_ref().map(|parent| parent.id);
        let yardsticks = if options.force {
            Vec::new()
        } else {
            chosen.yardsticks()
        };
        guard::refuse_emptied_sources(&store, &sources, &yardsticks)?;

        let journal = Journal::open(&store, &snapshot, &options);
        let job = Job {
            store: &store,
            options: &options,
            sources: &sources,
            chunker: &chunker,
            journal: &journal,
            yardsticks: &yardsticks,
        };
        let mut savings = Savings::default();
        for _ in 0..ATTEMPTS {
            let (mut built, packed) =
                job.store_tree(&chosen, &mut snapshot, &mut streams.readers)?;
            savings += packed;
            complete_record(repo, &mut snapshot, &sources, &mut built);
            snapshot.totals.added_bytes = savings.stored();
            guard::refuse_emptied_snapshot(&snapshot, &yardsticks)?;

            let Some(record_bytes) = destination.commit(&snapshot)? else {
                refuse_second_reading(&streams, &sources)?;
                // With this attempt as the parent, only the files whose chunks are gone are read
                // again.
                chosen.parent = Some(snapshot.clone());
                continue;
            };

            journal.clear();
            // The note may be made only if no pack has gone since the chunks were looked up.
            if !options.dry_run && store.stamp() == stamp_at_start {
                known_packs::write(&store, &snapshot);
            }
            return Ok(SnapshotReport::new(
                snapshot,
                parent,
                &built,
                savings,
                record_bytes,
            ));
        }
        Err(too_busy())
    }
}

/// The sources that are streams. The scan needs their names, and refers to their readers by number.
#[derive(Default)]
struct Streams {
    names: Vec<PathBuf>,
    readers: Vec<Box<dyn Read + Send>>,
}

impl Streams {
    fn take_from(options: &mut SnapshotOptions) -> Self {
        let mut streams = Self::default();
        for stream in options.streams.drain(..) {
            streams.names.push(stream.name);
            streams.readers.push(stream.reader);
        }
        streams
    }
}

/// Finds the sources, and warns of those and of the patterns that are likely to be mistakes.
fn find_sources(
    repo: &RepoFiles,
    options: &SnapshotOptions,
    streams: &[PathBuf],
) -> Result<Sources> {
    let mut sources = Sources::new(&options.paths, options.as_path.as_deref(), streams)?;
    if options.read_special {
        sources.read_special();
    }
    sources.look_inside(&options.exclusions, &|| repo.observer.cancelled())?;
    for warning in mistakes::find(&sources, &options.exclusions)? {
        repo.observer.warn(&warning);
    }
    Ok(sources)
}

fn choose_chunker(repo: &RepoFiles, options: &SnapshotOptions) -> Result<Chunker> {
    let chunker = match &options.chunker {
        Some(chunker) => chunker.clone(),
        None => repo.config.chunker()?,
    };
    chunker.check_for_repository()?;
    Ok(chunker)
}

/// Where the record goes.
enum Destination {
    Repository(Box<Session>),
    /// A dry run only looks chunks up, and does not announce itself.
    Nowhere(Arc<ChunkStore>),
}

impl Destination {
    fn open(repo: &Arc<RepoFiles>, options: &SnapshotOptions) -> Result<Self> {
        if options.dry_run {
            return Ok(Self::Nowhere(ChunkStore::open(repo)?));
        }
        Ok(Self::Repository(Box::new(Session::begin(repo)?)))
    }

    fn store(&self) -> &Arc<ChunkStore> {
        match self {
            Self::Repository(session) => &session.store,
            Self::Nowhere(store) => store,
        }
    }

    /// Gives the size of the record. `None` means that chunks have been lost, and nothing was
    /// committed.
    fn commit(&mut self, snapshot: &Snapshot) -> Result<Option<u64>> {
        match self {
            Self::Repository(session) => session.commit(snapshot),
            Self::Nowhere(_) => Ok(Some(0)),
        }
    }
}

/// What stays the same from one attempt to the next.
struct Job<'a> {
    store: &'a Arc<ChunkStore>,
    options: &'a SnapshotOptions,
    sources: &'a Sources,
    chunker: &'a Chunker,
    journal: &'a Journal<'a>,
    yardsticks: &'a [Snapshot],
}

impl Job<'_> {
    /// Reads the sources, writes every pack that their tree needs, and notes their mounts in the
    /// record.
    fn store_tree(
        &self,
        chosen: &Chosen,
        snapshot: &mut Snapshot,
        streams: &mut [Box<dyn Read + Send>],
    ) -> Result<(Built, Savings)> {
        let repo = &self.store.repo;
        let mode = if self.options.dry_run {
            RunMode::Dry
        } else {
            RunMode::Real
        };
        let packer = Packer::new(self.store, self.options.deltas, mode);
        let references = self.line_up(chosen, snapshot)?;
        let chunker = repo.keyed(self.chunker);
        let unpacker = Unpacker::new(&packer, &chunker, self.options.unpack)
            .with_budget(self.options.unpack_budget);
        let reader = Reader {
            packer: &packer,
            observer: &*repo.observer,
            journal: self.journal,
            chunker,
            unpacker: &unpacker,
            accounts: Accounts::default(),
        };
        let capture = Capture::new(reader, self.options, snapshot, &references, self.yardsticks);
        let previous = references.first().map(Reference::top);
        let disks = Disks::new(
            self.sources,
            self.options,
            &*repo.observer,
            chosen.parent.as_ref(),
        );
        let (built, mounts) = estimate::during(
            repo,
            self.sources,
            &self.options.exclusions,
            previous,
            || capture.run(self.sources, disks, streams),
        )?;
        unpacker.report();
        if mode == RunMode::Real {
            unpacker.remember();
        }
        snapshot.mounts = mounts.present;
        snapshot.absent_mounts = mounts.absent;
        Ok((built, packer.finish()?))
    }

    /// The earlier snapshots, ready to be followed in step with the scan.
    fn line_up(&self, chosen: &Chosen, snapshot: &Snapshot) -> Result<Vec<Reference>> {
        let mut references =
            Reference::line_up(self.store, chosen, snapshot, self.options.evidence())?;
        let has_single_source = self.sources.top.children.len() == 1;
        if has_single_source
            && let Some(first) = references.first_mut()
            && first.is_parent
        {
            first.match_only_entry(self.store);
        }
        Ok(references)
    }
}

/// Fails if another attempt would have to read something that can be read only once.
fn refuse_second_reading(streams: &Streams, sources: &Sources) -> Result<()> {
    let has_special_source = sources
        .present
        .iter()
        .any(|source| source.is_read_as_stream);
    if streams.readers.is_empty() && !has_special_source {
        return Ok(());
    }
    let message = "data that the snapshot relies on was lost, and a stream cannot be read twice";
    Err(Error::new(ErrorKind::Unavailable, message)
        .with_hint("no snapshot was made; run the command again"))
}
