//! The one reading of the data, which puts it in a scratch repository.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::content::Source;
use super::copies::{Times, as_one_folder};
use super::options::{CompareOptions, LiveVersion, Versions};
use super::replay::{Method, Replay};
use super::scratch::Scratch;
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, DeltaMode};
use crate::error::{Doing, Error, Result};
use crate::ops::snapshot::{SnapshotOptions, StreamSource};
use crate::repository::Repository;
use crate::text::escape_path;
use crate::tree::{Browser, Entry, Snapshot};
use crate::unpack::UnpackMode;

const STREAM_NAME: &str = "stream";

/// The versions once they are read, and what a [`Comparison`](super::Comparison) says of that.
pub(super) struct Intake {
    pub source: Source,
    pub missing: u64,
    pub ignored_times: bool,
}

/// Stores the versions in `spool`.
pub(super) fn take_in(
    versions: Versions,
    spool: &Scratch,
    options: &CompareOptions,
) -> Result<Intake> {
    match versions {
        Versions::Live(versions) if !versions.is_empty() => {
            read_from_disk(versions, spool, options)
        }
        Versions::Stored(browser, roots) if !roots.is_empty() => Ok(Intake {
            source: read_stored(browser, roots, spool)?,
            missing: 0,
            ignored_times: false,
        }),
        _ => Err(Error::invalid("there is no data to compare chunkers on")
            .with_hint("name at least one file, folder or snapshot")),
    }
}

fn read_stored(browser: Browser, roots: Vec<Entry>, spool: &Scratch) -> Result<Source> {
    let (original, chunker) = (Source::new(browser, roots), Chunker::default());
    spool.repo.observer.stage("Reading", 0, original.bytes());
    let method = Method {
        chunker: &chunker,
        deltas: DeltaMode::Auto,
        unpack: UnpackMode::Never,
    };
    let mut replay = Replay::new(&original, &spool.repo, method)?;
    for _ in &original.roots {
        replay.store_next()?;
    }
    drop(replay.store);
    for_reading(spool, replay.roots)
}

/// With a store of its own, whose index has none of what only writing needs.
fn for_reading(spool: &Scratch, roots: Vec<Entry>) -> Result<Source> {
    let store = ChunkStore::open_afresh(&spool.repo)?;
    Ok(Source::new(Browser { store }, roots))
}

fn read_from_disk(
    versions: Vec<LiveVersion>,
    spool: &Scratch,
    options: &CompareOptions,
) -> Result<Intake> {
    let repository = Repository {
        repo: spool.repo.clone(),
    };
    // A mistake in the last path is reported before the first is read.
    let located = versions
        .into_iter()
        .map(locate)
        .collect::<Result<Vec<_>>>()?;
    let mut taken = Vec::new();
    for (path, mut request) in located {
        request.name = Some("versions".to_owned());
        request.exclusions = options.exclusions.clone();
        request.force = true;
        taken.push((path, repository.snapshot(request)?.snapshot));
    }
    let browser = repository.browse()?;
    let root = |(path, snapshot): &(PathBuf, Snapshot)| match browser
        .lookup(snapshot, path.as_os_str().as_bytes())
    {
        Err(error) if error.is_loss() => {
            let reason = snapshot
                .missing
                .first()
                .map_or(error.to_string(), |missing| missing.reason.clone());
            Err(
                Error::new(error.kind(), format!("{}: {reason}", cannot_read(path)))
                    .with_source(error),
            )
        }
        found => found,
    };
    let roots = taken.iter().map(root).collect::<Result<_>>()?;
    let (roots, times) = as_one_folder(&browser.store, roots)?;
    drop(browser);
    let missing = taken.iter().map(|(_, snapshot)| snapshot.totals.missing);
    Ok(Intake {
        source: for_reading(spool, roots)?,
        missing: missing.sum(),
        ignored_times: times == Times::OfCopying,
    })
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", escape_path(path))
}

/// What to take a snapshot of, and the path of the version in that snapshot.
fn locate(version: LiveVersion) -> Result<(PathBuf, SnapshotOptions)> {
    let (name, stream): (_, Box<dyn Read + Send>) = match version {
        LiveVersion::Stream(stream) => (PathBuf::from(STREAM_NAME), stream),
        LiveVersion::Path(path) => {
            let kind = path.metadata().doing(|| cannot_read(&path))?.file_type();
            if kind.is_file() || kind.is_dir() {
                // A snapshot would store a link to a file as a link.
                let real = File::open(&path).and_then(|_| path.canonicalize());
                match real {
                    Ok(real) => return Ok((real.clone(), SnapshotOptions::new([real]))),
                    // An open file that has been deleted, as shells make for a here-document.
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                    Err(cause) => return Err(Error::io(cannot_read(&path), cause)),
                }
            }
            (
                path.file_name().unwrap_or(STREAM_NAME.as_ref()).into(),
                Box::new(Pipe { path, file: None }),
            )
        }
    };
    let streams = vec![StreamSource::new(&name, stream)];
    Ok((
        name,
        SnapshotOptions {
            streams,
            ..SnapshotOptions::default()
        },
    ))
}

/// Opened only when its turn comes: opening waits for the program that feeds it, which may be busy
/// with the version before.
struct Pipe {
    path: PathBuf,
    file: Option<File>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.file {
            Some(file) => file.read(buffer),
            None => self.file.insert(File::open(&self.path)?).read(buffer),
        }
    }
}
