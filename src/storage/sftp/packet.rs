//! The packets of SFTP version 3 (draft-ietf-secsh-filexfer-02), with four extensions from OpenSSH.

use crate::error::{Error, ErrorKind, Result};
use crate::storage::rights::{Owner, PRIVATE_FILE, PRIVATE_FOLDER};
use crate::text::escape;

pub const FSYNC: &str = "fsync@openssh.com";
pub const LSETSTAT: &str = "lsetstat@openssh.com";
pub const POSIX_RENAME: &str = "posix-rename@openssh.com";
pub const STATVFS: &str = "statvfs@openssh.com";

/// The first packet: its length, `SSH_FXP_INIT`, and the version.
pub const HELLO: [u8; 9] = [0, 0, 0, 5, 1, 0, 0, 0, 3];
/// Four times what OpenSSH allows.
pub const MAX_PACKET: usize = 1 << 20;

const HAS_SIZE: u32 = 1;
const HAS_OWNER: u32 = 2;
const HAS_MODE: u32 = 4;
const HAS_TIMES: u32 = 8;
const HAS_EXTENDED: u32 = 1 << 31;

/// A request whose length and id are still to be filled in.
pub struct Request(Vec<u8>);

impl Request {
    pub fn open(path: &str) -> Self {
        const READ: u32 = 0x01;
        Self::new(3).string(path).u32(READ).u32(0)
    }

    pub fn create_private(path: &str) -> Self {
        const WRITE_CREATE_EXCLUSIVE: u32 = 0x02 | 0x08 | 0x20;
        Self::new(3)
            .string(path)
            .u32(WRITE_CREATE_EXCLUSIVE)
            .u32(HAS_MODE)
            .u32(PRIVATE_FILE)
    }

    pub fn close(handle: &[u8]) -> Self {
        Self::new(4).string(handle)
    }

    pub fn read(handle: &[u8], offset: u64, length: usize) -> Self {
        Self::new(5).string(handle).u64(offset).u32(length as u32)
    }

    pub fn write(handle: &[u8], offset: u64, bytes: &[u8]) -> Self {
        Self::new(6).string(handle).u64(offset).string(bytes)
    }

    pub fn fstat(handle: &[u8]) -> Self {
        Self::new(8).string(handle)
    }

    /// Follows symbolic links.
    pub fn setstat(path: &str, change: Change) -> Self {
        Self::new(9).string(path).change(change)
    }

    pub fn fsetstat(handle: &[u8], change: Change) -> Self {
        Self::new(10).string(handle).change(change)
    }

    pub fn lsetstat(path: &str, change: Change) -> Self {
        Self::new(200).string(LSETSTAT).string(path).change(change)
    }

    pub fn open_folder(path: &str) -> Self {
        Self::new(11).string(path)
    }

    pub fn read_folder(handle: &[u8]) -> Self {
        Self::new(12).string(handle)
    }

    pub fn remove(path: &str) -> Self {
        Self::new(13).string(path)
    }

    pub fn make_private_folder(path: &str) -> Self {
        Self::new(14).string(path).u32(HAS_MODE).u32(PRIVATE_FOLDER)
    }

    /// Follows symbolic links.
    pub fn stat(path: &str) -> Self {
        Self::new(17).string(path)
    }

    /// Fails if `to` exists.
    pub fn rename(from: &str, to: &str) -> Self {
        Self::new(18).string(from).string(to)
    }

    pub fn posix_rename(from: &str, to: &str) -> Self {
        Self::new(200).string(POSIX_RENAME).string(from).string(to)
    }

    pub fn fsync(handle: &[u8]) -> Self {
        Self::new(200).string(FSYNC).string(handle)
    }

    pub fn statvfs(path: &str) -> Self {
        Self::new(200).string(STATVFS).string(path)
    }

