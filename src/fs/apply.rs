//! Gives a file on disk an entry's metadata, as far as this user and this file system allow.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::accounts::Accounts;
use super::xattrs::{ACCESS_ACL, read_xattrs};
use crate::error::{Error, ErrorKind};
use crate::sys::accounts;
use crate::sys::disks::Room;
use crate::sys::errno::Errno;
use crate::sys::metadata::{LARGEST_ATTRIBUTE, Subject};
use crate::sys::stat::Stat;
use crate::sys::status::Status;
use crate::tree::{Entry, EntryKind};

const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
const OWNER_WRITES: u32 = 0o200;
/// The system gives every file one, and lets nobody remove it.
const SELINUX_LABEL: &[u8] = b"security.selinux";

/// The errors that say that this user or this file system cannot do such a thing, and not that it
/// went wrong.
const REFUSALS: [Errno; 10] = [
    // This user may not.
    Errno::NotPermitted,
    Errno::AccessDenied,
    // The file system cannot hold it.
    Errno::NotSupported,
    Errno::NoSuchCall,
    Errno::Invalid,
    Errno::Overflow,
    Errno::OutOfRange,
    Errno::TooBig,
    // Where the system shows no paths for descriptors, some calls find no file.
    Errno::NoSuchFile,
    // An attribute to remove may be gone already.
    Errno::NoSuchAttribute,
];

/// What could not be given back, each with its own count.
#[derive(Clone, Copy)]
pub(crate) enum Shortfall {
    Owner,
    Xattrs,
    ModeOrTime,
    HardLink,
}

/// What a warning calls each [`Shortfall`].
const SHORTFALLS: [&str; 4] = ["owner", "extended attributes", "mode or time", "hard links"];

/// How an entry's user and group are found on this machine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owners {
    ByName,
    ByNumber,
}

/// Whether a file may have attributes that its entry lacks, from an earlier life or from its
/// folder's default ACL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strays {
    None,
    Possible,
}

pub(crate) struct Applier {
    owners: Owners,
    accounts: Accounts,
    is_root: bool,
    /// The groups that this user can give a file to without being root.
    groups: Vec<u32>,
    shortfalls: [AtomicU64; SHORTFALLS.len()],
    /// The system's error number for the first of each.
    causes: [OnceLock<i32>; SHORTFALLS.len()],
}

impl Applier {
    pub fn new(owners: Owners) -> Self {
        Self {
            owners,
            accounts: Accounts::default(),
            groups: accounts::own_groups(),
            is_root: accounts::is_root(),
            shortfalls: Default::default(),
            causes: Default::default(),
        }
    }

