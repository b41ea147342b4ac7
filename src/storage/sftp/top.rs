//! The repository's folder on the server: that it is still there, and the folders that are made in
//! it.
//!
//! The protocol has no way to name a file from an open folder, so the config must vouch for the
//! path.

use super::folders::{join, parent};
use super::packet::{Request, if_present};
use super::session::{Pending, Session};
use super::sharing::New;
use super::{folders, sharing};
use crate::error::{Error, Result};
use crate::storage::Syncing;
use crate::storage::landmark::{LANDMARKS, gone};

/// The repository's top folder, over one connection.
pub struct Top<'a> {
    pub session: &'a Session,
    /// As the server spells it.
    pub path: &'a str,
    /// As the user spells it.
    pub location: String,
    /// Whether a config has been seen here, and so must still be.
    pub had_landmark: bool,
    pub syncing: Syncing,
}

impl<'a> Top<'a> {
    /// Fails if the repository has gone, as it does when the server's disk is unmounted.
    pub fn confirm(&self) -> Result<()> {
        self.finish_confirming(self.begin_confirming())
    }

    /// Sends the question, so that it can share a round trip with others.
    pub fn begin_confirming(&self) -> Vec<Pending<'a>> {
        let ask = |name| self.session.send(Request::stat(&join(self.path, name)));
        if self.had_landmark {
            LANDMARKS.map(ask).into()
        } else {
            Vec::new()
        }
    }

    pub fn finish_confirming(&self, asked: Vec<Pending>) -> Result<()> {
        if asked.is_empty() {
            return Ok(());
        }
        for reply in asked {
            let is_missing = matches!(if_present(reply.wait()?.attributes()), Ok(None));
            if !is_missing {
                return Ok(());
            }
        }
        Err(gone(&self.location, "the server no longer has its config"))
    }

    /// Does `work`, and once more after creating the folder of `path` if that was missing.
    pub fn in_folder_of<T>(&self, path: &str, work: impl Fn() -> Result<T>) -> Result<T> {
        if let Some(done) = if_present(work())? {
            return Ok(done);
        }
        self.create_folder(parent(path).unwrap_or(path))?;
        work()
    }

    /// Creates a folder and its parents so that they survive a power cut.
    pub fn create_folder(&self, path: &str) -> Result<()> {
        let session = self.session;
        let exists = || {
            Ok::<_, Error>(if_present(session.call(Request::stat(path))?.attributes())?.is_some())
        };
        let Some(parent) = parent(path) else {
            return Ok(());
        };
        if exists()? {
            return Ok(());
        }
        self.create_folder(parent)?;
        // A missing folder is the first sign of a bare mount point.
        self.confirm()?;
        let is_below_top = path.len() > self.path.len();
        match session.call(Request::make_private_folder(path))?.done() {
            Ok(()) if is_below_top => {
                sharing::follow_repository(session, self.path, New::Folder(path), parent)?;
            }
            Ok(()) => {}
            // The protocol has no code for a folder that another process made first.
            Err(_) if exists()? => {}
            Err(error) => return Err(error),
        }
        if self.syncing == Syncing::Off {
            return Ok(());
        }
        folders::sync_each(session, &[parent.to_owned()])
    }
}
