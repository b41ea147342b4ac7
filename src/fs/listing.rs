//! Reads the names in a source folder, in such a way that a list that is cut short is an error.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};

use super::name_list::Names;
use crate::sys::kind::Kind;
use crate::sys::listing::each_name;
use crate::sys::open;

/// All the names of a folder that is open for reading, sorted.
pub(super) fn read_names(opened: BorrowedFd) -> io::Result<Names> {
    let mut names = Names::default();
    each_name::<()>(opened, |name, _| {
        names.push(name);
        ControlFlow::Continue(())
    })?;
    names.sort();
    Ok(names)
}

/// What a folder's own list says that a name is, if it has the name. That touches nothing that is
/// mounted there.
pub(super) fn listed_kind(folder: BorrowedFd, wanted: &[u8]) -> io::Result<Option<Kind>> {
    let opened = open::folder_quietly(folder, b".")?;
    each_name(opened.as_fd(), |name, kind| {
        if name == wanted {
            ControlFlow::Break(kind)
        } else {
            ControlFlow::Continue(())
        }
    })
}
