//! Makes a snapshot of a tar archive's members, without unpacking anything.

mod content;
mod listing;
mod members;
mod parent;
mod source;

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, PathBuf};
use std::sync::Arc;

use self::content::Intake;
use self::members::Members;
use self::parent::Parent;
use self::source::Source;
use super::snapshot::{SnapshotReport, blank_record};
use crate::chunks::{DeltaMode, Packer, RunMode, Savings};
use crate::error::{Error, ErrorKind, Result};
use crate::gc::session::Session;
use crate::ingest::pipeline::{Built, Change, Pipeline, Step};
use crate::observer::Event;
use crate::remedy::Remedy;
use crate::repository::Repository;
use crate::text::{escape, escape_path};
use crate::tree::Snapshot;
use crate::tree::records::Records;
use jiff::Timestamp;
use parking_lot::Mutex;

/// How much of a member's path a message shows.
const MAX_SHOWN: usize = 1000;

/// What to record about an archive.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The series' name.
    pub name: String,
    /// The machine's name, if not the kernel's.
    pub host: Option<String>,
    /// Tags.
    pub tags: Vec<String>,
    /// The time that it stands for, if not now.
    pub time: Option<Timestamp>,
    /// The absolute folder that the archive's paths start from; `/` by default.
    pub root: PathBuf,
    /// When to store deltas.
    pub deltas: DeltaMode,
    /// Accept an archive without files although the series' previous snapshot has some.
    pub force: bool,
}

impl ImportOptions {
    /// Options for the next snapshot of the series with this name.
    pub fn new(name: impl Into<String>) -> Self {
        let (host, tags, time, deltas) = Default::default();
        Self { name: name.into(), host, tags, time, root: "/".into(), deltas, force: false }
    }

    fn record(&self) -> Result<Snapshot> {
        if !self.root.is_absolute() || self.root.components().any(|part| part == Component::ParentDir) {
            return Err(Error::invalid(format!(
                "{} is not an absolute path without '..'",
                escape_path(&self.root)
            )));
        }
        let record = blank_record(self.host.clone(), &self.name, &self.tags, self.time)?;
        Ok(Snapshot { root: self.root.components().collect(), ..record })
    }
}

fn shown(path: &[u8]) -> &[u8] {
    &path[..path.len().min(MAX_SHOWN)]
}

/// Reports a member that is not in the snapshot as the archive has it.
fn left_out(path: &[u8], error: Error) -> Step {
    Step::Missing { name: shown(path).to_vec(), error }
}

/// The error for an archive that cannot be read beyond the header of `last`.
fn unreadable(cause: io::Error, last: Option<&[u8]>) -> Error {
    let cause = match cause.downcast::<Error>() {
        Ok(error) => return error,
        Err(cause) => cause,
    };
    let advice = match cause.kind() {
        io::ErrorKind::UnexpectedEof => "check that whatever wrote or copied it has succeeded",
        io::ErrorKind::Unsupported => "one whole tar archive is needed: plain, gzip or zstd",
        io::ErrorKind::FileTooLarge => "unpack the archive with tar, and take a snapshot of the result",
        _ => "check the archive with `tar -tf`",
    };
    let place = last.map_or(String::new(), |path| format!(" beyond '{}'", escape(shown(path))));
    let cause = if cause.kind() == io::ErrorKind::UnexpectedEof {
        io::Error::other("it is cut short")
    } else {
        cause
    };
    Error::io(format!("cannot read the archive{place}"), cause)
        .with_hint(format!("no snapshot was made; {advice}"))
}

