//! Giving a new file or folder on the server the repository's owner, group and mode, as far as the
//! server lets us.

use super::folders::join;
use super::packet::{Attributes, Change, LSETSTAT, Request};
use super::session::Session;
use crate::error::Result;
use crate::storage::landmark::LANDMARKS;
use crate::storage::rights::{
    GROUP_WRITES, OTHERS_WRITE, Owner, PRIVATE_FILE, PRIVATE_FOLDER, Rights, without_group,
};

const ROOT: u32 = 0;

/// Something that was just created, private to the user who is logged in.
#[derive(Clone, Copy)]
pub enum New<'a> {
    /// By its open handle.
    File(&'a [u8]),
    /// By its path.
    Folder(&'a str),
}

/// Whether what this login creates needs changing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    AsCreated,
    NeedsChanging,
}

/// An owner and a mode.
type Status = (Owner, u32);

/// Makes `new`, which is to lie in `folder`, follow the repository whose folder is `top`.
pub fn follow_repository(session: &Session, top: &str, new: New, folder: &str) -> Result<Fit> {
    let [config, spare] = LANDMARKS.map(|name| Request::stat(&join(top, name)));
    let asked = [
        new.stat(),
        Request::stat(folder),
        Request::stat(top),
        config,
        spare,
    ];
    let [created, folder, top_folder, config, spare] = asked
        .map(|request| session.send(request))
        .map(|reply| reply.wait());
    let [created, folder, top_folder, config, spare] =
        [created?, folder?, top_folder?, config?, spare?]
            .map(|reply| reply.attributes().ok().and_then(status));
    // Some servers tell nothing of owners.
    let (Some((creator, _)), Some(folder), Some((top_owner, top_mode))) =
        (created, folder, top_folder)
    else {
        return Ok(Fit::AsCreated);
    };
    let rights = match config.or(spare) {
        Some((owner, mode)) => Rights::like_config(owner, mode, top_mode),
        None => Rights::like_folder(top_owner, top_mode, creator.group),
    };
    let is_shared = rights.file_mode != PRIVATE_FILE || rights.folder_mode != PRIVATE_FOLDER;
    let is_for_another = creator.user == ROOT && rights.owner.user != ROOT;
    if !is_shared && !is_for_another {
        return Ok(Fit::AsCreated);
    }
    if is_for_another && !may_write_in(rights.owner, folder) {
        return Ok(Fit::NeedsChanging);
    }

    let owner = if is_for_another {
        rights.owner
    } else {
        Owner {
            user: creator.user,
            ..rights.owner
        }
    };
    let has_owner = owner == creator || new.change(session, creator, Change::Owner(owner))?;
    if is_shared {
        let mode = if matches!(new, New::File(_)) {
            rights.file_mode
        } else {
            rights.folder_mode
        };
        new.change(
            session,
            creator,
            Change::Mode(if has_owner { mode } else { without_group(mode) }),
        )?;
    }
    Ok(Fit::NeedsChanging)
}

fn status(attributes: Attributes) -> Option<Status> {
    attributes.owner.zip(attributes.mode)
}

/// A link in the repository must not lead root to give its owner a file in a place that is closed
/// to them.
fn may_write_in(owner: Owner, (folders_owner, mode): Status) -> bool {
    let needed = if folders_owner.group == owner.group {
        GROUP_WRITES
    } else {
        OTHERS_WRITE
    };
    folders_owner.user == owner.user || mode & needed != 0
}

impl New<'_> {
    fn stat(self) -> Request {
        match self {
            Self::File(handle) => Request::fstat(handle),
            Self::Folder(path) => Request::stat(path),
        }
    }

    /// Says whether the server made the change.
    fn change(self, session: &Session, creator: Owner, change: Change) -> Result<bool> {
        let request = match self {
            Self::File(handle) => Request::fsetstat(handle, change),
            Self::Folder(path) if creator.user != ROOT => Request::setstat(path, change),
            // The folder may have been swapped for a link, which root must not follow.
            Self::Folder(path) if session.offers(LSETSTAT) => Request::lsetstat(path, change),
            Self::Folder(_) => return Ok(false),
        };
        Ok(session.call(request)?.done().is_ok())
    }
}
