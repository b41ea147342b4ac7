//! Listing and syncing folders, many at a time so that 256 of them cost a few round trips.

use std::time::{Duration, SystemTime};

use super::handle::Handle;
use super::packet::{Attributes, FSYNC, Kind, Request, if_present};
use super::session::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::storage::{Listed, Reach};

/// Folders open at once. Some servers allow a session only a hundred handles.
const OPEN_AT_ONCE: usize = 64;
/// Requests for the entries of one folder that are sent together. OpenSSH answers each with up to
/// 100.
const READ_AHEAD: usize = 4;
/// Links to folders are followed only this far down, which is enough to keep packs on another disk
/// and makes a loop harmless.
const LINK_DEPTH: usize = 2;
const MAX_DEPTH: usize = 64;

pub fn join(folder: &str, name: &str) -> String {
    match (folder, name) {
        ("", only) | (only, "") => only.to_owned(),
        _ => format!("{folder}/{name}"),
    }
}

pub fn parent(path: &str) -> Option<&str> {
    match path.rsplit_once('/') {
        _ if matches!(path, "/" | ".") => None,
        Some(("", _)) => Some("/"),
        Some((parent, _)) => Some(parent),
        None => Some("."),
    }
}

/// What lies directly in some folders, by name from the repository's root.
#[derive(Default)]
struct Contents {
    files: Vec<Listed>,
    folders: Vec<String>,
}

/// Every file below `folder` of the repository at `root`.
pub fn list(session: &Session, root: &str, folder: &str) -> Result<Vec<Listed>> {
    let mut found = Contents {
        files: Vec::new(),
        folders: vec![folder.to_owned()],
    };
    for _ in 0..MAX_DEPTH {
        for batch in std::mem::take(&mut found.folders).chunks(OPEN_AT_ONCE) {
            read_folders(session, root, batch, &mut found)?;
        }
        if found.folders.is_empty() {
            return Ok(found.files);
        }
    }
    Err(Error::new(
        ErrorKind::Other,
        format!("folders nest more than {MAX_DEPTH} deep"),
    ))
}

fn read_folders(
    session: &Session,
    root: &str,
    folders: &[String],
    found: &mut Contents,
) -> Result<()> {
    let _turn = session.turn_to_open(folders.len());
    let opening: Vec<_> = folders
        .iter()
        .map(|name| session.send(Request::open_folder(&join(root, name))))
        .collect();
    // Every handle is taken before any failure is returned, so that all of them get closed.
    let opened: Vec<_> = opening.into_iter().map(Handle::from_reply).collect();
    let mut open = Vec::new();
    for (folder, handle) in folders.iter().zip(opened) {
        open.extend(if_present(handle)?.map(|handle| (folder, handle)));
    }

    let mut unclear = Vec::new();
    while !open.is_empty() {
        let ask =
            |handle: &Handle| [(); READ_AHEAD].map(|()| session.send(Request::read_folder(handle)));
        let asked: Vec<_> = open.iter().map(|(_, handle)| ask(handle)).collect();
        for ((folder, handle), replies) in std::mem::take(&mut open).into_iter().zip(asked) {
            let mut ended = false;
            for reply in replies {
                let reply = reply.wait()?;
                let entries = match reply.entries() {
                    // Some servers take reading past the end badly.
                    Err(_) if ended => None,
                    entries => entries?,
                };
                ended |= entries.is_none();
                for (name, attributes) in entries.unwrap_or_default() {
                    // The root of a file system has `lost+found`, which only root may read.
                    let wanted = |name: &&str| {
                        !matches!(*name, "" | "." | ".." | "lost+found") && !name.contains('/')
                    };
                    if let Some(name) = str::from_utf8(name).ok().filter(wanted) {
                        unclear.extend(found.add(join(folder, name), attributes).err());
                    }
                }
            }
            if !ended {
                open.push((folder, handle));
            }
        }
    }

    for batch in unclear.chunks(OPEN_AT_ONCE) {
        let asked: Vec<_> = batch
            .iter()
            .map(|name| session.send(Request::stat(&join(root, name))))
            .collect();
        for (name, reply) in batch.iter().zip(asked) {
            let Some(attributes) = if_present(reply.wait()?.attributes())? else {
                continue;
            };
            if attributes.kind != Some(Kind::Folder) || name.split('/').count() <= LINK_DEPTH {
                found.add(name.clone(), attributes).map_err(|_| {
                    Error::new(
                        ErrorKind::Other,
                        "the server does not tell the type, size and time of its files",
                    )
                })?;
            }
        }
    }
    Ok(())
}

impl Contents {
    /// Gives the name back if the attributes do not say enough, as for a link.
    fn add(&mut self, name: String, attributes: Attributes) -> Result<(), String> {
        match attributes {
            Attributes {
                kind: Some(Kind::File),
                size: Some(size),
                modified: Some(seconds),
                ..
            } => {
                let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into());
                self.files.push(Listed {
                    name,
                    size,
                    modified,
                });
            }
            Attributes {
                kind: Some(Kind::Folder),
                ..
            } => self.folders.push(name),
            Attributes {
                kind: Some(Kind::Special),
                ..
            } => {}
            _ => return Err(name),
        }
        Ok(())
    }
}

/// Makes the names in `folder` durable and, if `reach` says so, those in its subfolders.
pub fn sync(session: &Session, root: &str, folder: &str, reach: Reach) -> Result<()> {
    let mut found = Contents::default();
    if reach == Reach::Subfolders && session.offers(FSYNC) {
        read_folders(session, root, &[folder.to_owned()], &mut found)?;
    }
    found.folders.push(folder.to_owned());
    sync_each(
        session,
        &found
            .folders
            .iter()
            .map(|name| join(root, name))
            .collect::<Vec<_>>(),
    )
}

/// OpenSSH lets a folder be opened like a file and synced. A server that does not has no other way.
pub fn sync_each(session: &Session, paths: &[String]) -> Result<()> {
    if !session.offers(FSYNC) {
        return Ok(());
    }
    for batch in paths.chunks(OPEN_AT_ONCE) {
        let _turn = session.turn_to_open(batch.len());
        let opening: Vec<_> = batch
            .iter()
            .map(|path| session.send(Request::open(path)))
            .collect();
        let mut syncing = Vec::new();
        for reply in opening {
            if let Ok(id) = reply.wait()?.handle() {
                let handle = Handle::new(session, id);
                syncing.push((session.send(Request::fsync(&handle)), handle));
            }
        }
        for (reply, _handle) in syncing {
            let reply = reply.wait()?;
            // A file system that cannot sync a folder gives another code.
            if reply.is_failure() {
                return reply.done().map_err(not_synced);
            }
        }
    }
    Ok(())
}

/// The protocol does not tell a file system that cannot sync from one whose sync failed.
pub fn not_synced(error: Error) -> Error {
    error
        .context("the server did not sync it")
        .with_remedy(Remedy::DoWithoutSyncs)
}