/// Stores the members, and sets the snapshot's tree and paths.
fn build(
    packer: &Packer,
    source: Source,
    snapshot: &mut Snapshot,
    parent: Option<&Snapshot>,
) -> Result<Built> {
    let (store, repo) = (packer.store(), &packer.store().repo);
    let previous = parent.map(Snapshot::top).transpose()?.map(|top| top.stream);
    let parent = parent.map(|parent| Parent::load(store, parent, &snapshot.root)).transpose()?;
    let intake = Intake {
        packer,
        chunker: repo.keyed(&repo.config.chunker()?),
        members: Arc::new(Mutex::new(Members::new()?)),
    };
    let added = &|path: &[u8], _: &_, change| {
        repo.observer.event(Event::Item { path, action: ["new", "changed", "unchanged"][change as usize] });
        repo.observer.advance(1, 0);
    };
    let read = Pipeline { packer, workers: repo.threads, root: b"", previous: None, added }
        .run(|feed| intake.feed(feed, source, parent.as_ref()))?;

    repo.observer.stage("Listing", 0, 0);
    let mut common = Vec::new();
    let listed = Pipeline { packer, workers: 1, root: b"", previous, added }.run(|feed| {
        common = listing::feed(feed, &mut intake.members.lock(), parent.as_ref(), snapshot.time.into())?;
        Ok(())
    })?;
    snapshot.set_top(&listed.listing, listed.contents);
    snapshot.paths = vec![snapshot.root.join(OsStr::from_bytes(&common)).components().collect()];
    snapshot.missing = [&read.missing[..], &listed.missing[..]].concat();
    snapshot.totals.missing = read.missing_count + listed.missing_count;
    Ok(listed)
}

impl Repository {
    /// Makes a snapshot of a ustar, GNU or pax archive, which may be compressed with gzip or zstd.
    ///
    /// An archive that is damaged or cut short makes no snapshot. A member that has no safe place in the tree is
    /// reported to the observer and recorded as missing, and the rest is stored.
    pub fn import(
        &self,
        archive: impl Read + Send + 'static,
        options: &ImportOptions,
    ) -> Result<SnapshotReport> {
        let repo = &self.repo;
        let mut snapshot = options.record()?;
        let mut session = Session::begin(repo)?;
        let records = Records::read_cached(repo)?;
        let series =
            records.current().filter(|other| (&other.host, &other.name) == (&snapshot.host, &snapshot.name));
        let parent = series.max_by_key(|other| (other.started <= snapshot.started, other.started)).cloned();
        drop(records);

        repo.observer.stage("Reading", 0, 0);
        let packer = Packer::new(&session.store, options.deltas, RunMode::Real);
        let built =
            build(&packer, Source::new(archive, repo.observer.clone())?, &mut snapshot, parent.as_ref())?;
        if snapshot.totals.files == 0 && snapshot.totals.folders == 0 {
            return Err(Error::new(ErrorKind::Refused, "the archive holds nothing that can be stored")
                .with_hint("no snapshot was made; check whatever wrote the archive"));
        }
        if snapshot.totals.files == 0
            && !options.force
            && parent.as_ref().is_some_and(|old| old.totals.files > 0)
        {
            return Err(Error::new(
                ErrorKind::Refused,
                "the archive holds no files, but the previous snapshot does",
            )
            .with_remedy(Remedy::ForceEmptyArchive));
        }
        let savings = packer.finish()?;
        snapshot.totals.added_bytes = savings.stored();
        let record = session.commit(&snapshot)?.ok_or_else(|| {
            Error::new(ErrorKind::Unavailable, "data that the snapshot relies on was lost during the import")
                .with_hint("no snapshot was made; run the command again")
        })?;
        let [new_files, changed_files, unchanged_files] =
            [Change::New, Change::Changed, Change::Unchanged].map(|change| built.changes[change as usize]);
        let savings =
            Savings { bytes: snapshot.totals.bytes, overhead: savings.overhead + record, ..savings };
        let parent = parent.map(|parent| parent.id);
        Ok(SnapshotReport { snapshot, parent, new_files, changed_files, unchanged_files, savings })
    }
}

/// The error for a scratch database that has failed.
pub(super) fn scratch_failed(cause: rusqlite::Error) -> Error {
    Error::new(
        crate::ErrorKind::Other,
        format!("cannot keep a temporary list of the archive's members: {cause}"),
    )
    .with_hint("set TMPDIR to a folder with free space")
}
