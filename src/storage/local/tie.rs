//! What an open repository remembers of its folder, so that it notices when its disk goes away.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::top::Top;
use crate::error::Error;
use crate::storage::landmark::{LANDMARKS, Sighting};
use crate::sys::stat::Stat;
use crate::text::escape;

#[derive(Debug)]
pub(super) struct Tie {
    pub top: Arc<Top>,
    pub landmark: Sighting,
    /// While the folder is held open, no other can get its device and inode numbers.
    status: Stat,
    /// The folders at the top that are on other disks.
    elsewhere: Vec<(String, Stat)>,
}

impl Tie {
    pub fn new(top: Top) -> io::Result<Self> {
        let status = top.status("")?;
        // A folder that may be entered but not listed can still hold a repository.
        let mut elsewhere = top.entries("").unwrap_or_default();
        elsewhere.retain(|(_, entry)| entry.is_folder() && entry.device != status.device);
        Ok(Self {
            top: Arc::new(top),
            landmark: Sighting::default(),
            status,
            elsewhere,
        })
    }

    /// Fails, with the sign that shows it, unless the repository is still at `path`.
    pub fn confirm(&self, path: &Path) -> Result<(), Error> {
        let now =
            Stat::of_path(path).map_err(|cause| Error::io("cannot reach its folder", cause))?;
        if !now.is_same_file(&self.status) {
            return Err(Error::invalid("another folder is in its place"));
        }
        for (name, before) in &self.elsewhere {
            if !self
                .top
                .status(name)
                .is_ok_and(|now| now.device == before.device)
            {
                return Err(Error::invalid(format!(
                    "{} is no longer on its disk",
                    escape(name.as_bytes())
                )));
            }
        }
        // A share stays the same folder when its server loses the disk behind it.
        self.find_landmark(|name| self.top.status(name).map(drop))
    }

    /// A disk that was unplugged stays mounted, and fails each read as a bad sector would. It opens
    /// no file.
    pub fn confirm_that_the_disk_answers(&self) -> Result<(), Error> {
        self.find_landmark(|name| self.top.file(name).map(drop))
    }

    fn find_landmark(&self, look: impl Fn(&str) -> io::Result<()>) -> Result<(), Error> {
        if !self.landmark.has_happened() {
            return Ok(());
        }
        let [config, spare] = LANDMARKS;
        look(config)
            .or_else(|cause| look(spare).map_err(|_| cause))
            .map_err(|cause| Error::io("cannot find its config", cause))
    }
}
