//! Makes the parts of a pax archive that lie between the files' contents.

use std::ops::Range;

use super::header::{Header, flag};
use super::pax::Records;
use super::{BLOCK, acl, header, pax};
use crate::tree::{Entry, EntryKind};

/// By tradition an archive is a whole number of these.
const RECORD: u64 = 20 * BLOCK as u64;

/// The stretches of a file that are stored; the rest is holes.
#[derive(Default)]
pub(crate) struct Regions(Vec<Range<u64>>);

impl Regions {
    /// Adds data that lies beyond all so far. Regions are whole blocks, since GNU tar reads each
    /// from a new one.
    pub fn add(&mut self, data: Range<u64>, file_size: u64) {
        let start = data.start - data.start % BLOCK as u64;
        let end = data.end.next_multiple_of(BLOCK as u64).min(file_size);
        match self.0.last_mut() {
            Some(last) if last.end >= start => last.end = end,
            _ => self.0.push(start..end),
        }
    }

    pub fn stored(&self) -> u64 {
        self.0.iter().map(|region| region.end - region.start).sum()
    }

    /// How many stored bytes lie within `range`.
    pub fn stored_within(&self, range: Range<u64>) -> u64 {
        let first = self.0.partition_point(|region| region.end <= range.start);
        let touched = self.0[first..]
            .iter()
            .take_while(|region| region.start < range.end);
        touched
            .map(|region| region.end.min(range.end) - region.start.max(range.start))
            .sum()
    }

    /// GNU tar's sparse map 1.0. A file that ends in a hole needs an empty region there to get its
    /// length.
    fn map(&self, file_size: u64) -> Vec<u8> {
        let end = self
            .0
            .last()
            .is_none_or(|last| last.end < file_size)
            .then_some(file_size..file_size);
        let mut map = format!("{}\n", self.0.len() + end.iter().len()).into_bytes();
        for region in self.0.iter().chain(&end) {
            map.extend(format!("{}\n{}\n", region.start, region.end - region.start).bytes());
        }
        map.resize(map.len().next_multiple_of(BLOCK), 0);
        map
    }
}

/// What a member has beside its metadata.
pub(crate) enum Body<'a> {
    /// These stretches of content, which are none for anything but a file.
    Content(&'a Regions),
    /// The path of an earlier member that is the same file.
    SameAs(&'a [u8]),
}

/// Everything that comes before a member's content.
pub(crate) fn head(path: &[u8], entry: &Entry, body: Body<'_>) -> Vec<u8> {
    let (flag, target) = match (&body, &entry.kind) {
        (Body::SameAs(first), _) => (flag::HARD_LINK, *first),
        (_, EntryKind::File) => (flag::FILE, &[][..]),
        (_, EntryKind::Folder) => (flag::FOLDER, &[][..]),
        (_, EntryKind::Symlink(target)) => (flag::SYMLINK, &target[..]),
        (_, EntryKind::Fifo) => (flag::FIFO, &[][..]),
        (_, EntryKind::CharacterDevice(..)) => (flag::CHARACTER_DEVICE, &[][..]),
        (_, EntryKind::BlockDevice(..)) => (flag::BLOCK_DEVICE, &[][..]),
    };
    let (stored, map) = match body {
        Body::Content(regions) if entry.is_file() => (
            regions.stored(),
            (regions.stored() < entry.size()).then(|| regions.map(entry.size())),
        ),
        _ => (0, None),
    };
    let (mut header, mut records) = (Header::new(flag), Records::default());
    let path = [path, if entry.is_folder() { b"/" } else { b"" }].concat();
    let mut names: Vec<(&str, &[u8])> = Vec::new();
    if map.is_some() {
        // A reader that knows no sparse files must not unpack the map and the regions under the
        // file's own name.
        header.set_text(
            header::NAME,
            &[b"GNUSparseFile.0/", &entry.name[..]].concat(),
        );
        names.push(("GNU.sparse.name", &path));
    } else if !header.set_text(header::NAME, &path) {
        names.push(("path", &path));
    }
    if !header.set_text(header::TARGET, target) {
        names.push(("linkpath", target));
    }
    if names.iter().any(|(_, name)| str::from_utf8(name).is_err()) {
        records.put("hdrcharset", "BINARY");
    }
    if map.is_some() {
        records.put("GNU.sparse.major", "1");
        records.put("GNU.sparse.minor", "0");
        records.put("GNU.sparse.realsize", entry.size().to_string());
    }
    names.iter().for_each(|(key, name)| records.put(key, name));
    let size = stored + map.as_ref().map_or(0, |map| map.len() as u64);
    if !header.set_number(header::SIZE, size) {
        records.put("size", size.to_string());
    }
    put_metadata(entry, &mut header, &mut records);
    if flag != flag::HARD_LINK {
        put_xattrs(entry, &mut records);
    }

    let mut head = Vec::with_capacity(3 * BLOCK);
    if !records.0.is_empty() {
        head.extend(extended_header(records.0.len()));
        head.extend(records.0);
        head.resize(head.len().next_multiple_of(BLOCK), 0);
    }
    head.extend(header.sealed());
    head.extend(map.unwrap_or_default());
    head
}

fn put_metadata(entry: &Entry, header: &mut Header, records: &mut Records) {
    header.set_number(header::MODE, entry.mode.into());
    for (key, field, number) in [
        ("uid", header::UID, entry.uid),
        ("gid", header::GID, entry.gid),
    ] {
        if !header.set_number(field, number.into()) {
            records.put(key, number.to_string());
        }
    }
    for (key, field, name) in [
        ("uname", header::USER, &entry.user),
        ("gname", header::GROUP, &entry.group),
    ] {
        // Part of a name could be another account's.
        if name.len() < field.len() {
            header.set_text(field, name.as_bytes());
        } else {
            records.put(key, name);
        }
    }
    let fits = header.set_number(header::MODIFIED, entry.modified.seconds.max(0) as u64);
    if !fits || entry.modified.seconds < 0 || entry.modified.nanoseconds > 0 {
        records.put("mtime", pax::time_text(entry.modified));
    }
    if let EntryKind::CharacterDevice(major, minor) | EntryKind::BlockDevice(major, minor) =
        entry.kind
    {
        header.set_number(header::MAJOR, major.into());
        header.set_number(header::MINOR, minor.into());
    }
}

/// ACLs go in twice, as attributes for `tar --xattrs` and as text for `tar --acls`.
fn put_xattrs(entry: &Entry, records: &mut Records) {
    for (name, value) in &entry.xattrs {
        records.put(pax::xattr_key(name), value);
        if let Some((key, _)) = acl::KINDS.iter().find(|(_, attribute)| attribute == name) {
            acl::to_text(value).inspect(|text| records.put(key, text));
        }
    }
}

fn extended_header(length: usize) -> [u8; BLOCK] {
    let mut header = Header::new(flag::EXTENDED);
    header.set_text(header::NAME, b"PaxHeader");
    header.set_number(header::MODE, 0o600);
    header.set_number(header::SIZE, length as u64);
    header.sealed()
}

/// How many zeros follow content of this length.
pub(crate) fn padding(length: u64) -> u64 {
    length.next_multiple_of(BLOCK as u64) - length
}

/// How many zeros end an archive of this length.
pub(crate) fn ending(length: u64) -> u64 {
    (length + 2 * BLOCK as u64).next_multiple_of(RECORD) - length
}

/// Ends an archive that has failed between two members, where readers would notice nothing, with a
/// header whose content never comes.
pub(crate) fn broken_ending() -> [u8; BLOCK] {
    extended_header(4 * BLOCK)
}
