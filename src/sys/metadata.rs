//! Setting the owner, mode and time of a file, and reading and setting its extended attributes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;

use rustix::fs::{
    self, Access, AtFlags, Gid, Mode, Timespec, Timestamps, UTIME_OMIT, Uid, XattrFlags,
};

use super::errno::Errno;
use super::file_time::FileTime;
use super::kind::Kind;
use super::open::{handle_unfollowed, path_by_descriptor};
use super::stat::Stat;
use super::status::Status;

/// No attribute is larger, and no list of their names.
pub(crate) const LARGEST_ATTRIBUTE: usize = 64 << 10;

/// A file whose metadata is read or set.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// A symlink, FIFO or device in a folder. It is never opened or followed.
    Named(BorrowedFd<'a>, &'a [u8]),
}

impl Subject<'_> {
    pub fn status(self) -> io::Result<Status> {
        match self {
            Self::Open(file) => Status::of(file),
            Self::Named(folder, name) => Status::at(folder, name),
        }
    }

    /// Sets its user, its group, or both.
    pub fn set_owner(self, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        // To the system, all ones means "leave it as it is".
        if uid == Some(u32::MAX) || gid == Some(u32::MAX) {
            return Err(Errno::Invalid.into());
        }
        let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
        match self {
            Self::Open(file) => fs::fchown(file, uid, gid)?,
            Self::Named(folder, name) => {
                fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)?
            }
        }
        Ok(())
    }

    /// It fails for a symlink, which has no mode of its own.
    pub fn set_mode(self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(file) => Ok(fs::fchmod(file, Mode::from_raw_mode(mode))?),
            Self::Named(folder, name) => {
                // `chmodat` would follow a symlink.
                let handle = handle_unfollowed(folder, name)?;
                if Stat::of(handle.as_fd())?.kind == Kind::Symlink {
                    return Err(Errno::Symlink.into());
                }
                set_mode_by_handle(handle.as_fd(), mode)
            }
        }
    }

    /// Sets its time of modification, and leaves that of access as it is.
    pub fn set_modified(self, time: FileTime) -> io::Result<()> {
        let times = Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: UTIME_OMIT,
            },
            last_modification: Timespec {
                tv_sec: time.seconds,
                tv_nsec: time.nanoseconds.into(),
            },
        };
        match self {
            Self::Open(file) => fs::futimens(file, &times)?,
            Self::Named(folder, name) => {
                fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)?
            }
        }
        Ok(())
    }

    /// The names of its extended attributes, each followed by a zero byte.
    pub fn attribute_names(self) -> io::Result<Vec<u8>> {
        fetch(|names| match self {
            Self::Open(file) => fs::flistxattr(file, names),
            Self::Named(folder, name) => fs::llistxattr(path(folder, name), names),
        })
    }

    pub fn attribute(self, attribute: &[u8]) -> io::Result<Vec<u8>> {
        fetch(|value| match self {
            Self::Open(file) => fs::fgetxattr(file, attribute, value),
            Self::Named(folder, name) => fs::lgetxattr(path(folder, name), attribute, value),
        })
    }

    pub fn set_attribute(self, attribute: &[u8], value: &[u8]) -> io::Result<()> {
        let flags = XattrFlags::empty();
        match self {
            Self::Open(file) => fs::fsetxattr(file, attribute, value, flags)?,
            Self::Named(folder, name) => {
                fs::lsetxattr(path(folder, name), attribute, value, flags)?
            }
        }
        Ok(())
    }

    pub fn remove_attribute(self, attribute: &[u8]) -> io::Result<()> {
        match self {
            Self::Open(file) => fs::fremovexattr(file, attribute)?,
            Self::Named(folder, name) => fs::lremovexattr(path(folder, name), attribute)?,
        }
        Ok(())
    }
}

/// Changes the mode through a descriptor that only names something, which `fchmod` refuses.
pub(crate) fn set_mode_by_handle(handle: BorrowedFd, mode: u32) -> io::Result<()> {
    Ok(fs::chmod(
        path_by_descriptor(handle),
        Mode::from_raw_mode(mode),
    )?)
}

/// Whether this user may list a folder, enter it and write to it.
pub(crate) fn may_work_in(folder: BorrowedFd) -> bool {
    let access = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
    fs::accessat(folder, ".", access, AtFlags::EACCESS).is_ok()
}

/// The calls for attributes take no folder's descriptor, so the path leads through `/proc`.
fn path(folder: BorrowedFd, name: &[u8]) -> Vec<u8> {
    if name.starts_with(b"/") {
        return name.to_vec();
    }
    let folder = path_by_descriptor(folder).into_os_string().into_vec();
    [&folder[..], b"/", name].concat()
}

/// Tries a small buffer, then the largest. Given an empty one, rustix does not tell the size.
fn fetch(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> io::Result<Vec<u8>> {
    let fetch_into = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    match fetch_into(&mut [0; 256]) {
        Err(rustix::io::Errno::RANGE) => Ok(fetch_into(&mut vec![0; LARGEST_ATTRIBUTE])?),
        fetched => Ok(fetched?),
    }
}
