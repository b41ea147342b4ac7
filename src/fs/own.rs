//! Recognises the repository's folder and the cache's, which no snapshot enters and no restore
//! deletes.
//!
//! Device and inode numbers find them by any path, but prove nothing. Seen through NFS, SMB or
//! FUSE, all subvolumes of one btrfs file system have the same. So what the folder holds is
//! compared too.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::exclude::read_start;
use super::name_list::Names;
use crate::repo::RepoFiles;
use crate::sys::open::{self, CURRENT_FOLDER};
use crate::sys::status::{Identity, Status};

/// The files that tell a repository, by its random id, or a cache from any other folder. Damage may
/// take one away.
const SIGNS: [&[u8]; 3] = [b"config", b"spare/config", b"CACHEDIR.TAG"];
const MAX_SIGN: usize = 64 << 10;

/// Whether a folder is one of the program's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ownership {
    Other,
    /// It could not be examined, or is a copy. It is stored, but not deleted.
    Unsure,
    Own,
}

#[derive(Default)]
pub(crate) struct OwnFolders(Vec<(Identity, PathBuf)>);

impl OwnFolders {
    pub fn of(repo: &RepoFiles) -> Self {
        let cache = repo.cache.iter().flat_map(|cache| cache.own_folders());
        let paths = repo.storage.local_path().into_iter().chain(cache);
        Self(
            paths
                .filter_map(|path| Some((Status::of_path(path).ok()?.identity, path.to_owned())))
                .collect(),
        )
    }

    /// Judges `name` in `parent`, which has this status. It makes no system call unless the numbers
    /// are equal.
    pub fn judge(&self, parent: BorrowedFd, name: &[u8], status: &Status) -> Ownership {
        let suspects = self
            .0
            .iter()
            .filter(|(identity, _)| status.is_folder() && *identity == status.identity);
        let verdicts =
            suspects.map(|(_, own)| compare(own, parent, name).unwrap_or(Ownership::Unsure));
        verdicts.max().unwrap_or(Ownership::Other)
    }
}

fn compare(own: &Path, parent: BorrowedFd, name: &[u8]) -> io::Result<Ownership> {
    let own = open::folder_handle(CURRENT_FOLDER, own.as_os_str().as_bytes())?;
    let other = open::folder_handle(parent, name)?;
    let (own, other) = (own.as_fd(), other.as_fd());
    let Some((sign, content)) = SIGNS
        .iter()
        .find_map(|sign| Some((sign, read_start(own, sign, MAX_SIGN).ok()?)))
    else {
        // The folder of all caches has no such file, but names that hold the ids of repositories.
        return Ok(if holds_all_of(own, other, b".")? {
            Ownership::Own
        } else {
            Ownership::Other
        });
    };
    let is_alike = match Status::at(other, sign) {
        Ok(status) => status.is_file() && read_start(other, sign, MAX_SIGN)? == content,
        Err(cause) if is_absence(&cause) => false,
        Err(cause) => return Err(cause),
    };
    if !is_alike {
        return Ok(Ownership::Other);
    }
    // A copy of the repository lacks the announcements of the processes that are running now.
    Ok(if holds_all_of(own, other, b"running")? {
        Ownership::Own
    } else {
        Ownership::Unsure
    })
}

fn is_absence(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
    )
}

/// Whether the folder `name` in `other` has each name that it has in `own`, but for those that come
/// and go meanwhile.
fn holds_all_of(own: BorrowedFd, other: BorrowedFd, name: &[u8]) -> io::Result<bool> {
    let list = |parent| match open::folder_handle(parent, name) {
        Err(cause) if is_absence(&cause) => Ok(Names::default()),
        folder => Names::list(folder?.as_fd()),
    };
    let (before, theirs, after) = (list(own)?, list(other)?, list(own)?);
    Ok(before
        .iter()
        .all(|name| theirs.contains(name) || !after.contains(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_with_the_numbers_of_the_repository_is_judged_by_what_it_holds() {
        let scratch = tempfile::tempdir().unwrap();
        let files = "repo/config=1 repo/running/me= copy/config=1 other/config=2 photos/cat= \
                     caches/a-1/x= names/b/x=";
        for (path, content) in files.split(' ').filter_map(|file| file.split_once('=')) {
            let path = scratch.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
        let judge = |own: &str, name: &str| {
            let path = scratch.path().join(name);
            let status = Status::of_path(&path).unwrap();
            OwnFolders(vec![(status.identity, scratch.path().join(own))]).judge(
                CURRENT_FOLDER,
                path.as_os_str().as_bytes(),
                &status,
            )
        };
        let verdicts = ["repo", "copy", "other", "photos"].map(|name| judge("repo", name));
        assert_eq!(
            verdicts,
            [
                Ownership::Own,
                Ownership::Unsure,
                Ownership::Other,
                Ownership::Other
            ]
        );
        assert_eq!(
            ["caches", "names"].map(|name| judge("caches", name)),
            [Ownership::Own, Ownership::Other]
        );
    }
}
