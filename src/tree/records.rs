//! The files under `snapshots/`, each named by its snapshot's id and a digest of its content.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::entry::{Contents, Entry, EntryKind};
use super::patterns::Anchors;
use super::stream::Stream;
use super::{Snapshot, SnapshotId};
use crate::crypto::keys::Purpose;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::format::wire::Fields;
use crate::repo::cache::Cache;
use crate::repo::{RepoFiles, small_files};

pub(crate) const FOLDER: &str = paths::SNAPSHOTS;

/// One revision of a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub file: String,
    pub snapshot: Snapshot,
    /// When the file was written, by the storage's clock, which its writer cannot set.
    pub arrived: SystemTime,
}

impl Record {
    /// When the snapshot was first stored. Unlike its date, this does not depend on its own
    /// machine's clock.
    pub fn first_arrived(&self) -> Option<Timestamp> {
        self.snapshot
            .first_arrived
            .or_else(|| Timestamp::try_from(self.arrived).ok())
    }
}

/// A snapshot file of which neither copy can be read.
#[derive(Clone, Debug)]
pub(crate) struct Unreadable {
    pub file: String,
    pub id: SnapshotId,
    pub error: Error,
}

/// Every snapshot file. A snapshot has several only while it is being revised, or if that was cut
/// short.
#[derive(Default)]
pub(crate) struct Records {
    /// Oldest first. One snapshot's stand together, and the one that counts is last.
    pub readable: Vec<Record>,
    pub unreadable: Vec<Unreadable>,
}

pub(crate) fn id_in(file: &str) -> SnapshotId {
    let mut id = [0; 32];
    let digits = file
        .get(FOLDER.len() + 1..FOLDER.len() + 65)
        .unwrap_or_default();
    hex::decode_to_slice(digits, &mut id).expect("only names of this form are listed");
    SnapshotId(id)
}

/// Parses a record's content.
pub(crate) fn parse(json: &[u8]) -> Result<Snapshot> {
    let snapshot: Snapshot =
        serde_json::from_slice(json).map_err(|_| Error::damaged("it is malformed"))?;
    snapshot.top().map(|_| snapshot)
}

fn decode(repo: &RepoFiles, file: &str, mut bytes: Vec<u8>) -> Result<Snapshot> {
    let content = repo.keys.open(Purpose::Snapshot, &mut bytes)?;
    let snapshot = parse(&bytes[content])?;
    if snapshot.id == id_in(file) {
        Ok(snapshot)
    } else {
        Err(Error::damaged("it belongs to another snapshot"))
    }
}

/// Groups by id alone, since a forged revision need not have the time of the others.
fn in_order(mut records: Vec<Record>) -> Vec<Record> {
    let rank = |Record { snapshot, .. }: &Record| (snapshot.revision, snapshot.pinned);
    records.sort_by(|a, b| rank(a).cmp(&rank(b)).then_with(|| a.file.cmp(&b.file)));
    let age_of = |Record { snapshot, .. }: &Record| {
        (snapshot.id, (snapshot.time, snapshot.started, snapshot.id))
    };
    let age_of_last: HashMap<_, _> = records.iter().map(age_of).collect();
    records.sort_by_cached_key(|record| age_of_last[&record.snapshot.id]);
    records
}

impl Records {
    /// Reads the repository's own files.
    pub fn read(repo: &RepoFiles) -> Result<Self> {
        Self::load(repo, None)
    }

    /// Lists the repository, but reads from the cache what is there.
    pub fn read_cached(repo: &RepoFiles) -> Result<Self> {
        Self::load(repo, repo.file_cache())
    }

    fn load(repo: &RepoFiles, cache: Option<&Cache>) -> Result<Self> {
        let mut files = small_files::list_arrivals(&*repo.storage, FOLDER)?;
        loop {
            let records = Self::load_files(repo, &files, cache)?;
            if records.readable.len() + records.unreadable.len() == files.len() {
                return Ok(records);
            }
            // A file that went after it was listed may have given way to a new revision.
            let now = small_files::list_arrivals(&*repo.storage, FOLDER)?;
            if now.keys().all(|file| files.contains_key(file)) {
                return Ok(records);
            }
            files = now;
        }
    }

