//! Taking a snapshot.

mod capture;
mod guard;
mod witness;

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use capture::Capture;
use jiff::Timestamp;

use super::pipeline::{Built, Change, MAX_MISSING};
use super::revise::tidy_tags;
use super::session::Session;
use super::survey::{ATTEMPTS, too_busy};
use crate::error::{Error, Result};
use crate::live::scan::{Found, Scan};
use crate::live::sources::Sources;
use crate::live::status::{Identity, Status};
use crate::observer::{Event, Silent, Work};
use crate::store::{Store, Vault, Writer};
use crate::text::escape_path;
use crate::tree::records::Records;
use crate::{Browser, Chunker, DeltaMode, Entry, Exclusions, Repository, Savings, Snapshot};

const MAX_NAME: usize = 4096;

/// Bytes to store as a file. If the reader fails, no snapshot is made.
pub struct StreamSource {
    name: PathBuf,
    reader: Box<dyn Read + Send>,
}

impl StreamSource {
    /// `name` is the file's path below the top of the snapshot. Streams are read one at a time, by name.
    pub fn new(name: impl Into<PathBuf>, reader: impl Read + Send + 'static) -> Self {
        Self { name: name.into(), reader: Box::new(reader) }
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
    /// Read everything and report, but write nothing.
    pub dry_run: bool,
}

impl SnapshotOptions {
    /// Options for a snapshot of these paths.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self { paths: paths.into_iter().map(Into::into).collect(), ..Self::default() }
    }
}

/// What taking a snapshot did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// The snapshot. After a dry run it is in no repository.
    pub snapshot: Snapshot,
    /// The snapshot that it was compared with.
    pub parent: Option<crate::SnapshotId>,
    /// Entries other than folders that the parent does not have.
    pub new_files: u64,
    /// Those that it has, but differently.
    pub changed_files: u64,
    /// Those that it has just so.
    pub unchanged_files: u64,
    /// From the size of the files down to what the repository grew by.
    pub savings: Savings,
}

