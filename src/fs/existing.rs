//! Works with what a restore finds in its target, even where a mode shuts this user out.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use crate::sys::metadata::{Subject, may_work_in, set_mode_by_handle};
use crate::sys::status::Status;
use crate::sys::{content, open};
use crate::tree::FileTime;

const OWNER_READS: u32 = 0o400;
const OWNER_DOES_ALL: u32 = 0o700;
/// How much is read at a time to see whether it is all zeros.
const STEP: u64 = 256 << 10;

/// Whether a restore may change anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Run {
    Real,
    Dry,
}

/// Lets this user work in a folder of theirs that is closed or read-only. If that took a change of
/// its mode, it gives the mode to put back.
pub(crate) fn open_up(folder: BorrowedFd, status: &Status) -> Option<u32> {
    if status.mode & OWNER_DOES_ALL == OWNER_DOES_ALL || may_work_in(folder) {
        return None;
    }
    set_mode_by_handle(folder, status.mode | OWNER_DOES_ALL).ok()?;
    Some(status.mode)
}

/// Sets the time of a folder back if it has changed, as far as this user may.
pub(crate) fn set_time_back(folder: BorrowedFd, time: FileTime) {
    if Status::of(folder).is_ok_and(|status| status.modified != time) {
        let _ = Subject::Named(folder, b".").set_modified(time);
    }
}

/// Opens a file for reading, even if it is this user's and its mode forbids that.
pub(crate) fn open_own(
    folder: BorrowedFd,
    name: &[u8],
    status: &Status,
    run: Run,
) -> io::Result<File> {
    let opened = open::file_quietly(folder, name);
    let is_denied = opened
        .as_ref()
        .is_err_and(|cause| cause.kind() == io::ErrorKind::PermissionDenied);
    // Another name of the file may lie outside the target, where nothing may change.
    let may_change_mode = status.names == 1 && run == Run::Real;
    if !(is_denied && may_change_mode) {
        return opened.map(File::from);
    }
    let subject = Subject::Named(folder, name);
    subject.set_mode(status.mode | OWNER_READS)?;
    let opened = open::file_quietly(folder, name);
    subject.set_mode(status.mode)?;
    opened.map(File::from)
}

/// Whether a stretch of a file holds only zeros. Its holes are not read.
pub(crate) fn is_zero(file: &File, mut range: Range<u64>, buffer: &mut Vec<u8>) -> bool {
    loop {
        match content::next_data(file.as_fd(), range.start) {
            Ok(Some(data)) => range.start = data,
            Ok(None) => return true,
            // The file system does not know of holes, so all is read.
            Err(_) => {}
        }
        if range.is_empty() {
            return true;
        }
        buffer.resize((range.end - range.start).min(STEP) as usize, 0);
        if file.read_exact_at(buffer, range.start).is_err() || buffer.iter().any(|&byte| byte != 0)
        {
            return false;
        }
        range.start += buffer.len() as u64;
    }
}
