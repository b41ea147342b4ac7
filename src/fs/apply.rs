//! Gives a live file an entry's metadata, as far as this user and this file system allow.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::accounts::Accounts;
use super::status::Status;
use super::xattrs::{ACCESS_ACL, Subject};
use crate::error::{Error, ErrorKind};
use crate::tree::{Entry, EntryKind, FileTime};

const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
/// The system gives every file one, and lets nobody remove it.
const SELINUX_LABEL: &[u8] = b"security.selinux";

/// What could not be given back, each with its own count.
#[derive(Clone, Copy)]
pub(crate) enum Shortfall {
    Owner,
    Xattrs,
    ModeOrTime,
    HardLink,
}

#[derive(Default)]
pub(crate) struct Applier {
    numeric_owner: bool,
    accounts: Accounts,
    is_root: bool,
    /// The groups that this user can give a file to without being root.
    groups: Vec<u32>,
    shortfalls: [AtomicU64; 4],
    /// What the system said of the first of each.
    causes: [OnceLock<Errno>; 4],
}

/// Whether an error says that this user or this file system cannot do such a thing, and not that it went wrong.
fn is_refusal(cause: Errno) -> bool {
    let not_allowed = [Errno::PERM, Errno::ACCESS];
    let not_held = [Errno::NOTSUP, Errno::NOSYS, Errno::INVAL, Errno::OVERFLOW, Errno::RANGE, Errno::TOOBIG];
    // Without `/proc`, some calls find no path. An attribute to remove may be gone already.
    let absent = [Errno::NOENT, Errno::NODATA];
    not_allowed.contains(&cause) || not_held.contains(&cause) || absent.contains(&cause)
}

/// Of two outcomes, the one that matters more.
fn worse(one: rustix::io::Result<()>, other: rustix::io::Result<()>) -> rustix::io::Result<()> {
    if other.is_err_and(|cause| !is_refusal(cause)) { other } else { one.and(other) }
}

/// A time of modification, with that of access left as it is.
pub(crate) fn timestamps(modified: FileTime) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: modified.seconds, tv_nsec: modified.nanoseconds.into() },
    }
}