    pub fn finish(mut self, id: u32) -> Vec<u8> {
        let length = self.0.len() as u32 - 4;
        self.0[..4].copy_from_slice(&length.to_be_bytes());
        self.0[5..9].copy_from_slice(&id.to_be_bytes());
        self.0
    }

    fn new(kind: u8) -> Self {
        Self(vec![0, 0, 0, 0, kind, 0, 0, 0, 0])
    }

    fn change(self, change: Change) -> Self {
        match change {
            Change::Owner(owner) => self.u32(HAS_OWNER).u32(owner.user).u32(owner.group),
            Change::Mode(mode) => self.u32(HAS_MODE).u32(mode),
        }
    }

    fn u32(mut self, value: u32) -> Self {
        self.0.extend(value.to_be_bytes());
        self
    }

    fn u64(mut self, value: u64) -> Self {
        self.0.extend(value.to_be_bytes());
        self
    }

    fn string(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut request = self.u32(bytes.as_ref().len() as u32);
        request.0.extend_from_slice(bytes.as_ref());
        request
    }
}

/// An attribute to set.
#[derive(Clone, Copy)]
pub enum Change {
    Owner(Owner),
    Mode(u32),
}

/// What a server chose to tell of a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub size: Option<u64>,
    pub kind: Option<Kind>,
    pub owner: Option<Owner>,
    pub mode: Option<u32>,
    /// Seconds since 1970.
    pub modified: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Link,
    Special,
}

/// A name in a folder, and what it leads to.
pub type Entry<'a> = (&'a [u8], Attributes);

/// A packet from the server, without its length.
pub struct Reply(pub Vec<u8>);

impl Reply {
    const STATUS: u8 = 101;
    const OK: u32 = 0;
    const END_OF_FILE: u32 = 1;

    pub fn id(&self) -> Result<u32> {
        Fields(self.0.get(1..).unwrap_or_default()).u32()
    }

    /// The names of the extensions in the server's first packet.
    pub fn extensions(&self) -> Result<Vec<Vec<u8>>> {
        let mut fields = Fields(self.0.strip_prefix(&[2, 0, 0, 0, 3]).ok_or_else(garbled)?);
        let mut names = Vec::new();
        while !fields.0.is_empty() {
            names.push(fields.string()?.to_vec());
            fields.string()?;
        }
        Ok(names)
    }

    pub fn done(&self) -> Result<()> {
        if self.has_status(Self::OK) {
            Ok(())
        } else {
            Err(self.error())
        }
    }

    /// Whether the server reports the general failure, which is what a disk error or a full disk
    /// becomes.
    pub fn is_failure(&self) -> bool {
        self.has_status(4)
    }

    pub fn handle(&self) -> Result<Vec<u8>> {
        Ok(self.fields(102)?.string()?.to_vec())
    }

    /// `None` at the end of the file.
    pub fn data(&self) -> Result<Option<&[u8]>> {
        if self.has_status(Self::END_OF_FILE) {
            Ok(None)
        } else {
            self.fields(103)?.string().map(Some)
        }
    }

