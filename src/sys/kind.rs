//! The kinds of thing that a folder can hold.

use rustix::fs::FileType;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    File,
    Folder,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
    /// The file system does not say, as some do not in a folder's list.
    Unknown,
}

impl Kind {
    pub(super) fn of_mode(mode: u32) -> Self {
        Self::of_type(FileType::from_raw_mode(mode))
    }

    pub(super) fn of_type(raw: FileType) -> Self {
        match raw {
            FileType::RegularFile => Self::File,
            FileType::Directory => Self::Folder,
            FileType::Symlink => Self::Symlink,
            FileType::Fifo => Self::Fifo,
            FileType::Socket => Self::Socket,
            FileType::CharacterDevice => Self::CharacterDevice,
            FileType::BlockDevice => Self::BlockDevice,
            FileType::Unknown => Self::Unknown,
        }
    }
}
