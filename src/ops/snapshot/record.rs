//! Filling in a snapshot's record: what is known at the start, and what only at the end.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use jiff::Timestamp;

use super::options::SnapshotOptions;
use crate::error::{Error, Result};
use crate::fs::sources::Sources;
use crate::ingest::{Built, MAX_MISSING};
use crate::ops::revise::tidy_tags;
use crate::repo::RepoFiles;
use crate::text::escape_path;
use crate::tree::Snapshot;

const MAX_NAME: usize = 4096;
/// In characters, of up to four bytes each, so that a default name stays well within [`MAX_NAME`].
const MAX_DEFAULT_NAME: usize = 400;

/// The name of a series that was given none. One that is cut short ends in a hash, to stay apart
/// from others.
pub(super) fn default_name(paths: &[PathBuf]) -> String {
    let shown: Vec<_> = paths.iter().map(|path| escape_path(path)).collect();
    let name = shown.join(" ");
    let Some((end, _)) = name.char_indices().nth(MAX_DEFAULT_NAME) else {
        return name;
    };
    let hash = blake3::hash(name.as_bytes()).to_hex();
    format!("{}… {}", &name[..end], &hash[..12])
}

/// The record of a snapshot that starts now, and has no sources yet.
pub(in crate::ops) fn blank_record(
    host: Option<String>,
    name: &str,
    tags: &[String],
    time: Option<Timestamp>,
) -> Result<Snapshot> {
    let host = host.unwrap_or_else(crate::sys::host::name);
    if [&host, name]
        .iter()
        .any(|text| text.is_empty() || text.len() > MAX_NAME)
    {
        return Err(Error::invalid(format!(
            "a host or name has from 1 to {MAX_NAME} bytes"
        )));
    }
    let started = Timestamp::now();
    Ok(Snapshot {
        tags: tidy_tags(tags.to_vec())?,
        started,
        ..Snapshot::new(time.unwrap_or(started), &host, name)?
    })
}

pub(super) fn new_record(options: &SnapshotOptions, sources: &Sources) -> Result<Snapshot> {
    let name = options
        .name
        .clone()
        .unwrap_or_else(|| default_name(&sources.recorded));
    let record = blank_record(options.host.clone(), &name, &options.tags, options.time)?;
    Ok(Snapshot {
        paths: sources.recorded.clone(),
        root: sources.root.clone(),
        exclusions: Some(options.exclusions.recorded()),
        ..record
    })
}

/// Gives a record its tree, and says what that lacks.
pub(super) fn complete_record(
    repo: &RepoFiles,
    snapshot: &mut Snapshot,
    sources: &Sources,
    built: &mut Built,
) {
    // Missing sources come first, so that they are among the paths that the record names.
    let within = std::mem::take(&mut built.missing);
    for (path, error) in &sources.missing {
        built.note_missing(&*repo.observer, path.as_os_str().as_bytes(), error);
    }
    snapshot.missing = built
        .missing
        .drain(..)
        .chain(within)
        .take(MAX_MISSING)
        .collect();
    snapshot.totals.missing = built.missing_count;
    snapshot.set_top(&built.listing, built.contents);
}
