//! The names of users and groups. Each is looked up once, since that may ask a directory server.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::sys::accounts;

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
        let find = || accounts::user_name(uid).unwrap_or_default();
        self.users.lock().entry(uid).or_insert_with(find).clone()
    }

    pub fn group(&self, gid: u32) -> String {
        let find = || accounts::group_name(gid).unwrap_or_default();
        self.groups.lock().entry(gid).or_insert_with(find).clone()
    }

    pub fn uid(&self, name: &str) -> Option<u32> {
        number(&self.uids, name, || accounts::user_number(name))
    }

    pub fn gid(&self, name: &str) -> Option<u32> {
        number(&self.gids, name, || accounts::group_number(name))
    }
}