    pub fn note(&self, shortfall: Shortfall, cause: &io::Error) {
        let number = cause.raw_os_error().unwrap_or(Errno::NotSupported as i32);
        self.causes[shortfall as usize].get_or_init(|| number);
        self.shortfalls[shortfall as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// One warning for everything that fell short.
    pub fn summary(&self) -> Option<Error> {
        let mut parts = Vec::new();
        for (what, count) in SHORTFALLS.iter().zip(&self.shortfalls) {
            let count = count.load(Ordering::Relaxed);
            if count > 0 {
                parts.push(format!("the {what} of {count}"));
            }
        }
        let mut causes: Vec<i32> = self
            .causes
            .iter()
            .filter_map(OnceLock::get)
            .copied()
            .collect();
        causes.dedup();
        // Each shortfall is noted with a cause, so without one there is none.
        let first_cause = io::Error::from_raw_os_error(*causes.first()?);

        let parts = parts.join(", nor ");
        let mut message = format!("the content is restored, but not {parts} of the entries");
        for cause in causes {
            message = Error::io(message, io::Error::from_raw_os_error(cause)).to_string();
        }
        let warning = Error::new(ErrorKind::Denied, message).with_source(first_cause);
        Some(warning.with_hint("restore as root, onto a file system that can hold them"))
    }

    /// The numbers of an entry's user and group on this machine.
    fn owner(&self, entry: &Entry) -> (u32, u32) {
        let mut uid = entry.uid;
        let mut gid = entry.gid;
        if self.owners == Owners::ByName {
            // Several accounts may share a name, so a number stands wherever it still has that
            // name.
            if self.accounts.user(uid) != entry.user {
                uid = self.accounts.uid(&entry.user).unwrap_or(uid);
            }
            if self.accounts.group(gid) != entry.group {
                gid = self.accounts.gid(&entry.group).unwrap_or(gid);
            }
        }
        (uid, gid)
    }

    /// Whether [`apply`](Self::apply) would change nothing.
    pub fn is_applied(&self, subject: Subject, status: &Status, entry: &Entry) -> bool {
        let (uid, gid) = self.owner(entry);
        let may_set_group = self.is_root || self.groups.contains(&gid);
        status.modified == entry.modified
            && (status.mode == entry.mode || !has_mode(entry))
            && (status.uid == uid || !self.is_root)
            && (status.gid == gid || !may_set_group)
            && has_xattrs_of(subject, entry)
    }

    /// What is refused is counted for the summary. It fails only for what went wrong, having tried
    /// all the rest.
    pub fn apply(&self, subject: Subject, entry: &Entry, strays: Strays) -> io::Result<()> {
        // The owner goes first, since changing it clears setuid and capabilities.
        let (uid, gid) = self.owner(entry);
        let mut owner = set_owner(subject, uid, gid);
        let unsafe_bits = unsafe_bits(subject, entry, uid, gid);
        if unsafe_bits != 0 && owner.is_ok() {
            // Some file systems agree to any owner, and keep none.
            owner = Err(Errno::NotSupported.into());
        }
        // The mode comes after the attributes, as it may take away the right to set them.
        let xattrs = set_xattrs(subject, entry, strays);
        let mode_and_time = set_mode_and_time(subject, entry, entry.mode & !unsafe_bits);

        let owner = self.count_refusal(Shortfall::Owner, owner);
        let xattrs = self.count_refusal(Shortfall::Xattrs, xattrs);
        let mode_and_time = self.count_refusal(Shortfall::ModeOrTime, mode_and_time);
        owner.and(xattrs).and(mode_and_time)
    }

    /// Turns a refusal into a count. Any other failure stays one.
    fn count_refusal(&self, shortfall: Shortfall, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(cause) if Errno::is_any(&cause, &REFUSALS) => {
                self.note(shortfall, &cause);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Of two outcomes, the one that matters more.
fn worse(one: io::Result<()>, other: io::Result<()>) -> io::Result<()> {
    match &other {
        Err(cause) if !Errno::is_any(cause, &REFUSALS) => other,
        _ => one.and(other),
    }
}

fn has_mode(entry: &Entry) -> bool {
    !matches!(entry.kind, EntryKind::Symlink(_))
}

fn has_xattrs_of(subject: Subject, entry: &Entry) -> bool {
    let Ok(present) = read_xattrs(subject) else {
        return false;
    };
    let counts = |(name, _): &&(Vec<u8>, Vec<u8>)| name != SELINUX_LABEL;
    present
        .iter()
        .filter(counts)
        .eq(entry.xattrs.iter().filter(counts))
}

fn set_owner(subject: Subject, uid: u32, gid: u32) -> io::Result<()> {
    let both = subject.set_owner(Some(uid), Some(gid));
    if both.is_ok() {
        return Ok(());
    }
    // One of the two may be allowed.
    let user = subject.set_owner(Some(uid), None);
    let group = subject.set_owner(None, Some(gid));
    worse(worse(both, user), group)
}

/// The mode bits that must go, because they would hand out the rights of the wrong user or group.
fn unsafe_bits(subject: Subject, entry: &Entry, uid: u32, gid: u32) -> u32 {
    if entry.is_folder() || entry.mode & (SETUID | SETGID) == 0 {
        return 0;
    }
    let Ok(status) = subject.status() else {
        return SETUID | SETGID;
    };
    let wrong_user = if status.uid == uid { 0 } else { SETUID };
    let wrong_group = if status.gid == gid { 0 } else { SETGID };
    wrong_user | wrong_group
}

fn set_mode_and_time(subject: Subject, entry: &Entry, mode: u32) -> io::Result<()> {
    let mode = if has_mode(entry) {
        subject.set_mode(mode)
    } else {
        Ok(())
    };
    let time = subject.set_modified(entry.modified);
    worse(mode, time)
}

fn set_xattrs(subject: Subject, entry: &Entry, strays: Strays) -> io::Result<()> {
    let mut outcome = match strays {
        Strays::None => Ok(()),
        Strays::Possible => remove_strays(subject, entry),
    };
    // The access ACL goes last, as it may take away the right to change the others.
    let (acl, others): (Vec<_>, Vec<_>) = entry
        .xattrs
        .iter()
        .partition(|(name, _)| name == ACCESS_ACL);
    for (name, value) in others.into_iter().chain(acl) {
        let set = match subject.set_attribute(name, value) {
            // So ext4 and btrfs say that it is more than they keep for one file.
            Err(cause) if Errno::NoSpace.is(&cause) && has_room(subject) => {
                Err(Errno::TooBig.into())
            }
            set => set,
        };
        outcome = worse(outcome, set);
    }
    outcome
}

fn remove_strays(subject: Subject, entry: &Entry) -> io::Result<()> {
    // Only someone who may write to a file may change its attributes.
    if let Subject::Open(file) = subject
        && let Ok(stat) = Stat::of(file)
    {
        let _ = subject.set_mode(stat.mode | OWNER_WRITES);
    }
    let present = match read_xattrs(subject) {
        // There are more than an entry can hold.
        Err(cause) if cause.raw_os_error().is_none() => return Err(Errno::TooBig.into()),
        present => present?,
    };
    let mut outcome = Ok(());
    for (name, _) in &present {
        let is_wanted = entry.xattrs.iter().any(|(wanted, _)| wanted == name);
        if !is_wanted && name != SELINUX_LABEL {
            outcome = worse(outcome, subject.remove_attribute(name));
        }
    }
    outcome
}

/// Whether the disk has room for the largest attribute that there can be.
fn has_room(subject: Subject) -> bool {
    let (Subject::Open(handle) | Subject::Named(handle, _)) = subject;
    Room::of(handle).is_ok_and(|room| room.free > LARGEST_ATTRIBUTE as u64)
}