/// Changes the mode of a name that is no symlink. `chmodat` itself would follow one.
pub(crate) fn chmod_unfollowed(folder: BorrowedFd, name: &[u8], mode: u32) -> rustix::io::Result<()> {
    let pinned = fs::openat(folder, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
    if fs::FileType::from_raw_mode(fs::fstat(&pinned)?.st_mode) == fs::FileType::Symlink {
        return Err(Errno::LOOP);
    }
    chmod_pinned(pinned.as_fd(), mode)
}

/// Changes the mode through a descriptor that only names something, which `fchmod` refuses.
pub(crate) fn chmod_pinned(pinned: BorrowedFd, mode: u32) -> rustix::io::Result<()> {
    fs::chmod(format!("/proc/self/fd/{}", pinned.as_raw_fd()), Mode::from_raw_mode(mode))
}

impl Applier {
    pub fn new(numeric_owner: bool) -> Self {
        use rustix::process::{getegid, geteuid, getgroups};
        let groups =
            getgroups().unwrap_or_default().into_iter().chain([getegid()]).map(Gid::as_raw).collect();
        Self { numeric_owner, is_root: geteuid().is_root(), groups, ..Self::default() }
    }

    pub fn note(&self, shortfall: Shortfall, cause: Errno) {
        self.causes[shortfall as usize].get_or_init(|| cause);
        self.shortfalls[shortfall as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// One warning for everything that fell short.
    pub fn summary(&self) -> Option<Error> {
        let kinds = ["owner", "extended attributes", "mode or time", "hard links"];
        let counts =
            kinds.iter().zip(&self.shortfalls).map(|(kind, count)| (kind, count.load(Ordering::Relaxed)));
        let parts: Vec<_> = counts
            .filter(|(_, count)| *count > 0)
            .map(|(kind, count)| format!("the {kind} of {count}"))
            .collect();
        let message = format!("the content is restored, but not {} of the entries", parts.join(", nor "));
        let mut causes: Vec<_> = self.causes.iter().filter_map(OnceLock::get).collect();
        causes.dedup();
        let message =
            causes.into_iter().fold(message, |message, &cause| Error::io(message, cause).to_string());
        (!parts.is_empty()).then(|| {
            Error::new(ErrorKind::Denied, message)
                .with_hint("restore as root, onto a file system that can hold them")
        })
    }

    fn owner(&self, entry: &Entry) -> (u32, u32) {
        if self.numeric_owner {
            return (entry.uid, entry.gid);
        }
        // Several accounts may share a name's number, so the number stands wherever it still has that name.
        let uid =
            (self.accounts.user(entry.uid) != entry.user).then(|| self.accounts.uid(&entry.user)).flatten();
        let gid = (self.accounts.group(entry.gid) != entry.group)
            .then(|| self.accounts.gid(&entry.group))
            .flatten();
        (uid.unwrap_or(entry.uid), gid.unwrap_or(entry.gid))
    }

    /// Whether [`apply`](Self::apply) would change nothing.
    pub fn is_applied(&self, subject: Subject, status: &Status, entry: &Entry) -> bool {
        let wanted = |(name, _): &&(Vec<u8>, Vec<u8>)| name != SELINUX_LABEL;
        let (uid, gid) = self.owner(entry);
        status.modified == entry.modified
            && (status.mode == entry.mode || matches!(entry.kind, EntryKind::Symlink(_)))
            && (status.uid == uid || !self.is_root)
            && (status.gid == gid || !(self.is_root || self.groups.contains(&gid)))
            && subject
                .xattrs()
                .is_ok_and(|xattrs| xattrs.iter().filter(wanted).eq(entry.xattrs.iter().filter(wanted)))
    }

    /// The owner goes first, since changing it clears setuid and capabilities. With `has_strays`, the file may
    /// have attributes already, from an earlier life or from its folder's default ACL.
    ///
    /// What is refused is counted for the summary. It fails only for what went wrong, having tried all the rest.
    pub fn apply(&self, subject: Subject, entry: &Entry, has_strays: bool) -> io::Result<()> {
        let (owner, unsafe_bits) = self.set_owner(subject, entry);
        let xattrs = set_xattrs(subject, entry, has_strays);
        let mode_and_time = set_mode_and_time(subject, entry, entry.mode & !unsafe_bits);
        let mut failure = None;
        for (shortfall, outcome) in
            [(Shortfall::Owner, owner), (Shortfall::Xattrs, xattrs), (Shortfall::ModeOrTime, mode_and_time)]
        {
            match outcome {
                Ok(()) => {}
                Err(cause) if is_refusal(cause) => self.note(shortfall, cause),
                Err(cause) => failure = failure.or(Some(cause)),
            }
        }
        failure.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Also says which mode bits must go, because they would hand out the rights of the wrong user or group.
    fn set_owner(&self, subject: Subject, entry: &Entry) -> (rustix::io::Result<()>, u32) {
        let (uid, gid) = self.owner(entry);
        let chown = |uid: Option<u32>, gid: Option<u32>| {
            // All ones means "leave it as it is".
            if uid == Some(u32::MAX) || gid == Some(u32::MAX) {
                return Err(Errno::INVAL);
            }
            let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
            match subject {
                Subject::Open(file) => fs::fchown(file, uid, gid),
                Subject::Named(folder, name) => {
                    fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                }
            }
        };
        let mut outcome = chown(Some(uid), Some(gid));
        if outcome.is_err() {
            // One of the two may be allowed.
            outcome = [chown(Some(uid), None), chown(None, Some(gid))].into_iter().fold(outcome, worse);
        }
        if entry.is_folder() || entry.mode & (SETUID | SETGID) == 0 {
            return (outcome, 0);
        }
        // Some file systems agree to any owner, and keep none.
        let status = match subject {
            Subject::Open(file) => Status::of(file).ok(),
            Subject::Named(folder, name) => Status::at(folder, name).ok(),
        };
        let wrong_user = if status.is_some_and(|status| status.uid == uid) { 0 } else { SETUID };
        let wrong_group = if status.is_some_and(|status| status.gid == gid) { 0 } else { SETGID };
        let unsafe_bits = wrong_user | wrong_group;
        (if unsafe_bits == 0 { outcome } else { outcome.and(Err(Errno::NOTSUP)) }, unsafe_bits)
    }
}

fn set_mode_and_time(subject: Subject, entry: &Entry, mode: u32) -> rustix::io::Result<()> {
    let times = timestamps(entry.modified);
    match subject {
        Subject::Open(file) => worse(fs::fchmod(file, Mode::from_raw_mode(mode)), fs::futimens(file, &times)),
        Subject::Named(folder, name) => {
            let has_mode = !matches!(entry.kind, EntryKind::Symlink(_));
            let mode = if has_mode { chmod_unfollowed(folder, name, mode) } else { Ok(()) };
            worse(mode, fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW))
        }
    }
}

fn set_xattrs(subject: Subject, entry: &Entry, has_strays: bool) -> rustix::io::Result<()> {
    let mut outcome = if has_strays { remove_strays(subject, entry) } else { Ok(()) };
    // The access ACL goes last, as it may take away the right to change the others.
    let (acl, others): (Vec<_>, Vec<_>) = entry.xattrs.iter().partition(|(name, _)| name == ACCESS_ACL);
    for (name, value) in others.into_iter().chain(acl) {
        let set = match subject.set(name, value) {
            // So ext4 and btrfs say that it is more than they keep for one file.
            Err(Errno::NOSPC) if has_room(subject) => Err(Errno::TOOBIG),
            set => set,
        };
        outcome = worse(outcome, set);
    }
    outcome
}

fn remove_strays(subject: Subject, entry: &Entry) -> rustix::io::Result<()> {
    if let Subject::Open(file) = subject {
        // Only someone who may write to a file may change its attributes.
        let _ = fs::fstat(file)
            .and_then(|status| fs::fchmod(file, Mode::from_raw_mode(status.st_mode) | Mode::WUSR));
    }
    let present = subject.xattrs().map_err(|cause| Errno::from_io_error(&cause).unwrap_or(Errno::TOOBIG))?;
    let is_stray =
        |name: &Vec<u8>| name != SELINUX_LABEL && entry.xattrs.iter().all(|(wanted, _)| wanted != name);
    present
        .iter()
        .filter(|(name, _)| is_stray(name))
        .map(|(name, _)| subject.remove(name))
        .fold(Ok(()), worse)
}

/// Whether the disk has room for the largest attribute that there can be.
fn has_room(subject: Subject) -> bool {
    let (Subject::Open(handle) | Subject::Named(handle, _)) = subject;
    fs::fstatvfs(handle).is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) > 64 << 10)
}
