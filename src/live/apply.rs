//! Gives a live file an entry's metadata, as far as this user and this file system allow.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::accounts::Accounts;
use super::status::Status;
use super::xattrs::{ACCESS_ACL, Subject};
use crate::error::{Error, ErrorKind};
use crate::tree::{Entry, EntryKind};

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

    pub fn note(&self, shortfall: Shortfall) {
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
    pub fn apply(&self, subject: Subject, entry: &Entry, has_strays: bool) {
        let mode = entry.mode & !self.set_owner(subject, entry);
        if has_strays || !entry.xattrs.is_empty() {
            self.set_xattrs(subject, entry, has_strays);
        }
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: entry.modified.seconds,
                tv_nsec: entry.modified.nanoseconds.into(),
            },
        };
        let (mode, time) = match subject {
            Subject::Open(file) => (fs::fchmod(file, Mode::from_raw_mode(mode)), fs::futimens(file, &times)),
            Subject::Named(folder, name) => (
                if matches!(entry.kind, EntryKind::Symlink(_)) {
                    Ok(())
                } else {
                    chmod_unfollowed(folder, name, mode)
                },
                fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW),
            ),
        };
        if mode.and(time).is_err() {
            self.note(Shortfall::ModeOrTime);
        }
    }

    /// Says which mode bits must go, because they would hand out the rights of the wrong user or group.
    fn set_owner(&self, subject: Subject, entry: &Entry) -> u32 {
        let (uid, gid) = self.owner(entry);
        let chown = |uid: Option<u32>, gid: Option<u32>| {
            // All ones means "leave it as it is".
            let valid = uid != Some(u32::MAX) && gid != Some(u32::MAX);
            let set = |uid, gid| match subject {
                Subject::Open(file) => fs::fchown(file, uid, gid),
                Subject::Named(folder, name) => {
                    fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                }
            };
            valid && set(uid.map(Uid::from_raw), gid.map(Gid::from_raw)).is_ok()
        };
        if chown(Some(uid), Some(gid)) {
            return 0;
        }
        self.note(Shortfall::Owner);
        let lost =
            if chown(Some(uid), None) { 0 } else { SETUID } | if chown(None, Some(gid)) { 0 } else { SETGID };
        if entry.is_folder() { 0 } else { lost }
    }

    fn set_xattrs(&self, subject: Subject, entry: &Entry, has_strays: bool) {
        let mut complete = true;
        if let (Subject::Open(file), true) = (subject, has_strays) {
            // Only someone who may write to a file may change its attributes.
            let _ = fs::fstat(file)
                .and_then(|status| fs::fchmod(file, Mode::from_raw_mode(status.st_mode) | Mode::WUSR));
        }
        for (name, _) in has_strays.then(|| subject.xattrs().ok()).flatten().unwrap_or_default() {
            if name != SELINUX_LABEL && entry.xattrs.iter().all(|(wanted, _)| *wanted != name) {
                complete &= subject.remove(&name).is_ok();
            }
        }
        // The access ACL goes last, as it may take that right away.
        let (acl, others): (Vec<_>, Vec<_>) = entry.xattrs.iter().partition(|(name, _)| name == ACCESS_ACL);
        for (name, value) in others.into_iter().chain(acl) {
            complete &= subject.set(name, value).is_ok();
        }
        if !complete {
            self.note(Shortfall::Xattrs);
        }
    }
}
