//! Where an entry goes in the target, and what is there now.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::left_alone::Standing;
use crate::error::Error;
use crate::fs::apply::Strays;
use crate::fs::folder::Folder;
use crate::sys::names;
use crate::tree::Entry;

/// What has an entry's name in the target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    None,
    Folder,
    Other,
}

/// Where an entry goes.
#[derive(Clone)]
pub(super) struct Destination {
    pub folder: Arc<Folder>,
    /// The name that it has until all of it is written.
    pub temporary: Vec<u8>,
    pub occupant: Occupant,
    /// Whether what is created in the folder inherits an ACL, which it must shed.
    pub strays: Strays,
    /// Where an occupant that is a folder stands.
    pub standing: Standing,
}

impl Destination {
    /// Removes what has the temporary name. If that fails, the next restore replaces it.
    pub fn discard(&self, folder: BorrowedFd) {
        let _ = names::remove(folder, &self.temporary);
    }
}

/// A file that was not restored, and waits to be looked at again.
pub(super) struct Casualty {
    pub entry: Entry,
    pub destination: Destination,
    /// To be set if it is restored after all, for its other names to link to.
    pub is_published: Option<Arc<AtomicBool>>,
    pub error: Error,
}
