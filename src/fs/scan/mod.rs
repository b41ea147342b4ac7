//! Walks the sources depth first, names in order, without recursion and without what is excluded.
//!
//! `examine` decides about each name, and `enter` lists a folder. It uses the rest of `fs`, and
//! reads no content.

mod enter;
mod examine;
mod found;
mod state;

use std::os::unix::ffi::OsStrExt;

pub(crate) use self::found::{Entire, Found, xattrs_or_error};
pub(crate) use self::state::Scan;
use self::state::{Candidate, Level, full_path};
use super::exclude::{Exclusions, Rules};
use super::folder::Cursor;
use super::mistakes::Auditor;
use super::name_list::Names;
use super::own::OwnFolders;
use super::sources::{Origin, Sources, mounts_below};
pub(crate) use super::spot::Spot;
use crate::error::{Doing, Result};
use crate::observer::Observer;
use crate::sys::status::Status;
use crate::tree::walk::push_name;

impl<'a> Scan<'a> {
    pub fn new(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        own: &'a OwnFolders,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let mut scan = Self {
            sources,
            exclusions,
            rules: Rules::new(exclusions, sources.anchors())?,
            own,
            observer,
            auditor: Auditor::default(),
            cursor: Cursor::default(),
            top_watch: None,
            levels: Vec::new(),
            path: sources.root.as_os_str().as_bytes().to_vec(),
            failures: Vec::new(),
        };
        let mut level = Level {
            node: Some(&sources.top),
            ..Level::default()
        };
        if let Origin::Source(number) = sources.top.origin {
            let source = &sources.present[number];
            let status = Status::of_path(&source.real).doing(|| "cannot read the source")?;
            let candidate = Candidate {
                spot: full_path(source.real_bytes()),
                node: level.node,
                source: Some(source),
                mounts: mounts_below(&sources.mounts, source),
                is_mount_point: false,
            };
            level.status = Some(status);
            level.mounts = candidate.mounts.clone();
            let taken = scan.take_entire(&candidate, &mut level);
            let (_, watch) = taken.map_err(|error| error.context("the source"))?;
            scan.top_watch = watch;
        }
        scan.push(level);
        Ok(scan)
    }

    /// Passes over what the folder just entered holds.
    pub fn skip_folder(&mut self) {
        if let Some(level) = self.levels.last_mut() {
            level.names = Names::default();
        }
    }

    fn leave(&mut self) -> Option<Found> {
        let is_partial = self.levels.pop()?.is_partial;
        if self.levels.is_empty() {
            self.auditor
                .finished(self.exclusions)
                .iter()
                .for_each(|warning| self.observer.warn(warning));
            return None;
        }
        Some(Found::Leave { is_partial })
    }
}

impl Iterator for Scan<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            if let Some(failure) = self.failures.pop() {
                return Some(failure);
            }
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_length);
            let Some(name) = level.names.get(level.next).map(<[u8]>::to_vec) else {
                if level.absent.is_empty() {
                    return self.leave();
                }
                self.report_contradictions();
                continue;
            };
            level.next += 1;
            push_name(&mut self.path, &name);
            match self.examine(&name) {
                Ok(None) => {}
                Ok(found) => return found,
                Err(error) => return Some(Found::Failed { name, error }),
            }
        }
    }
}
