//! An entry of a folder: its name, its metadata, and where its content is.

use super::stream::Stream;
use crate::error::{Error, Result};
use crate::format::wire::{Fields, Put};
pub use crate::sys::file_time::FileTime;
use crate::text::escape;

/// No encoded entry is longer, extended attributes included.
pub(crate) const MAX_ENTRY: usize = 4 << 20;
const MAX_NAME: usize = 4096;

/// What an entry is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EntryKind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link, with its target.
    Symlink(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// A character device, with its major and minor number.
    CharacterDevice(u32, u32),
    /// A block device, with its major and minor number.
    BlockDevice(u32, u32),
}

/// What lies below a folder, at any depth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// Entries other than folders.
    pub files: u64,
    /// Folders.
    pub folders: u64,
    /// The sum of the files' sizes.
    pub bytes: u64,
}

impl Contents {
    pub(crate) fn add(&mut self, entry: &Entry) {
        self.files = self.files.saturating_add(
            entry
                .contents
                .files
                .saturating_add(u64::from(!entry.is_folder())),
        );
        self.folders = self.folders.saturating_add(
            entry
                .contents
                .folders
                .saturating_add(u64::from(entry.is_folder())),
        );
        self.bytes = self.bytes.saturating_add(entry.size());
    }
}

/// Says that an entry had other names. Entries with the same device and inode are one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HardLink {
    pub device: u64,
    pub names: u32,
}

/// The names and values of extended attributes, sorted by name.
pub(crate) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// A file, folder, link or device in a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its name in its folder. Only the top of a snapshot has none.
    pub name: Vec<u8>,
    /// What it is.
    pub kind: EntryKind,
    /// Permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    /// When its content last changed.
    pub modified: FileTime,
    /// Its owner's number.
    pub uid: u32,
    /// Its group's number.
    pub gid: u32,
    /// Its owner's name, or nothing if it had none.
    pub user: String,
    /// Its group's name, or nothing if it had none.
    pub group: String,
    /// Extended attributes, which include ACLs and capabilities, sorted by name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// For a folder, what lies below it.
    pub contents: Contents,
    /// A file's content or a folder's listing.
    pub(crate) stream: Stream,
    /// With `inode`, tells the next snapshot whether a file is unchanged.
    pub(crate) changed: FileTime,
    pub(crate) inode: u64,
    pub(crate) link: Option<HardLink>,
    /// A folder that may have held more than is listed, so restoring it never deletes anything in
    /// it.
    pub(crate) is_partial: bool,
    /// For a folder that was reached through a symlink at its place, its real path.
    pub(crate) led_to: Option<Vec<u8>>,
    /// Exactly the names in a folder that were not read, or were stored with a flaw, if that is
    /// known. Sorted.
    pub(crate) unread: Option<Vec<Vec<u8>>>,
    /// A folder that was taken from a file system mounted on it, or that was missing for the lack
    /// of that.
    pub(crate) is_mount: bool,
}

/// The tags of an entry's optional fields. A reader skips those that it does not know.
mod tag {
    pub const XATTR: u64 = 1;
    pub const HARD_LINK: u64 = 2;
    pub const PARTIAL: u64 = 3;
    pub const FOLLOWED: u64 = 4;
    pub const UNREAD: u64 = 5;
    pub const MOUNT: u64 = 6;
}

/// Whether a folder can hold an entry of this name without it leading anywhere else.
pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

impl Entry {
    /// An empty entry that only root could read.
    pub(crate) fn new(name: Vec<u8>, kind: EntryKind) -> Self {
        Self {
            name,
            mode: if kind == EntryKind::Folder {
                0o700
            } else {
                0o600
            },
            kind,
            modified: FileTime::default(),
            uid: 0,
            gid: 0,
            user: String::new(),
            group: String::new(),
            xattrs: Vec::new(),
            contents: Contents::default(),
            stream: Stream::default(),
            changed: FileTime::default(),
            inode: 0,
            link: None,
            is_partial: false,
            led_to: None,
            unread: None,
            is_mount: false,
        }
    }

    /// Whether it is a folder.
    pub fn is_folder(&self) -> bool {
        self.kind == EntryKind::Folder
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.kind == EntryKind::File
    }

    /// A file's length, or the sum of those below a folder. Zero for anything else.
    pub fn size(&self) -> u64 {
        if self.is_folder() {
            self.contents.bytes
        } else {
            self.stream.size()
        }
    }

    /// Whether two entries of one repository are known, without reading them, to have the same
    /// content. The same bytes cut by different chunkers are not.
    pub fn has_same_content(&self, other: &Self) -> bool {
        self.kind == other.kind && self.stream == other.stream
    }

    /// What the names of one file in a snapshot have in common. Names that were read at different
    /// versions of it, or whose inode was reused meanwhile, differ.
    pub(crate) fn link_key(&self) -> Option<[u8; 32]> {
        let mut record = self.link?.device.to_le_bytes().to_vec();
        let file = Self::new(Vec::new(), self.kind.clone());
        Self {
            inode: self.inode,
            modified: self.modified,
            stream: self.stream.clone(),
            ..file
        }
        .encode(&mut record);
        Some(blake3::hash(&record).into())
    }

    /// A folder's listing; for anything else, an empty one.
    pub(crate) fn listing(&self) -> &Stream {
        if self.is_folder() {
            &self.stream
        } else {
            Stream::empty()
        }
    }

