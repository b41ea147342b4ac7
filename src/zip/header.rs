//! Finds the headers of members by their signatures.
//!
//! A member is taken to last until the next header. So stated sizes, zip64 and data descriptors do
//! not matter, a stream can be entered anywhere, and archives stored inside others are found too.

use std::ops::Range;
use std::sync::LazyLock;

use memchr::memmem::Finder;

/// This many bytes always tell whether a header starts at the first of them.
pub(super) const FIXED_PART: usize = 46;
/// With longer names or extra fields than these, it is not taken for a header.
const LONGEST_NAME: usize = 4 << 10;
const LONGEST_EXTRA: usize = 32 << 10;
pub(super) const LONGEST_HEADER: usize = FIXED_PART + LONGEST_NAME + LONGEST_EXTRA;
/// How far into a file its first member may start, and how far behind a program that unpacks it.
const LEADING_BYTES: usize = 32 << 10;
const LEADING_PROGRAM: usize = 512 << 10;
const DEFLATE: usize = 8;
const ENCRYPTED: usize = 1;

static SIGNATURE: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"PK"));

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HeaderKind {
    /// It stands before a member's data.
    Local,
    /// It is an entry of the directory at the archive's end.
    Central,
}

#[derive(Clone)]
pub(crate) struct Header {
    pub kind: HeaderKind,
    /// Counted from the header's start.
    pub(super) name: Range<usize>,
    pub(super) length: usize,
    /// A deflate stream follows it, unencrypted.
    pub is_deflated: bool,
}

/// The little-endian number in some bytes.
pub(super) fn number(bytes: &[u8]) -> u64 {
    let add = |sum, byte: &u8| sum << 8 | u64::from(*byte);
    bytes.iter().rev().fold(0, add)
}

impl Header {
    /// The header that `data` starts with. Only its fixed part need be there.
    pub fn at(data: &[u8]) -> Option<Self> {
        let field = |offset: usize| data.get(offset..offset + 2).map(|it| number(it) as usize);
        // A central header has the fields of a local one two bytes later, and then a few more.
        let (kind, shift, fixed, comment) = match data.first_chunk()? {
            b"PK\x03\x04" => (HeaderKind::Local, 0, 30, 0),
            b"PK\x01\x02" => (HeaderKind::Central, 2, FIXED_PART, field(32)?),
            _ => return None,
        };
        let (flags, method) = (field(shift + 6)?, field(shift + 8)?);
        let (name, extra) = (field(shift + 26)?, field(shift + 28)? + comment);
        let is_plausible = data[shift + 4] < 100
            && matches!(method, 0..=20 | 93..=99)
            && (1..=LONGEST_NAME).contains(&name)
            && extra <= LONGEST_EXTRA;
        is_plausible.then_some(Self {
            kind,
            name: fixed..fixed + name,
            length: fixed + name + extra,
            is_deflated: kind == HeaderKind::Local && method == DEFLATE && flags & ENCRYPTED == 0,
        })
    }

    /// The first header that starts at `from` or later, and where.
    pub(super) fn find(data: &[u8], from: usize) -> Option<(usize, Self)> {
        let mut candidates = SIGNATURE.find_iter(data.get(from..)?);
        candidates.find_map(|at| Some((from + at, Self::at(&data[from + at..])?)))
    }
}

/// How much of its start [`is_zip`] needs of a file that starts with `head`.
pub(crate) fn sniff_length(head: &[u8]) -> usize {
    let programs: [&[u8]; 3] = [b"#!", b"MZ", b"\x7fELF"];
    if programs.iter().any(|magic| head.starts_with(magic)) {
        LEADING_PROGRAM
    } else {
        LEADING_BYTES
    }
}

pub(crate) fn is_zip(head: &[u8]) -> bool {
    let head = &head[..head.len().min(sniff_length(head))];
    Header::find(head, 0).is_some_and(|(_, header)| header.kind == HeaderKind::Local)
}

/// A header, and what follows it up to the next one.
pub(crate) struct Member<'a> {
    pub header: Header,
    pub name: &'a [u8],
    pub start: usize,
    pub data: Range<usize>,
}

/// The members in some bytes that start with a header. The last is cut short where they end.
pub(crate) struct Members<'a> {
    bytes: &'a [u8],
    next: Option<(usize, Header)>,
}

impl<'a> Members<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        let next = Header::at(bytes).map(|header| (0, header));
        Self { bytes, next }
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    fn next(&mut self) -> Option<Member<'a>> {
        let (start, header) = self.next.take()?;
        let name = self.bytes[start..].get(header.name.clone());
        let data_start = self.bytes.len().min(start + header.length);
        self.next = Header::find(self.bytes, data_start);
        let end = self.next.as_ref().map_or(self.bytes.len(), |(at, _)| *at);
        Some(Member {
            header,
            name: name.unwrap_or_default(),
            start,
            data: data_start..end,
        })
    }
}
