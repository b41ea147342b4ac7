//! The names of users and groups. Each is looked up once, since that may ask a directory server.

use std::collections::HashMap;

use nix::unistd::{Group, User};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Accounts {
    users: Mutex<HashMap<u32, String>>,
    groups: Mutex<HashMap<u32, String>>,
    uids: Mutex<HashMap<String, Option<u32>>>,
    gids: Mutex<HashMap<String, Option<u32>>>,
}

fn number(
    known: &Mutex<HashMap<String, Option<u32>>>,
    name: &str,
    find: impl FnOnce() -> Option<u32>,
) -> Option<u32> {
    let mut known = known.lock();
    match known.get(name) {
        Some(number) => *number,
        None if name.is_empty() => None,
        None => *known.entry(name.to_owned()).or_insert_with(find),
    }
}

impl Accounts {
    /// Empty if the user has no name.
    pub fn user(&self, uid: u32) -> String {
        let find = || User::from_uid(uid.into()).ok().flatten().map(|user| user.name).unwrap_or_default();
        self.users.lock().entry(uid).or_insert_with(find).clone()
    }

    pub fn group(&self, gid: u32) -> String {
        let find = || Group::from_gid(gid.into()).ok().flatten().map(|group| group.name).unwrap_or_default();
        self.groups.lock().entry(gid).or_insert_with(find).clone()
    }

    pub fn uid(&self, name: &str) -> Option<u32> {
        number(&self.uids, name, || Some(User::from_name(name).ok()??.uid.as_raw()))
    }

    pub fn gid(&self, name: &str) -> Option<u32> {
        number(&self.gids, name, || Some(Group::from_name(name).ok()??.gid.as_raw()))
    }
}
