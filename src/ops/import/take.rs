//! The steps of an import, from choosing its parent to committing its record.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::content::Intake;
use super::listing;
use super::members::Members;
use super::options::ImportOptions;
use super::parent::Parent;
use super::source::Source;
use crate::chunks::{Packer, RunMode};
use crate::error::{Error, ErrorKind, Result};
use crate::gc::session::Session;
use crate::ingest::{Built, Pipeline};
use crate::observer::Event;
use crate::ops::snapshot::SnapshotReport;
use crate::remedy::Remedy;
use crate::repo::RepoFiles;
use crate::repository::Repository;
use crate::tree::Snapshot;
use crate::tree::records::Records;
use crate::unpack::{UnpackMode, Unpacker};

impl Repository {
    /// Makes a snapshot of a ustar, GNU or pax archive, which may be compressed with gzip or zstd.
    ///
    /// An archive that is damaged or cut short makes no snapshot. A member that has no safe place
    /// in the tree is reported to the observer and recorded as missing, and the rest is stored.
    pub fn import(
        &self,
        archive: impl Read + Send + 'static,
        options: &ImportOptions,
    ) -> Result<SnapshotReport> {
        let repo = &self.repo;
        let mut snapshot = options.record()?;
        // A writer announces itself before it looks at any chunk, so that a prune leaves those
        // alone.
        let mut session = Session::begin(repo)?;
        let parent = choose_parent(repo, &snapshot)?;

        repo.observer.stage("Reading", 0, 0);
        let packer = Packer::new(&session.store, options.deltas, RunMode::Real);
        let source = Source::new(archive, repo.observer.clone())?;
        let built = build(
            &packer,
            source,
            &mut snapshot,
            parent.as_ref(),
            options.unpack,
        )?;
        refuse_empty(&snapshot)?;
        if !options.force
            && let Some(parent) = &parent
        {
            refuse_emptied(&snapshot, parent)?;
        }

        let savings = packer.finish()?;
        snapshot.totals.added_bytes = savings.stored();
        // An archive can be read only once, so there is no second attempt.
        let Some(record_bytes) = session.commit(&snapshot)? else {
            let message = "data that the snapshot relies on was lost during the import";
            return Err(Error::new(ErrorKind::Unavailable, message)
                .with_hint("no snapshot was made; run the command again"));
        };
        let parent = parent.map(|parent| parent.id);
        Ok(SnapshotReport::new(
            snapshot,
            parent,
            &built,
            savings,
            record_bytes,
        ))
    }
}

/// The snapshot of the same series that was taken last. One that a wrong clock dated after `new` is
/// a last resort.
fn choose_parent(repo: &Arc<RepoFiles>, new: &Snapshot) -> Result<Option<Snapshot>> {
    let records = Records::read_cached(repo)?;
    let series = records
        .current()
        .filter(|old| old.host == new.host && old.name == new.name);
    Ok(series
        .max_by_key(|old| (old.started <= new.started, old.started))
        .cloned())
}

/// Stores the members, and sets the snapshot's tree and paths.
fn build(
    packer: &Packer,
    source: Source,
    snapshot: &mut Snapshot,
    parent: Option<&Snapshot>,
    unpack: UnpackMode,
) -> Result<Built> {
    let store = packer.store();
    let repo = &store.repo;
    let previous = parent.map(Snapshot::top).transpose()?.map(|top| top.stream);
    let parent = parent
        .map(|parent| Parent::load(store, parent, &snapshot.root))
        .transpose()?;
    let chunker = repo.keyed(&repo.config.chunker()?);
    let unpacker = Unpacker::new(packer, &chunker, unpack);
    let intake = Intake {
        packer,
        chunker,
        unpacker: &unpacker,
        members: Arc::new(Mutex::new(Members::new()?)),
    };
    let added = &|path: &[u8], _: &_, change| {
        let action = ["new", "changed", "unchanged"][change as usize];
        repo.observer.event(Event::Item { path, action });
        repo.observer.advance(1, 0);
    };

    let content_pass = Pipeline {
        packer,
        workers: repo.threads,
        root: b"",
        previous: None,
        added,
    };
    let read = content_pass.run(|feed| intake.feed(feed, source, parent.as_ref()))?;
    unpacker.report();
    unpacker.remember();

    repo.observer.stage("Listing", 0, 0);
    let listing_pass = Pipeline {
        packer,
        workers: 1,
        root: b"",
        previous,
        added,
    };
    let mut common_folder = Vec::new();
    let listed = listing_pass.run(|feed| {
        let members = &mut intake.members.lock();
        common_folder = listing::feed(feed, members, parent.as_ref(), snapshot.time.into())?;
        Ok(())
    })?;

    snapshot.set_top(&listed.listing, listed.contents);
    let source_path = snapshot.root.join(OsStr::from_bytes(&common_folder));
    snapshot.paths = vec![source_path.components().collect()];
    snapshot.missing = [&read.missing[..], &listed.missing[..]].concat();
    snapshot.totals.missing = read.missing_count + listed.missing_count;
    Ok(listed)
}

fn refuse_empty(snapshot: &Snapshot) -> Result<()> {
    if snapshot.totals.files == 0 && snapshot.totals.folders == 0 {
        return Err(Error::new(
            ErrorKind::Refused,
            "the archive holds nothing that can be stored",
        )
        .with_hint("no snapshot was made; check whatever wrote the archive"));
    }
    Ok(())
}

/// Retention would in time replace every good snapshot of the series with one that has no files.
fn refuse_emptied(snapshot: &Snapshot, parent: &Snapshot) -> Result<()> {
    if snapshot.totals.files == 0 && parent.totals.files > 0 {
        let message = "the archive holds no files, but the previous snapshot does";
        return Err(Error::new(ErrorKind::Refused, message).with_remedy(Remedy::ForceEmptyArchive));
    }
    Ok(())
}
