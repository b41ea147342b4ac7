//! Taking a snapshot.

mod capture;
mod earlier;
mod guard;
mod journal;
mod known_packs;
mod links;
mod parents;
mod reading;
mod sink;

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use self::capture::Capture;
use self::earlier::Reference;
use self::journal::Journal;
use self::parents::Chosen;
use self::reading::Reader;
use super::revise::tidy_tags;
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, DeltaMode, Packer, RunMode, Savings};
use crate::error::{Error, Result};
use crate::fs::accounts::Accounts;
use crate::fs::describe::Evidence;
use crate::fs::own::OwnFolders;
use crate::fs::scan::{Found, Scan};
use crate::fs::sources::Sources;
use crate::fs::{Exclusions, mistakes};
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::session::Session;
use crate::ingest::pipeline::{Built, Change, MAX_MISSING};
use crate::observer::{Event, Silent, Work};
use crate::parallel::spawn_scoped;
use crate::repo::RepoFiles;
use crate::repository::Repository;
use crate::text::escape_path;
use crate::tree::records::Records;
use crate::tree::{Entry, Snapshot};
use jiff::Timestamp;

const MAX_NAME: usize = 4096;

/// Bytes to store as a file. If the reader fails, no snapshot is made.
pub struct StreamSource {
    name: PathBuf,
    reader: Box<dyn Read + Send>,
}

impl StreamSource {
    /// `name` is the file's path below the top of the snapshot. Streams are read one at a time, by name.
    ///
    /// A reader that may be silent for long should fail with `Interrupted` now and then. It is then read again,
    /// unless the observer has asked to stop.
    pub fn new(name: impl Into<PathBuf>, reader: impl Read + Send + 'static) -> Self {
        Self { name: name.into(), reader: Box::new(reader) }
    }

    /// Waits until a pipe has something to read, or has ended. After a short while it fails with `Interrupted`.
    #[doc(hidden)]
    pub fn await_input(pipe: BorrowedFd<'_>) -> io::Result<()> {
        crate::sys::content::await_input(pipe)
    }
}

/// What to take a snapshot of, and how.
#[derive(Default)]
#[non_exhaustive]
pub struct SnapshotOptions {
    /// Files and folders. One that is a symlink to a folder is followed.
    pub paths: Vec<PathBuf>,
    /// Streams, such as standard input or a command's output.
    pub streams: Vec<StreamSource>,
    /// Records the one path as if it were here, as for a file system's snapshot that is mounted elsewhere.
    pub as_path: Option<PathBuf>,
    /// Stores the content of each path that is a device or pipe, or leads to one, as a file.
    pub read_special: bool,
    /// What to leave out.
    pub exclusions: Exclusions,
    /// The machine's name, if not the kernel's.
    pub host: Option<String>,
    /// The series' name, if not the sources' paths.
    pub name: Option<String>,
    /// Tags.
    pub tags: Vec<String>,
    /// The time that it stands for, if not now.
    pub time: Option<Timestamp>,
    /// The chunker, if not the repository's.
    pub chunker: Option<Chunker>,
    /// When to store deltas.
    pub deltas: DeltaMode,
    /// Read every file, and accept a source that has become empty.
    pub force: bool,
    /// A file may be unchanged although its inode number is another, as after some file systems are mounted anew.
    pub ignore_inode: bool,
    /// A file may be unchanged although its change time is another.
    pub ignore_ctime: bool,
    /// Read everything and report, but write nothing.
    pub dry_run: bool,
}

impl SnapshotOptions {
    /// Options for a snapshot of these paths.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self { paths: paths.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    fn evidence(&self) -> Evidence {
        Evidence { inode: !self.ignore_inode, change_time: !self.ignore_ctime }
    }
}

/// What taking a snapshot did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// The snapshot. After a dry run it is in no repository.
    pub snapshot: Snapshot,
    /// The snapshot that it was compared with.
    pub parent: Option<crate::tree::SnapshotId>,
    /// Entries other than folders that the parent does not have.
    pub new_files: u64,
    /// Those that it has, but differently.
    pub changed_files: u64,
    /// Those that it has just so.
    pub unchanged_files: u64,
    /// From the size of the files down to what the repository grew by.
    pub savings: Savings,
}

