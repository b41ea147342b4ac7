//! What the headers before a member's own say about it.

use std::collections::BTreeMap;
use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::errors::{malformed, too_large};
use super::header::Header;
use super::pax::decimal;
use super::sparse::Map;
use super::{acl, header, pax};
use crate::fs::accounts::Accounts;
use crate::fs::xattrs::ACCESS_ACL;
use crate::tree::entry::MAX_ENTRY;
use crate::tree::{Entry, FileTime};

const MAX_ACCOUNT_NAME: usize = 4096;
const MAX_XATTRS: usize = MAX_ENTRY / 2;
/// What Linux allows an attribute's value. Each name in an ACL is a question to the directory of
/// accounts.
const MAX_ACL: usize = 64 << 10;
/// What an attribute counts for beside its name and value, as in a snapshot of a file on disk.
const XATTR_OVERHEAD: usize = 16;

/// The part that a global header can set too.
#[derive(Clone, Default)]
pub(super) struct Common {
    modified: Option<FileTime>,
    uid: Option<u32>,
    gid: Option<u32>,
    user: Option<String>,
    group: Option<String>,
}

#[derive(Default)]
pub(super) struct Extended {
    pub common: Common,
    pub path: Option<Vec<u8>>,
    pub target: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub sparse_path: Option<Vec<u8>>,
    pub sparse_size: Option<u64>,
    pub map: Map,
    /// Whether the map is at the start of the content.
    pub map_follows: bool,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Texts, by the name of their attribute.
    acls: BTreeMap<&'static [u8], Vec<u8>>,
}

/// An empty value takes back what was said before.
fn unless_empty<T>(
    value: &[u8],
    parse: impl FnOnce(&[u8]) -> io::Result<T>,
) -> io::Result<Option<T>> {
    (!value.is_empty()).then(|| parse(value)).transpose()
}

fn account(name: &[u8]) -> io::Result<String> {
    if name.len() > MAX_ACCOUNT_NAME {
        return Err(too_large("an owner's name", MAX_ACCOUNT_NAME, "bytes"));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

pub(super) fn continued() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "it continues another volume")
}

impl Extended {
    pub fn new(common: Common) -> Self {
        Self {
            common,
            ..Self::default()
        }
    }

    pub fn read(&mut self, mut records: &[u8]) -> io::Result<()> {
        while records.first().is_some_and(|&byte| byte != 0) {
            let (key, value) = pax::take_record(&mut records)?;
            self.take(key, value)?;
        }
        Ok(())
    }

    fn take(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let bytes = || (!value.is_empty()).then(|| value.to_vec());
        match key {
            b"path" => self.path = bytes(),
            b"linkpath" => self.target = bytes(),
            b"size" => self.size = unless_empty(value, decimal)?,
            b"mtime" => self.common.modified = unless_empty(value, pax::time)?,
            b"uid" => self.common.uid = unless_empty(value, decimal)?,
            b"gid" => self.common.gid = unless_empty(value, decimal)?,
            b"uname" => self.common.user = unless_empty(value, account)?,
            b"gname" => self.common.group = unless_empty(value, account)?,
            b"GNU.sparse.name" => self.sparse_path = bytes(),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_size = Some(decimal(value)?),
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => self.map.push(decimal(value)?)?,
            b"GNU.sparse.map" if !value.is_empty() => value
                .split(|&byte| byte == b',')
                .try_for_each(|number| self.map.push(decimal(number)?))?,
            b"GNU.sparse.major" if !matches!(value, b"0" | b"1") => {
                return Err(io::Error::new(
                    io::ErrorKind::Unsupported,
                    "a sparse file has an unknown format",
                ));
            }
            b"GNU.sparse.major" => self.map_follows = value == b"1",
            b"GNU.volume.filename" => return Err(continued()),
            b"RHT.security.selinux" => {
                self.xattrs
                    .entry(b"security.selinux".to_vec())
                    .or_insert_with(|| [value, b"\0"].concat());
            }
            _ => return self.take_attribute(key, value),
        }
        Ok(())
    }

    fn take_attribute(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        if let Some(name) = key.strip_prefix(pax::XATTR) {
            self.xattrs.insert(
                pax::xattr_name(name, |byte| b"%=".contains(&byte)),
                value.to_vec(),
            );
        } else if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
            let digits = value.split(|&byte| byte == b'=').next().unwrap_or_default();
            let value = STANDARD_NO_PAD
                .decode(digits)
                .map_err(|_| malformed("an extended attribute"))?;
            self.xattrs.insert(pax::xattr_name(name, |_| true), value);
        } else if let Some((_, attribute)) = acl::KINDS.iter().find(|(known, _)| *known == key) {
            self.acls
                .extend((!value.is_empty()).then(|| (*attribute, value.to_vec())));
        }
        Ok(())
    }

    /// Gives an entry its metadata, and says whether an ACL lacks some of its rules.
    pub fn describe(
        &mut self,
        entry: &mut Entry,
        header: &Header,
        accounts: &Accounts,
    ) -> io::Result<bool> {
        let common = std::mem::take(&mut self.common);
        let whole_seconds = |seconds| FileTime {
            seconds,
            nanoseconds: 0,
        };
        entry.mode = (header.number::<u64>(header::MODE)? & 0o7777) as u32;
        entry.modified = common
            .modified
            .map_or_else(|| header.number(header::MODIFIED).map(whole_seconds), Ok)?;
        entry.uid = common.uid.map_or_else(|| header.number(header::UID), Ok)?;
        entry.gid = common.gid.map_or_else(|| header.number(header::GID), Ok)?;
        entry.user = common
            .user
            .map_or_else(|| account(header.text(header::USER)), Ok)?;
        entry.group = common
            .group
            .map_or_else(|| account(header.text(header::GROUP)), Ok)?;

        let mut is_partial = false;
        for (name, text) in &self.acls {
            // The attribute itself is exact, where the text may have names.
            if self.xattrs.contains_key(*name) {
                continue;
            }
            if text.len() > MAX_ACL {
                return Err(too_large("an ACL", MAX_ACL, "bytes"));
            }
            let acl = acl::from_text(text, accounts);
            is_partial |= acl.is_partial;
            if !(acl.is_trivial && *name == ACCESS_ACL) {
                self.xattrs.insert(name.to_vec(), acl.attribute);
            }
        }
        entry.xattrs = std::mem::take(&mut self.xattrs).into_iter().collect();
        if entry
            .xattrs
            .iter()
            .any(|(name, _)| name.is_empty() || name.contains(&0))
        {
            return Err(malformed("an extended attribute's name"));
        }
        let size: usize = entry
            .xattrs
            .iter()
            .map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD)
            .sum();
        if size > MAX_XATTRS {
            return Err(too_large(
                "a member",
                MAX_XATTRS,
                "bytes of extended attributes",
            ));
        }
        Ok(is_partial)
    }
}