    pub(crate) fn encode(&self, record: &mut Vec<u8>) {
        let put_time = |record: &mut Vec<u8>, seconds: i64, nanoseconds: u32| {
            record.put_signed(seconds);
            record.extend(nanoseconds.to_le_bytes());
        };
        record.put_bytes(&self.name);
        record.push(match self.kind {
            EntryKind::File => b'f',
            EntryKind::Folder => b'd',
            EntryKind::Symlink(_) => b'l',
            EntryKind::Fifo => b'p',
            EntryKind::CharacterDevice(..) => b'c',
            EntryKind::BlockDevice(..) => b'b',
        });
        for number in [self.mode, self.uid, self.gid] {
            record.put_number(number.into());
        }
        record.put_bytes(self.user.as_bytes());
        record.put_bytes(self.group.as_bytes());
        put_time(record, self.modified.seconds, self.modified.nanoseconds);
        match &self.kind {
            EntryKind::File => {
                // Relative to the other time, which it mostly equals.
                let seconds = self.changed.seconds.wrapping_sub(self.modified.seconds);
                put_time(
                    record,
                    seconds,
                    self.changed.nanoseconds ^ self.modified.nanoseconds,
                );
                self.stream.encode(record);
            }
            EntryKind::Folder => {
                for number in [
                    self.contents.files,
                    self.contents.folders,
                    self.contents.bytes,
                ] {
                    record.put_number(number);
                }
                self.stream.encode(record);
            }
            EntryKind::Symlink(target) => record.put_bytes(target),
            EntryKind::Fifo => {}
            EntryKind::CharacterDevice(major, minor) | EntryKind::BlockDevice(major, minor) => {
                record.put_number((*major).into());
                record.put_number((*minor).into());
            }
        }
        record.put_number(self.inode);
        self.encode_options(record);
    }

    fn encode_options(&self, record: &mut Vec<u8>) {
        let mut put = |tag: u64, fill: &dyn Fn(&mut Vec<u8>)| {
            let mut field = Vec::new();
            fill(&mut field);
            record.put_number(tag);
            record.put_bytes(&field);
        };
        for (name, value) in &self.xattrs {
            put(tag::XATTR, &|field| {
                [name, value]
                    .iter()
                    .for_each(|bytes| field.put_bytes(bytes))
            });
        }
        if let Some(link) = self.link {
            put(tag::HARD_LINK, &|field| {
                [link.device, link.names.into()]
                    .iter()
                    .for_each(|&n| field.put_number(n))
            });
        }
        if self.is_partial {
            put(tag::PARTIAL, &|_| {});
        }
        if let Some(path) = &self.led_to {
            put(tag::FOLLOWED, &|field| field.put_bytes(path));
        }
        if let Some(names) = &self.unread {
            put(tag::UNREAD, &|field| {
                names.iter().for_each(|name| field.put_bytes(name))
            });
        }
        if self.is_mount {
            put(tag::MOUNT, &|_| {});
        }
    }

    pub(crate) fn decode(record: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(record, "entry");
        let name = fields.bytes()?;
        if !is_valid_name(name) {
            return Err(Error::damaged(format!(
                "a listing holds the impossible name '{}'",
                escape(&name[..name.len().min(80)])
            )));
        }
        let mut entry = Self::new(name.to_vec(), EntryKind::File);
        let kind = fields.byte()?;
        (entry.mode, entry.uid, entry.gid) = (
            fields.at_most(0o7777)? as u32,
            fields.small()?,
            fields.small()?,
        );
        entry.user = String::from_utf8_lossy(fields.bytes()?).into_owned();
        entry.group = String::from_utf8_lossy(fields.bytes()?).into_owned();
        entry.modified = FileTime {
            seconds: fields.signed()?,
            nanoseconds: u32::from_le_bytes(fields.array()?),
        };
        fields.require(entry.modified.nanoseconds < 1_000_000_000)?;
        entry.kind = match kind {
            b'f' => {
                entry.changed.seconds = fields.signed()?.wrapping_add(entry.modified.seconds);
                entry.changed.nanoseconds =
                    u32::from_le_bytes(fields.array()?) ^ entry.modified.nanoseconds;
                entry.stream = Stream::decode(&mut fields)?;
                EntryKind::File
            }
            b'd' => {
                entry.contents = Contents {
                    files: fields.number()?,
                    folders: fields.number()?,
                    bytes: fields.number()?,
                };
                entry.stream = Stream::decode(&mut fields)?;
                EntryKind::Folder
            }
            b'l' => EntryKind::Symlink(fields.bytes()?.to_vec()),
            b'p' => EntryKind::Fifo,
            b'c' => EntryKind::CharacterDevice(fields.small()?, fields.small()?),
            b'b' => EntryKind::BlockDevice(fields.small()?, fields.small()?),
            _ => return Err(fields.malformed()),
        };
        entry.inode = fields.number()?;
        while !fields.is_empty() {
            let (tag, mut field) = (fields.number()?, Fields::new(fields.bytes()?, "entry"));
            match tag {
                tag::XATTR => entry
                    .xattrs
                    .push((field.bytes()?.to_vec(), field.bytes()?.to_vec())),
                tag::HARD_LINK => {
                    entry.link = Some(HardLink {
                        device: field.number()?,
                        names: field.small()?,
                    })
                }
                tag::PARTIAL => entry.is_partial = true,
                tag::FOLLOWED => entry.led_to = Some(field.bytes()?.to_vec()),
                tag::UNREAD => entry.unread = Some(decode_names(field)?),
                tag::MOUNT => entry.is_mount = true,
                _ => {}
            }
        }
        Ok(entry)
    }
}

fn decode_names(mut field: Fields) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    while !field.is_empty() {
        let name = field.bytes()?;
        field.require(!name.is_empty())?;
        names.push(name.to_vec());
    }
    Ok(names)
}