fn default_name(paths: &[PathBuf]) -> String {
    let name = paths.iter().map(|path| escape_path(path)).collect::<Vec<_>>().join(" ");
    match name.char_indices().nth(400) {
        Some((end, _)) => format!("{}… {}", &name[..end], &blake3::hash(name.as_bytes()).to_hex()[..12]),
        None => name,
    }
}

/// The record of a snapshot that starts now, and has no sources yet.
pub(super) fn blank_record(
    host: Option<String>,
    name: &str,
    tags: &[String],
    time: Option<Timestamp>,
) -> Result<Snapshot> {
    let host = host.unwrap_or_else(crate::sys::host::name);
    if [&host, name].iter().any(|text| text.is_empty() || text.len() > MAX_NAME) {
        return Err(Error::invalid(format!("a host or name has from 1 to {MAX_NAME} bytes")));
    }
    let started = Timestamp::now();
    Ok(Snapshot {
        tags: tidy_tags(tags.to_vec())?,
        started,
        ..Snapshot::new(time.unwrap_or(started), &host, name)?
    })
}

fn new_record(options: &SnapshotOptions, sources: &Sources) -> Result<Snapshot> {
    let name = options.name.clone().unwrap_or_else(|| default_name(&sources.recorded));
    let record = blank_record(options.host.clone(), &name, &options.tags, options.time)?;
    Ok(Snapshot {
        paths: sources.recorded.clone(),
        root: sources.root.clone(),
        exclusions: Some(options.exclusions.recorded()),
        ..record
    })
}

/// Finds the sources, and warns of those and of the patterns that are likely to be mistakes.
fn find_sources(repo: &RepoFiles, options: &SnapshotOptions, streams: &[PathBuf]) -> Result<Sources> {
    let mut sources = Sources::new(&options.paths, options.as_path.as_deref(), streams)?;
    if options.read_special {
        sources.read_special();
    }
    sources.look_inside(&options.exclusions, &|| repo.observer.cancelled())?;
    mistakes::find(&sources, &options.exclusions)?.iter().for_each(|warning| repo.observer.warn(warning));
    Ok(sources)
}

/// Gives a record its tree, and says what that lacks.
fn complete_record(repo: &RepoFiles, snapshot: &mut Snapshot, sources: &Sources, built: &mut Built) {
    // Missing sources come first, so that they are among the paths that the record names.
    let within = std::mem::take(&mut built.missing);
    for (path, error) in &sources.missing {
        built.note_missing(&*repo.observer, path.as_os_str().as_bytes(), error);
    }
    snapshot.missing = built.missing.drain(..).chain(within).take(MAX_MISSING).collect();
    snapshot.totals.missing = built.missing_count;
    snapshot.set_top(&built.listing, built.contents);
}

/// Counts what there is to read, for a progress bar, until `stop` is set.
fn count(repo: &RepoFiles, sources: &Sources, exclusions: &Exclusions, stop: &AtomicBool) {
    let own = OwnFolders::of(repo);
    let mut total = Work::default();
    for found in Scan::new(sources, exclusions, &own, &Silent).into_iter().flatten() {
        match found {
            Found::Stream { .. } => return,
            Found::Other { spot, .. } if spot.is_special_source => return,
            _ if stop.load(Ordering::Relaxed) => return,
            Found::Other { status, .. } => {
                total = Work {
                    items: total.items + 1,
                    bytes: total.bytes + if status.is_file() { status.size } else { 0 },
                }
            }
            _ => {}
        }
    }
    repo.observer.event(Event::Total(total));
}

