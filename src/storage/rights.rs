//! Whose a new file is, and who else may use it. New files follow the repository, not the process
//! that writes.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::sys::accounts::{Acting, is_member, is_root};

const GROUP: u32 = 0o070;
const GROUP_READS: u32 = 0o040;
pub(super) const GROUP_WRITES: u32 = 0o020;
const OTHERS: u32 = 0o007;
const OTHERS_READ: u32 = 0o004;
pub(super) const OTHERS_WRITE: u32 = 0o002;
pub(super) const SET_GROUP: u32 = 0o2000;

pub(super) const PRIVATE_FILE: u32 = 0o600;
pub(super) const PRIVATE_FOLDER: u32 = 0o700;

/// A user and a group, by their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Owner {
    pub user: u32,
    pub group: u32,
}

/// What the new files and folders of a repository get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rights {
    pub owner: Owner,
    pub file_mode: u32,
    pub folder_mode: u32,
}

impl Rights {
    pub fn private(owner: Owner) -> Self {
        Self {
            owner,
            file_mode: PRIVATE_FILE,
            folder_mode: PRIVATE_FOLDER,
        }
    }

    /// The config is the model, because a private repository often lies in a folder that all may
    /// read. Those who may read the config get in each new folder what they have in the top one.
    pub fn like_config(owner: Owner, config_mode: u32, top_mode: u32) -> Self {
        let mut folder_mode = PRIVATE_FOLDER;
        if config_mode & GROUP_READS != 0 {
            folder_mode |= top_mode & (GROUP | SET_GROUP);
        }
        if config_mode & OTHERS_READ != 0 {
            folder_mode |= top_mode & OTHERS;
        }
        Self {
            owner,
            file_mode: PRIVATE_FILE | (config_mode & 0o066),
            folder_mode,
        }
    }

    /// Before there is a config, the top folder decides. What `mkdir` gives by default, such as 755
    /// or 775, shows no wish to share. A folder that is closed to others does, as does one that a
    /// group was given to write in.
    pub fn like_folder(owner: Owner, mode: u32, creators_group: u32) -> Self {
        let was_given_to_group = mode & SET_GROUP != 0 || owner.group != creators_group;
        let only_group_writes = mode & (GROUP_WRITES | OTHERS_WRITE) == GROUP_WRITES;
        if mode & OTHERS == 0 || (was_given_to_group && only_group_writes) {
            return Self::like_config(owner, mode & GROUP, mode);
        }
        Self::private(owner)
    }
}

/// A mode for a file that could not be given to the repository's group: the group that it has is no
/// more entitled than anybody else.
pub(super) fn without_group(mode: u32) -> u32 {
    (mode & !(GROUP | SET_GROUP)) | ((mode & OTHERS) << 3)
}

impl Owner {
    /// Whether this owner surely cannot read something that belongs to `other` and has this mode.
    pub fn is_locked_out_by(self, other: Self, mode: u32) -> bool {
        if self.user == 0 || self.user == other.user || mode & OTHERS_READ != 0 {
            return false;
        }
        mode & GROUP_READS == 0 || is_member(self.user, other.group) == Some(false)
    }

    /// If this is root, does `work` as this owner, so that what it creates is theirs from the first
    /// moment. A link of theirs then cannot lead root to give them a file in a place that is closed
    /// to them. Where they are denied, root does `otherwise` as itself.
    pub fn act<T>(
        self,
        work: impl FnOnce() -> io::Result<T>,
        otherwise: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if !is_root() || self.user == 0 {
            return work();
        }
        let outcome = {
            let _acting = Acting::begin(self.user, self.group);
            work()
        };
        match outcome {
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => otherwise(),
            outcome => outcome,
        }
    }
}

/// Does `work`, which creates things at `path`. What root creates belongs to the owner of the
/// nearest folder there that exists, so that root with a user's home folder locks them out of
/// nothing in it.
#[doc(hidden)]
pub fn as_owner_of<T>(path: &Path, work: impl Fn() -> io::Result<T>) -> io::Result<T> {
    if !is_root() {
        return work();
    }
    match std::path::absolute(path)?
        .ancestors()
        .find_map(|folder| folder.metadata().ok())
    {
        Some(nearest) => Owner {
            user: nearest.uid(),
            group: nearest.gid(),
        }
        .act(&work, &work),
        None => work(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Owner = Owner {
        user: 1000,
        group: 50,
    };

    fn modes(rights: Rights) -> (u32, u32) {
        (rights.file_mode, rights.folder_mode)
    }

    #[test]
    fn a_new_repository_is_shared_only_where_its_folder_was_made_for_that() {
        for usual in [0o700, 0o755, 0o775, 0o777, 0o1777, 0o2755] {
            assert_eq!(
                modes(Rights::like_folder(OWNER, usual, 50)),
                (0o600, 0o700),
                "{usual:o}"
            );
        }
        assert_eq!(modes(Rights::like_folder(OWNER, 0o777, 7)), (0o600, 0o700));
        assert_eq!(modes(Rights::like_folder(OWNER, 0o775, 7)), (0o660, 0o770));
        assert_eq!(
            modes(Rights::like_folder(OWNER, 0o2775, 50)),
            (0o660, 0o2770)
        );
        assert_eq!(modes(Rights::like_folder(OWNER, 0o770, 50)), (0o660, 0o770));
        assert_eq!(modes(Rights::like_folder(OWNER, 0o750, 50)), (0o640, 0o750));
    }

    #[test]
    fn nobody_who_cannot_read_the_config_gets_anything() {
        assert_eq!(
            modes(Rights::like_config(OWNER, 0o400, 0o2777)),
            (0o600, 0o700)
        );
        assert_eq!(
            modes(Rights::like_config(OWNER, 0o640, 0o2775)),
            (0o640, 0o2770)
        );
        assert_eq!(
            modes(Rights::like_config(OWNER, 0o755, 0o755)),
            (0o644, 0o755)
        );
        assert_eq!([0o660, 0o2775].map(without_group), [0o600, 0o755]);
    }
}