    fn load_files(
        repo: &RepoFiles,
        files: &BTreeMap<String, SystemTime>,
        cache: Option<&Cache>,
    ) -> Result<Self> {
        cache.inspect(|cache| cache.retain(FOLDER, |name, _| files.contains_key(name)));
        let read = |file: &str| {
            let cached = cache
                .and_then(|cache| cache.read(file))
                .filter(|bytes| file.ends_with(&small_files::digest(bytes)));
            let bytes = match cached {
                Some(bytes) => bytes,
                None => {
                    let fetched = small_files::read(&*repo.storage, file)?;
                    fetched
                        .damage
                        .iter()
                        .for_each(|damage| repo.observer.warn(damage));
                    cache.and_then(|cache| cache.write(file, &fetched.bytes));
                    fetched.bytes
                }
            };
            decode(repo, file, bytes).map_err(|error| error.context(format!("{file} is damaged")))
        };
        let records = Mutex::new(Self::default());
        crate::parallel::for_each(repo.readers(), files.clone(), |(file, arrived)| {
            repo.observer.check_cancelled()?;
            match read(&file) {
                Ok(snapshot) => records.lock().readable.push(Record {
                    file,
                    snapshot,
                    arrived,
                }),
                Err(error) if error.is(ErrorKind::NotFound) => {}
                Err(error) if error.is(ErrorKind::Damaged) => {
                    records.lock().unreadable.push(Unreadable {
                        id: id_in(&file),
                        file,
                        error,
                    });
                }
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        let mut records = records.into_inner();
        records.readable = in_order(records.readable);
        records.unreadable.sort_by(|a, b| a.file.cmp(&b.file));
        Ok(records)
    }

    /// The revisions of each snapshot, oldest snapshot first.
    pub fn revisions(&self) -> impl DoubleEndedIterator<Item = &[Record]> {
        self.readable
            .chunk_by(|a, b| a.snapshot.id == b.snapshot.id)
    }

    /// The revision that counts of each snapshot, oldest first.
    pub fn current(&self) -> impl DoubleEndedIterator<Item = &Snapshot> {
        self.revisions()
            .filter_map(|revisions| Some(&revisions.last()?.snapshot))
    }

    pub fn find(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.current().find(|snapshot| snapshot.id == id)
    }

    /// The files of the snapshots that `wanted` takes, the revisions that count last.
    pub fn files_of(&self, wanted: impl Fn(SnapshotId) -> bool) -> Vec<String> {
        let unreadable = self.unreadable.iter().map(|record| &record.file);
        let files = unreadable.chain(self.readable.iter().map(|record| &record.file));
        files.filter(|file| wanted(id_in(file))).cloned().collect()
    }

    /// Each snapshot's files, for a caller that asks about many.
    pub fn files_by_id(&self) -> HashMap<SnapshotId, Vec<String>> {
        let mut by_id = HashMap::<_, Vec<_>>::new();
        self.files_of(|_| true)
            .into_iter()
            .for_each(|file| by_id.entry(id_in(&file)).or_default().push(file));
        by_id
    }

    pub fn files(&self) -> BTreeSet<String> {
        self.files_of(|_| true).into_iter().collect()
    }
}

/// The name and content of a snapshot's file.
pub(crate) fn encode(repo: &RepoFiles, snapshot: &Snapshot) -> Result<(String, Vec<u8>)> {
    let json = serde_json::to_vec(snapshot).map_err(|cause| {
        Error::invalid(format!("cannot record the snapshot: {cause}")).with_source(cause)
    })?;
    let bytes = repo.keys.sealed(Purpose::Snapshot, &json)?;
    if bytes.len() > small_files::MAX_LENGTH {
        return Err(Error::invalid(
            "the snapshot's name, tags and paths take more than 64 MiB",
        ));
    }
    let file = format!("{FOLDER}/{}-{}", snapshot.id, small_files::digest(&bytes));
    match decode(repo, &file, bytes.clone()) {
        Ok(decoded) if decoded == *snapshot => Ok((file, bytes)),
        _ => Err(crate::format::block::miscomputed("the snapshot's record")),
    }
}

impl Snapshot {
    /// The folder at the top of its tree.
    pub(crate) fn top(&self) -> Result<Entry> {
        let mut top = Entry::new(Vec::new(), EntryKind::Folder);
        top.stream = Stream::decode(&mut Fields::new(&self.tree, "snapshot"))?;
        top.contents = Contents {
            files: self.totals.files,
            folders: self.totals.folders,
            bytes: self.totals.bytes,
        };
        (top.mode, top.modified, top.is_partial) = (0o755, self.time.into(), true);
        Ok(top)
    }

    pub(crate) fn set_top(&mut self, listing: &Stream, contents: Contents) {
        self.tree = listing.to_bytes();
        (self.totals.files, self.totals.folders, self.totals.bytes) =
            (contents.files, contents.folders, contents.bytes);
    }

    /// Whether this revision differs from an earlier one by more than added tags and a pin.
    pub(crate) fn takes_something_from(&self, earlier: &Self) -> bool {
        let tags: BTreeSet<_> = earlier.tags.iter().chain(&self.tags).cloned().collect();
        let with_additions = Self {
            tags: tags.into_iter().collect(),
            pinned: earlier.pinned || self.pinned,
            revision: self.revision,
            first_arrived: self.first_arrived,
            ..earlier.clone()
        };
        *self != with_additions
    }

    /// The host and name, which snapshots of one series share.
    pub(crate) fn series(&self) -> (&str, &str) {
        (&self.host, &self.name)
    }

    pub(crate) fn root_bytes(&self) -> &[u8] {
        self.root.as_os_str().as_bytes()
    }

    /// Where patterns with a slash start, and from `more` on too.
    pub(crate) fn anchors(&self, more: &[&[u8]]) -> Anchors {
        let own = self
            .paths
            .iter()
            .chain([&self.root])
            .map(|path| path.as_os_str().as_bytes());
        own.chain(more.iter().copied()).collect()
    }
}
