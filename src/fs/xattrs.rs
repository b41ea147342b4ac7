//! Extended attributes, which on Linux include ACLs and file capabilities.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;

use crate::tree::entry::{MAX_ENTRY, Xattrs};

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// A file whose metadata is read or set.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// A symlink, FIFO or device in a folder. It is never opened or followed.
    Named(BorrowedFd<'a>, &'a [u8]),
}

/// The calls for attributes take no folder's descriptor, so the path leads through `/proc`.
fn path(folder: BorrowedFd, name: &[u8]) -> Vec<u8> {
    if name.starts_with(b"/") {
        name.to_vec()
    } else {
        [format!("/proc/self/fd/{}/", folder.as_raw_fd()).as_bytes(), name].concat()
    }
}

/// Tries a small buffer, then the largest that Linux fills. Given an empty one, rustix does not tell the size.
fn fetch(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let fetch_into = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    match fetch_into(&mut [0; 256]) {
        Err(Errno::RANGE) => fetch_into(&mut vec![0; 64 << 10]),
        fetched => fetched,
    }
}

impl Subject<'_> {
    pub fn get(self, attribute: &[u8]) -> rustix::io::Result<Vec<u8>> {
        fetch(|value| match self {
            Self::Open(file) => fs::fgetxattr(file, attribute, value),
            Self::Named(folder, name) => fs::lgetxattr(path(folder, name), attribute, value),
        })
    }

    pub fn set(self, attribute: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(file) => fs::fsetxattr(file, attribute, value, XattrFlags::empty()),
            Self::Named(folder, name) => {
                fs::lsetxattr(path(folder, name), attribute, value, XattrFlags::empty())
            }
        }
    }

    pub fn remove(self, attribute: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(file) => fs::fremovexattr(file, attribute),
            Self::Named(folder, name) => fs::lremovexattr(path(folder, name), attribute),
        }
    }

    /// Every attribute, sorted by name. A file system without them gives none.
    pub fn xattrs(self) -> io::Result<Xattrs> {
        let listed = fetch(|names| match self {
            Self::Open(file) => fs::flistxattr(file, names),
            Self::Named(folder, name) => fs::llistxattr(path(folder, name), names),
        });
        let names = match listed {
            Err(Errno::NOTSUP | Errno::NOSYS | Errno::NODATA | Errno::NOENT) => return Ok(Vec::new()),
            listed => listed?,
        };
        let (mut xattrs, mut size) = (Vec::new(), 0);
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let value = match self.get(name) {
                Err(Errno::NODATA | Errno::NOTSUP) => continue,
                value => value?,
            };
            size += name.len() + value.len() + 16;
            if size > MAX_ENTRY / 2 {
                return Err(io::Error::other("they take more than 2 MiB"));
            }
            xattrs.push((name.to_vec(), value));
        }
        xattrs.sort();
        Ok(xattrs)
    }
}
