//! Reads an archive's members in one pass.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use super::errors::{malformed, too_large};
use super::extended::{Common, Extended};
use super::header::{Header, flag, until_nul};
use super::write::padding;
use super::{BLOCK, extended, header};
use crate::fs::accounts::Accounts;
use crate::tree::segment::{Got, Input};
use crate::tree::{Entry, EntryKind};

/// The most bytes that the headers before one member may hold.
const MAX_EXTENDED: usize = 16 << 20;
const MAX_PATH: usize = 1 << 20;

pub(crate) struct Member {
    /// As the archive has it, so it may lead anywhere.
    pub path: Vec<u8>,
    /// Without its name and content.
    pub entry: Entry,
    /// For a hard link, the path of the member that it is another name of.
    pub same_as: Option<Vec<u8>>,
    /// The length of its content, holes included.
    pub size: u64,
    /// Whether it has holes.
    pub is_sparse: bool,
    /// Whether an ACL lacks some of its rules.
    pub lacks_rules: bool,
}

/// As an [`Input`], it gives the content of the member last returned.
pub(crate) struct Reader<R> {
    input: R,
    global: Common,
    accounts: Accounts,
    /// The bytes that lie before the next header.
    unread: u64,
    /// The current file's stretches of data that are still to come, the last first.
    regions: Vec<Range<u64>>,
    /// The rest of the current file.
    rest: Range<u64>,
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        let (global, accounts) = Default::default();
        Self {
            input,
            global,
            accounts,
            unread: 0,
            regions: Vec::new(),
            rest: 0..0,
        }
    }

    /// The next member. `None` means that the archive has ended as it should, and its input too.
    pub fn next_member(&mut self) -> io::Result<Option<Member>> {
        let mut extended = Extended::new(self.global.clone());
        let (mut long_name, mut long_target, mut extended_size) = (None, None, None);
        loop {
            let header = self.next_header()?;
            match header.as_ref().map(|header| (header, header.flag())) {
                None if extended_size.is_some() => {
                    return Err(invalid("an extended header has no member"));
                }
                None => return self.check_end().map(|()| None),
                Some((header, flag::EXTENDED | flag::SOLARIS_EXTENDED)) => {
                    extended.read(&self.read_extension(header, extended_size.get_or_insert(0))?)?
                }
                Some((header, flag::GLOBAL)) => {
                    let mut global = Extended::new(std::mem::take(&mut self.global));
                    global.read(&self.read_extension(header, &mut 0)?)?;
                    self.global = global.common;
                    if extended_size.is_none() {
                        extended.common = self.global.clone();
                    }
                }
                Some((header, kind @ (flag::LONG_NAME | flag::LONG_TARGET))) => {
                    let text = self.read_extension(header, extended_size.get_or_insert(0))?;
                    let long = if kind == flag::LONG_NAME {
                        &mut long_name
                    } else {
                        &mut long_target
                    };
                    *long = Some(until_nul(&text).to_vec());
                }
                Some((header, flag::LABEL)) => drop(self.read_extension(header, &mut 0)?),
                Some((_, flag::CONTINUED)) => return Err(extended::continued()),
                Some((header, _)) => {
                    extended.path = extended.sparse_path.take().or(extended.path).or(long_name);
                    extended.target = extended.target.or(long_target);
                    return self.begin(header, extended).map(Some);
                }
            }
        }
    }

    /// Reads all content of a member that has no holes.
    pub fn read_content(&mut self, content: &mut [u8]) -> io::Result<()> {
        debug_assert_eq!(self.rest, 0..content.len() as u64);
        self.unread -= std::mem::take(&mut self.rest).end;
        self.input.read_exact(content)
    }

    /// `None` for a block of zeros.
    fn next_header(&mut self) -> io::Result<Option<Header>> {
        while self.unread > 0 {
            let length = (self.input.fill_buf()?.len() as u64).min(self.unread);
            if length == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.input.consume(length as usize);
            self.unread -= length;
        }
        let mut header = Header([0; BLOCK]);
        self.input.read_exact(&mut header.0)?;
        match header.0 == [0; BLOCK] {
            true => Ok(None),
            false if header.is_valid() => Ok(Some(header)),
            false => Err(invalid("a header is damaged")),
        }
    }

    /// A second block of zeros must follow the first, and then only more zeros: anything else would
    /// be members that are silently left out. Reading on also lets a compressed stream check its
    /// own end.
    fn check_end(&mut self) -> io::Result<()> {
        let mut zeros = 0;
        loop {
            let bytes = self.input.fill_buf()?;
            let length = bytes.len();
            if bytes.iter().any(|&byte| byte != 0) {
                return Err(invalid(
                    "more data follows its end, so it is damaged or is several archives joined",
                ));
            }
            if length == 0 {
                return if zeros >= BLOCK {
                    Ok(())
                } else {
                    Err(io::ErrorKind::UnexpectedEof.into())
                };
            }
            self.input.consume(length);
            zeros = zeros.saturating_add(length);
        }
    }

    /// The content of a header that is about others. Its size is added to `total`.
    fn read_extension(&mut self, header: &Header, total: &mut u64) -> io::Result<Vec<u8>> {
        let size: u64 = header.number(header::SIZE)?;
        *total = total.saturating_add(size);
        if *total > MAX_EXTENDED as u64 {
            return Err(too_large("an extended header", MAX_EXTENDED, "bytes"));
        }
        let mut content = vec![0; size as usize];
        self.input.read_exact(&mut content)?;
        self.unread = padding(size);
        Ok(content)
    }

    fn begin(&mut self, header: &Header, mut extended: Extended) -> io::Result<Member> {
        let path = extended.path.take().unwrap_or_else(|| header.path());
        let target = extended
            .target
            .take()
            .unwrap_or_else(|| header.text(header::TARGET).to_vec());
        if path.len().max(target.len()) > MAX_PATH {
            return Err(too_large("a path", MAX_PATH, "bytes"));
        }
        let same_as = (header.flag() == flag::HARD_LINK).then(|| target.clone());
        let (major, minor) = (
            || header.number(header::MAJOR),
            || header.number(header::MINOR),
        );
        let kind = match header.flag() {
            flag::SYMLINK => EntryKind::Symlink(target),
            flag::CHARACTER_DEVICE => EntryKind::CharacterDevice(major()?, minor()?),
            flag::BLOCK_DEVICE => EntryKind::BlockDevice(major()?, minor()?),
            flag::FOLDER | flag::LISTED_FOLDER => EntryKind::Folder,
            flag::FILE | flag::OLD_FILE if path.ends_with(b"/") => EntryKind::Folder,
            flag::FIFO => EntryKind::Fifo,
            // POSIX says to take an unknown kind for a file.
            _ => EntryKind::File,
        };
        let mut entry = Entry::new(Vec::new(), kind);
        let lacks_rules = extended.describe(&mut entry, header, &self.accounts)?;
        // These kinds have no content, whatever their size says.
        let stored = match header.flag() {
            flag::HARD_LINK..=flag::FIFO => 0,
            _ => checked_size(
                extended
                    .size
                    .map_or_else(|| header.number(header::SIZE), Ok)?,
            )?,
        };
        self.unread = stored + padding(stored);
        (self.regions, self.rest) = (Vec::new(), 0..0);
        let is_sparse =
            entry.is_file() && same_as.is_none() && self.map_content(header, extended, stored)?;
        Ok(Member {
            path,
            entry,
            same_as,
            size: self.rest.end,
            is_sparse,
            lacks_rules,
        })
    }

    /// Finds where a file's stored bytes belong, and says whether it has holes.
    fn map_content(
        &mut self,
        header: &Header,
        extended: Extended,
        mut stored: u64,
    ) -> io::Result<bool> {
        let Extended {
            mut map,
            map_follows,
            mut sparse_size,
            ..
        } = extended;
        if header.flag() == flag::SPARSE {
            sparse_size = Some(map.read_blocks(header, &mut self.input)?);
        } else if map_follows {
            let mut content = self.input.by_ref().take(stored);
            map.read_lines(&mut content)?;
            self.unread -= stored - content.limit();
            stored = content.limit();
        } else if sparse_size.is_none() {
            [0, stored]
                .into_iter()
                .try_for_each(|number| map.push(number))?;
        }
        let size = checked_size(sparse_size.unwrap_or(stored))?;
        (self.regions, self.rest) = (map.finish(size, stored)?, 0..size);
        Ok(stored < size)
    }
}

fn checked_size(size: u64) -> io::Result<u64> {
    if size > i64::MAX as u64 {
        Err(malformed("a member's size"))
    } else {
        Ok(size)
    }
}

impl<R: BufRead> Input for Reader<R> {
    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got> {
        if self.rest.is_empty() {
            return Ok(Got::End);
        }
        let position = self.rest.start;
        let data = self
            .regions
            .last()
            .cloned()
            .unwrap_or(self.rest.end..self.rest.end);
        if position < data.start {
            self.rest.start = data.start;
            return Ok(Got::Hole(data.start - position));
        }
        let length = (data.end - position).min(buffer.len() as u64);
        self.input.read_exact(&mut buffer[..length as usize])?;
        self.unread -= length;
        self.rest.start += length;
        self.regions.pop_if(|region| region.end == self.rest.start);
        Ok(Got::Bytes(length as usize))
    }
}
