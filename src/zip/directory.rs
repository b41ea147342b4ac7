//! Reads the directory at the end of an archive, which says where each member is.

use std::io::Read;
use std::ops::Range;

use memchr::memmem::rfind;

use super::header::{FIXED_PART, Header, HeaderKind, number};

/// The directory must end within this many bytes of its file's end.
pub(crate) const LARGEST_TAIL: usize = 1 << 20;
/// A field with this value has its true one in the zip64 extra field.
const IN_ZIP64: u64 = u32::MAX as u64;
const ZIP64_EXTRA: u64 = 1;
/// The usual lengths of zip64's end record and its locator, which stand before the end record.
const ZIP64_RECORDS: usize = 56 + 20;
const LOCAL_FIXED_PART: u64 = 30;

/// Where one member is in the archive's file.
pub(crate) struct Listed {
    /// Its local header and its data, short of the header's extra field, whose length is not known.
    pub member: Range<u64>,
    /// Its entry in the directory.
    pub entry: u64,
}

pub(crate) struct Directory {
    /// The entries that are yet to be read.
    pub entries: Range<u64>,
    /// How many bytes have been put before the archive without its offsets being corrected.
    leading: u64,
    record: Vec<u8>,
}

impl Directory {
    /// Finds it by the last bytes of a file, which start at `offset`.
    pub fn locate(tail: &[u8], offset: u64) -> Option<Self> {
        let end = rfind(tail, b"PK\x05\x06")?;
        let zip64 = end
            .checked_sub(ZIP64_RECORDS)
            .filter(|&at| tail[at..].starts_with(b"PK\x06\x06"));
        let (end, fields) = match zip64 {
            Some(at) => (at, tail.get(at + 40..at + 56)?),
            None => (end, tail.get(end + 12..end + 20)?),
        };
        let (length, stated_start) = fields.split_at(fields.len() / 2);
        let end = offset + end as u64;
        let start = end.checked_sub(number(length))?;
        Some(Self {
            entries: start..end,
            leading: start.checked_sub(number(stated_start))?,
            record: Vec::new(),
        })
    }

    /// Reads the next entry from `file`, which must stand at it, and gives its name too.
    pub fn next(&mut self, file: &mut impl Read) -> Option<(&[u8], Listed)> {
        if self.entries.is_empty() {
            return None;
        }
        let record = &mut self.record;
        record.resize(FIXED_PART, 0);
        file.read_exact(record).ok()?;
        let header = Header::at(record).filter(|it| it.kind == HeaderKind::Central)?;
        record.resize(header.length, 0);
        file.read_exact(&mut record[FIXED_PART..]).ok()?;

        // Those of the three that need it have their wide forms in this order.
        let mut wide = zip64_field(&record[header.name.end..]).chunks(8);
        let [_, compressed, offset] = [24, 20, 42].map(|at| match number(&record[at..at + 4]) {
            IN_ZIP64 => wide.next().map_or(IN_ZIP64, number),
            narrow => narrow,
        });
        let start = offset.checked_add(self.leading)?;
        let header_length = LOCAL_FIXED_PART + header.name.len() as u64;
        let listed = Listed {
            member: start..start.checked_add(compressed)?.checked_add(header_length)?,
            entry: self.entries.start,
        };
        self.entries.start += header.length as u64;
        (listed.member.end <= listed.entry).then_some((&record[header.name], listed))
    }
}

fn zip64_field(mut extra: &[u8]) -> &[u8] {
    while let Some((head, rest)) = extra.split_at_checked(4)
        && let Some((field, rest)) = rest.split_at_checked(number(&head[2..]) as usize)
    {
        if number(&head[..2]) == ZIP64_EXTRA {
            return field;
        }
        extra = rest;
    }
    &[]
}