impl Repository {
    /// Takes a snapshot. What cannot be read is reported to the observer and recorded, and the rest is stored.
    pub fn snapshot(&self, mut options: SnapshotOptions) -> Result<SnapshotReport> {
        let repo = &self.repo;
        let (names, mut readers): (Vec<_>, Vec<_>) =
            options.streams.drain(..).map(|stream| (stream.name, stream.reader)).unzip();
        let sources = find_sources(repo, &options, &names)?;
        let chunker = options.chunker.clone().map_or_else(|| repo.config.chunker(), Ok)?;
        chunker.check_for_repository()?;
        let mut snapshot = new_record(&options, &sources)?;
        let mut session = (!options.dry_run).then(|| Session::begin(repo)).transpose()?;
        let store =
            session.as_ref().map_or_else(|| ChunkStore::open(repo), |session| Ok(session.store.clone()))?;

        let stamp = store.stamp();
        let mut chosen = Chosen::among(&Records::read_cached(repo)?, &snapshot);
        let guarded = [chosen.parent.clone(), chosen.last_complete.take()];
        let earlier: Vec<_> = guarded.iter().flatten().filter(|_| !options.force).collect();
        guard::refuse_emptied_sources(&store, &sources, &earlier)?;

        let parent = chosen.parent.as_ref().map(|parent| parent.id);
        let journal = Journal::open(&store, &snapshot, &options);
        let mut savings = Savings::default();
        for _ in 0..ATTEMPTS {
            let mode = if options.dry_run { RunMode::Dry } else { RunMode::Real };
            let packer = Packer::new(&store, options.deltas, mode);
            let mut references = Reference::line_up(&store, &chosen, &snapshot, options.evidence())?;
            if let Some(parent) =
                references.first_mut().filter(|first| first.is_parent && sources.top.children.len() == 1)
            {
                parent.match_only_entry(&store);
            }
            let reader = Reader {
                packer: &packer,
                observer: &*repo.observer,
                journal: &journal,
                chunker: repo.keyed(&chunker),
                accounts: Accounts::default(),
            };
            let capture = Capture::new(reader, &options, &snapshot, &references);
            let top = references.first().map(Reference::top);
            let mut built =
                self.counting(&sources, &options.exclusions, top, || capture.run(&sources, &mut readers))?;
            savings += packer.finish()?;
            complete_record(repo, &mut snapshot, &sources, &mut built);
            snapshot.totals.added_bytes = savings.stored();
            guard::refuse_emptied_snapshot(&snapshot, &earlier)?;
            if let Some(record) = session.as_mut().map_or(Ok(Some(0)), |session| session.commit(&snapshot))? {
                journal.clear();
                if !options.dry_run && store.stamp() == stamp {
                    known_packs::write(&store, &snapshot);
                }
                savings =
                    Savings { bytes: snapshot.totals.bytes, overhead: savings.overhead + record, ..savings };
                let [new_files, changed_files, unchanged_files] =
                    [Change::New, Change::Changed, Change::Unchanged]
                        .map(|change| built.changes[change as usize]);
                return Ok(SnapshotReport {
                    snapshot,
                    parent,
                    new_files,
                    changed_files,
                    unchanged_files,
                    savings,
                });
            }
            if !readers.is_empty() || sources.present.iter().any(|source| source.is_read_as_stream) {
                let message = "data that the snapshot relies on was lost, and a stream cannot be read twice";
                return Err(Error::new(crate::error::ErrorKind::Unavailable, message)
                    .with_hint("no snapshot was made; run the command again"));
            }
            // Only the files whose chunks are gone are read again.
            chosen.parent = Some(snapshot.clone());
        }
        Err(too_busy())
    }

    /// Runs `work` while the observer is told how much there is of it: by the parent, or else by a scan.
    fn counting(
        &self,
        sources: &Sources,
        exclusions: &Exclusions,
        previous: Option<&Entry>,
        work: impl FnOnce() -> Result<Built>,
    ) -> Result<Built> {
        let expected = previous.map(|top| top.contents).unwrap_or_default();
        self.repo.observer.stage("Reading", expected.files, expected.bytes);
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            if self.repo.observer.wants_totals() {
                // Without a thread for it, the estimate stays as it is.
                let _ = spawn_scoped(scope, || {
                    // A run that is soon over needs no better estimate.
                    for _ in (0..if previous.is_some() { 100 } else { 0 })
                        .take_while(|_| !stop.load(Ordering::Relaxed))
                    {
                        std::thread::sleep(std::time::Duration::from_millis(20));
                    }
                    count(&self.repo, sources, exclusions, &stop);
                });
            }
            let built = work();
            stop.store(true, Ordering::Relaxed);
            built
        })
    }
}