    /// `None` at the end of the folder.
    pub fn entries(&self) -> Result<Option<Vec<Entry<'_>>>> {
        if self.has_status(Self::END_OF_FILE) {
            return Ok(None);
        }
        let mut fields = self.fields(104)?;
        let mut entries = Vec::new();
        for _ in 0..fields.u32()? {
            let (name, _as_ls_shows_it) = (fields.string()?, fields.string()?);
            entries.push((name, fields.attributes()?));
        }
        Ok(Some(entries))
    }

    pub fn attributes(&self) -> Result<Attributes> {
        self.fields(105)?.attributes()
    }

    /// The bytes free to an ordinary user, from a reply to `statvfs`.
    pub fn free_space(&self) -> Result<u64> {
        let mut fields = self.fields(201)?;
        let (_, block_size, _, _) = (fields.u64()?, fields.u64()?, fields.u64()?, fields.u64()?);
        Ok(fields.u64()?.saturating_mul(block_size))
    }

    fn body(&self, kind: u8) -> Option<Fields<'_>> {
        self.0.get(5..).filter(|_| self.0[0] == kind).map(Fields)
    }

    fn fields(&self, kind: u8) -> Result<Fields<'_>> {
        self.body(kind).ok_or_else(|| self.error())
    }

    fn has_status(&self, code: u32) -> bool {
        self.body(Self::STATUS)
            .is_some_and(|mut fields| fields.u32().is_ok_and(|found| found == code))
    }

    /// Why this is not the reply that was hoped for.
    fn error(&self) -> Error {
        let Some(mut fields) = self.body(Self::STATUS) else {
            return garbled();
        };
        match fields.u32() {
            Ok(2) => Error::new(ErrorKind::NotFound, "no such file"),
            Ok(3) => Error::new(ErrorKind::Denied, "permission denied"),
            Ok(6 | 7) => Error::new(ErrorKind::Unavailable, "the server lost its connection"),
            Ok(4..) => {
                let message = fields.string().unwrap_or(b"Failure");
                let message = escape(&message[..message.len().min(200)]);
                Error::new(
                    ErrorKind::Other,
                    format!("the server answered \"{message}\""),
                )
            }
            _ => garbled(),
        }
    }
}

pub fn garbled() -> Error {
    Error::new(ErrorKind::Other, "the server's reply is not SFTP version 3")
        .with_hint("make sure that the remote shell's start-up files print nothing")
}

/// What is left to read of a reply.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or_else(garbled)?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.u32()? as usize;
        self.0.split_off(..length).ok_or_else(garbled)
    }

    fn attributes(&mut self) -> Result<Attributes> {
        let present = self.u32()?;
        let mut attributes = Attributes::default();
        if present & HAS_SIZE != 0 {
            attributes.size = Some(self.u64()?);
        }
        if present & HAS_OWNER != 0 {
            attributes.owner = Some(Owner {
                user: self.u32()?,
                group: self.u32()?,
            });
        }
        if present & HAS_MODE != 0 {
            let mode = self.u32()?;
            attributes.mode = Some(mode & 0o7777);
            attributes.kind = match mode & 0o170_000 {
                0 => None,
                0o100_000 => Some(Kind::File),
                0o040_000 => Some(Kind::Folder),
                0o120_000 => Some(Kind::Link),
                _ => Some(Kind::Special),
            };
        }
        if present & HAS_TIMES != 0 {
            let (_accessed, modified) = (self.u32()?, self.u32()?);
            attributes.modified = Some(modified);
        }
        if present & HAS_EXTENDED != 0 {
            for _ in 0..self.u32()? {
                self.string()?;
                self.string()?;
            }
        }
        Ok(attributes)
    }
}

/// Nothing, in place of the error that something is not there.
pub fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is(ErrorKind::NotFound) => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_cut_anywhere_is_an_error_and_never_a_missing_file() {
        let entry = Request::new(104).u32(1).string("name").string("");
        let flags = HAS_SIZE | HAS_OWNER | HAS_MODE | HAS_TIMES | HAS_EXTENDED;
        let entry = entry
            .u32(flags)
            .u64(7)
            .u64(0)
            .u32(0o100_600)
            .u32(1)
            .u32(2)
            .u32(1)
            .string("k")
            .string("v");
        let whole = Reply(entry.finish(9).split_off(4));
        let (name, found) = whole.entries().unwrap().unwrap()[0];
        assert_eq!((whole.id().unwrap(), name), (9, &b"name"[..]));
        assert_eq!(
            (found.size, found.kind, found.modified),
            (Some(7), Some(Kind::File), Some(2))
        );
        for length in 0..whole.0.len() {
            assert_eq!(
                Reply(whole.0[..length].to_vec())
                    .entries()
                    .unwrap_err()
                    .kind(),
                ErrorKind::Other
            );
        }
    }
}
