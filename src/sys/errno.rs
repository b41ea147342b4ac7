//! The system's error numbers, as far as `io::ErrorKind` does not tell them apart.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub(crate) enum Errno {
    AccessDenied = libc::EACCES,
    NotPermitted = libc::EPERM,
    Exists = libc::EEXIST,
    NoSuchFile = libc::ENOENT,
    NoSuchAttribute = libc::ENODATA,
    NoSuchDevice = libc::ENXIO,
    NotAFolder = libc::ENOTDIR,
    NameTooLong = libc::ENAMETOOLONG,
    /// A loop of symlinks, or one where none may be followed.
    Symlink = libc::ELOOP,
    NoSpace = libc::ENOSPC,
    TooManyOpenFiles = libc::EMFILE,
    InputOutput = libc::EIO,
    Invalid = libc::EINVAL,
    NotSupported = libc::ENOTSUP,
    NoSuchCall = libc::ENOSYS,
    NoSuchControl = libc::ENOTTY,
    Overflow = libc::EOVERFLOW,
    OutOfRange = libc::ERANGE,
    TooBig = libc::E2BIG,
}

impl Errno {
    /// The ways in which a file system says that it cannot do such a thing at all.
    pub const UNABLE: [Self; 3] = [Self::Invalid, Self::NoSuchCall, Self::NotSupported];

    pub fn is(self, cause: &io::Error) -> bool {
        cause.raw_os_error() == Some(self as i32)
    }

    pub fn is_any(cause: &io::Error, numbers: &[Self]) -> bool {
        numbers.iter().any(|number| number.is(cause))
    }
}

impl From<Errno> for io::Error {
    fn from(number: Errno) -> Self {
        Self::from_raw_os_error(number as i32)
    }
}

/// Makes a call again for as long as a signal interrupts it.
pub(crate) fn retry_interrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
