//! The record of one snapshot: when and where it was taken, what it holds, and the root of its
//! tree.

use std::fmt;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::escaped::{escaped_path, escaped_paths};
use super::patterns::RecordedExclusions;
use crate::error::Result;

/// Names a snapshot for life: tagging, pinning, rewriting and copying keep it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl SnapshotId {
    /// The first eight digits, for people.
    pub fn short(&self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.short())
    }
}

/// One version of some files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its id.
    pub id: SnapshotId,
    /// The time it stands for, which is when it started unless the user gave another.
    pub time: Timestamp,
    /// The machine it was taken on. Snapshots with the same host and name form a series.
    pub host: String,
    /// The name of its series.
    pub name: String,
    /// Its tags, sorted.
    #[serde(default)]
    pub tags: Vec<String>,
    /// The absolute paths of its sources, and the bare names of its streams.
    #[serde(with = "escaped_paths")]
    pub paths: Vec<PathBuf>,
    /// The absolute folder that the top of its tree stands for: the common parent of the sources.
    #[serde(with = "escaped_path")]
    pub root: PathBuf,
    /// Whether it is safe from every retention rule.
    #[serde(default)]
    pub pinned: bool,
    /// What it holds.
    pub totals: Totals,
    /// The first of the paths that could not be read; [`Totals::missing`] counts them all.
    #[serde(default)]
    pub missing: Vec<Missing>,
    /// When reading began, by the source machine's clock. Files changed about then are read again
    /// next time.
    pub(crate) started: Timestamp,
    /// Grows with each change to the record; the highest counts.
    #[serde(default)]
    pub(crate) revision: u32,
    /// In a revision or a copy: when the first record reached its storage, by that storage's clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) first_arrived: Option<Timestamp>,
    /// The encoded stream of the top folder's listing.
    #[serde(with = "hex")]
    pub(crate) tree: Vec<u8>,
    /// What it was told to leave out. Imports and the snapshots of the first release do not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) exclusions: Option<RecordedExclusions>,
    /// The folders that were taken from a disk mounted on them, and held files.
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "escaped_paths")]
    pub(crate) mounts: Vec<PathBuf>,
    /// The folders that earlier snapshots took from such a disk, and that this one could not.
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "escaped_paths")]
    pub(crate) absent_mounts: Vec<PathBuf>,
}

/// What a snapshot holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Totals {
    /// Entries other than folders.
    pub files: u64,
    /// Folders.
    pub folders: u64,
    /// The sum of the files' sizes.
    pub bytes: u64,
    /// Bytes that the repository grew by when it was taken.
    pub added_bytes: u64,
    /// Paths that could not be read.
    pub missing: u64,
}

/// A path that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Missing {
    /// Where it was.
    #[serde(with = "escaped_path")]
    pub path: PathBuf,
    /// Why it was not read.
    pub reason: String,
}

impl Snapshot {
    /// Whether everything was read.
    pub fn is_complete(&self) -> bool {
        self.totals.missing == 0
    }

    /// A record with a fresh id that holds nothing yet.
    pub(crate) fn new(time: Timestamp, host: &str, name: &str) -> Result<Self> {
        Ok(Self {
            id: SnapshotId(crate::crypto::keys::random()?),
            time,
            host: host.to_owned(),
            name: name.to_owned(),
            tags: Vec::new(),
            paths: Vec::new(),
            root: PathBuf::from("/"),
            pinned: false,
            totals: Totals::default(),
            missing: Vec::new(),
            started: time,
            revision: 0,
            first_arrived: None,
            tree: Vec::new(),
            exclusions: None,
            mounts: Vec::new(),
            absent_mounts: Vec::new(),
        })
    }
}