/// The repository's folder and the cache's, which no snapshot enters and no restore deletes.
pub(crate) fn own_folders(vault: &Vault) -> Vec<Identity> {
    let cache = vault.cache.iter().flat_map(|cache| cache.own_folders());
    vault
        .storage
        .local_path()
        .into_iter()
        .chain(cache)
        .filter_map(|path| Some(Status::of_path(path).ok()?.identity))
        .collect()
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
    let host = host.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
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

/// The parent's folder that stands where the new snapshot's top does; failing that, its top.
fn previous_top(store: &Arc<Store>, parent: &Snapshot, sources: &Sources) -> Result<Entry> {
    let below = sources.root.starts_with(&parent.root).then(|| sources.root.as_os_str().as_bytes());
    match (Browser { store: store.clone() }).lookup(parent, below.unwrap_or_default()) {
        Err(error) if error.is_loss() => parent.top(),
        found => found,
    }
}

/// Counts what there is to read, for a progress bar, until `stop` is set.
fn count(vault: &Vault, sources: &Sources, exclusions: &Exclusions, stop: &AtomicBool) {
    let shunned = own_folders(vault);
    let mut total = Work::default();
    for found in Scan::new(sources, exclusions, &shunned, &Silent).into_iter().flatten() {
        match found {
            Found::Stream { .. } => return,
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
    vault.observer.event(Event::Total(total));
}

impl Repository {
    /// Takes a snapshot. What cannot be read is reported to the observer and recorded, and the rest is stored.
    pub fn snapshot(&self, mut options: SnapshotOptions) -> Result<SnapshotReport> {
        let vault = &self.vault;
        let (names, mut readers): (Vec<_>, Vec<_>) =
            options.streams.drain(..).map(|stream| (stream.name, stream.reader)).unzip();
        let sources = Sources::new(&options.paths, options.as_path.as_deref(), &names)?;
        let chunker = options.chunker.clone().map_or_else(|| vault.config.chunker(), Ok)?;
        chunker.check_for_repository()?;
        let mut snapshot = new_record(&options, &sources)?;
        let mut session = (!options.dry_run).then(|| Session::begin(vault)).transpose()?;
        let store =
            session.as_ref().map_or_else(|| Store::open(vault), |session| Ok(session.store.clone()))?;

        let stamp = store.stamp();
        let records = Records::read_cached(vault)?;
        let series = || {
            records.current().filter(|other| (&other.host, &other.name) == (&snapshot.host, &snapshot.name))
        };
        // By when they were taken, not by the time that they were given.
        let parent = series().max_by_key(|other| (other.started <= snapshot.started, other.started)).cloned();
        let last_complete =
            series().filter(|other| other.is_complete()).max_by_key(|other| other.started).cloned();
        drop(records);
        let earlier: Vec<_> = parent.iter().chain(&last_complete).filter(|_| !options.force).collect();
        guard::refuse_emptied_sources(&store, &sources, &options.exclusions, &earlier)?;

        let mut savings = Savings::default();
        let mut compared = parent.clone();
        for _ in 0..ATTEMPTS {
            let writer = Writer::new(&store, options.deltas, options.dry_run);
            let top = compared.as_ref().map(|parent| previous_top(&store, parent, &sources)).transpose()?;
            let capture =
                Capture::new(&writer, vault.keyed(&chunker), &options, &snapshot, compared.as_ref());
            let mut built = self.counting(&sources, &options.exclusions, top.as_ref(), || {
                capture.run(&sources, top.as_ref(), &mut readers)
            })?;
            savings += writer.finish()?;
            // Missing sources come first, so that they are among the paths that the record names.
            let within = std::mem::take(&mut built.missing);
            for (path, error) in &sources.missing {
                built.note_missing(&*vault.observer, path.as_os_str().as_bytes(), error);
            }
            built.missing.extend(within);
            built.missing.truncate(MAX_MISSING);
            snapshot.set_top(&built.listing, built.contents);
            (snapshot.missing, snapshot.totals.missing) =
                (std::mem::take(&mut built.missing), built.missing_count);
            snapshot.totals.added_bytes = savings.stored();
            guard::refuse_emptied_snapshot(&snapshot, &earlier)?;
            if let Some(record) = session.as_mut().map_or(Ok(Some(0)), |session| session.commit(&snapshot))? {
                if !options.dry_run && store.stamp() == stamp {
                    witness::write(&store, &snapshot);
                }
                savings =
                    Savings { bytes: snapshot.totals.bytes, overhead: savings.overhead + record, ..savings };
                let [new_files, changed_files, unchanged_files] =
                    [Change::New, Change::Changed, Change::Unchanged]
                        .map(|change| built.changes[change as usize]);
                return Ok(SnapshotReport {
                    snapshot,
                    parent: parent.map(|parent| parent.id),
                    new_files,
                    changed_files,
                    unchanged_files,
                    savings,
                });
            }
            if !readers.is_empty() {
                let message = "data that the snapshot relies on was lost, and a stream cannot be read twice";
                return Err(Error::new(crate::ErrorKind::Unavailable, message)
                    .with_hint("no snapshot was made; run the command again"));
            }
            // Only the files whose chunks are gone are read again.
            compared = Some(snapshot.clone());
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
        self.vault.observer.stage("Reading", expected.files, expected.bytes);
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            if self.vault.observer.wants_totals() {
                scope.spawn(|| {
                    // A run that is soon over needs no better estimate.
                    for _ in (0..if previous.is_some() { 100 } else { 0 })
                        .take_while(|_| !stop.load(Ordering::Relaxed))
                    {
                        std::thread::sleep(std::time::Duration::from_millis(20));
                    }
                    count(&self.vault, sources, exclusions, &stop);
                });
            }
            let built = work();
            stop.store(true, Ordering::Relaxed);
            built
        })
    }
}
