//! What to record about an archive.

use std::path::{Component, PathBuf};

use jiff::Timestamp;

use crate::chunks::DeltaMode;
use crate::error::{Error, Result};
use crate::ops::snapshot::blank_record;
use crate::text::escape_path;
use crate::tree::Snapshot;
use crate::unpack::UnpackMode;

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
    /// When to store the text inside the gzip and zip files that the archive holds.
    pub unpack: UnpackMode,
    /// Accept an archive without files although the series' previous snapshot has some.
    pub force: bool,
}

impl ImportOptions {
    /// Options for the next snapshot of the series with this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            host: None,
            tags: Vec::new(),
            time: None,
            root: "/".into(),
            deltas: DeltaMode::default(),
            unpack: UnpackMode::default(),
            force: false,
        }
    }

    /// The record of an import that starts now.
    pub(super) fn record(&self) -> Result<Snapshot> {
        if !self.root.is_absolute()
            || self
                .root
                .components()
                .any(|part| part == Component::ParentDir)
        {
            return Err(Error::invalid(format!(
                "{} is not an absolute path without '..'",
                escape_path(&self.root)
            )));
        }
        let record = blank_record(self.host.clone(), &self.name, &self.tags, self.time)?;
        Ok(Snapshot {
            root: self.root.components().collect(),
            ..record
        })
    }
}
