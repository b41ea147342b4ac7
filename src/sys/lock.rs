//! The kernel lock by which a file shows that the process that wrote it is running.
//!
//! On SMB locks are mandatory: nobody else can read what is locked. So the lock covers one byte
//! that lies beyond the end of any file. It belongs to the open file, as one from `flock` does, and
//! not to the process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Within the reach of protocols whose offsets have 32 bits.
const BYTE: libc::off_t = 0x7fff_fff0;

/// Locks a file that is open for writing, until it is closed. Says whether that worked.
pub(crate) fn take(file: &File) -> bool {
    ask(file, libc::F_OFD_SETLK, libc::F_WRLCK).is_ok()
}

/// Whether another open file holds the lock, if the file system can tell.
pub(crate) fn is_taken(file: &File) -> Option<bool> {
    let in_the_way = ask(file, libc::F_OFD_GETLK, libc::F_RDLCK).ok()?;
    Some(in_the_way != libc::F_UNLCK)
}

/// Gives the kind of lock that the kernel answers with.
fn ask(file: &File, command: libc::c_int, kind: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the struct holds only integers, for which zeros are valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as libc::c_short;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    lock.l_start = BYTE;
    lock.l_len = 1;
    // SAFETY: both commands take a pointer to this struct, and do not keep it.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock.l_type.into())
}
