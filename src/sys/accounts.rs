//! Users and groups: who this process is, and what the others are called.

use std::ffi::CString;

use nix::unistd::{Gid, Group, Uid, User, getgrouplist, setfsgid, setfsuid};
use rustix::process::{getegid, geteuid, getgroups};

/// The user whose rights this process has.
pub(crate) fn own_user() -> u32 {
    geteuid().as_raw()
}

/// The group that this process gives to what it creates.
pub(crate) fn own_group() -> u32 {
    getegid().as_raw()
}

/// Every group that this process belongs to.
pub(crate) fn own_groups() -> Vec<u32> {
    let further = getgroups().unwrap_or_default();
    let further = further.into_iter().map(|group| group.as_raw());
    further.chain([own_group()]).collect()
}

pub(crate) fn is_root() -> bool {
    geteuid().is_root()
}

/// Like the three below, this may ask a directory server.
pub(crate) fn user_name(uid: u32) -> Option<String> {
    Some(User::from_uid(uid.into()).ok()??.name)
}

pub(crate) fn group_name(gid: u32) -> Option<String> {
    Some(Group::from_gid(gid.into()).ok()??.name)
}

pub(crate) fn user_number(name: &str) -> Option<u32> {
    Some(User::from_name(name).ok()??.uid.as_raw())
}

pub(crate) fn group_number(name: &str) -> Option<u32> {
    Some(Group::from_name(name).ok()??.gid.as_raw())
}

/// Whether a user belongs to a group, or `None` if this machine does not know the user.
pub(crate) fn is_member(uid: u32, gid: u32) -> Option<bool> {
    let user = User::from_uid(uid.into()).ok()??;
    let groups = getgrouplist(&CString::new(user.name).ok()?, user.gid).ok()?;
    Some(groups.contains(&Gid::from_raw(gid)))
}

/// While this lives, file systems take the current thread, and no other, for another user.
pub(crate) struct Acting {
    former_user: Uid,
    former_group: Gid,
}

impl Acting {
    pub fn begin(user: u32, group: u32) -> Self {
        let former_user = setfsuid(Uid::from_raw(user));
        let former_group = setfsgid(Gid::from_raw(group));
        Self {
            former_user,
            former_group,
        }
    }
}

impl Drop for Acting {
    fn drop(&mut self) {
        setfsuid(self.former_user);
        setfsgid(self.former_group);
    }
}
