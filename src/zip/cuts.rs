//! Where to cut a zip archive.
//!
//! A large member's data is cut by itself, as if it were a file, so that its chunks stay the same
//! whatever becomes of its header and its neighbours. Small members would cost too much as a chunk
//! each, so they form *groups*: chunks that start at a header, and hold whole members and perhaps
//! the header of a large one. The entries of the directory are grouped likewise.

use super::header::{FIXED_PART, Header, LONGEST_HEADER, Members};
use crate::chunker::Cutter;

/// A member with this much data is large.
const LARGE: usize = 32 << 10;
/// A group ends within these bounds, unless a large member or the directory ends it earlier.
const SHORTEST_GROUP: usize = 24 << 10;
const LONGEST_GROUP: usize = 96 << 10;
/// The directory stays in the chunk of the members before it if they are shorter than this.
const TINY_GROUP: usize = 2 << 10;
/// This much always tells where a group ends.
const LOOKAHEAD: usize = LONGEST_GROUP + LONGEST_HEADER + LARGE + FIXED_PART;

/// Has the contract of [`Cutter::cut`], and leaves whatever is not a group to such a cutter.
#[derive(Default)]
pub(crate) struct MemberCutter {
    /// No header starts in this many bytes from the last cut.
    clear: usize,
}

impl MemberCutter {
    pub fn cut(&mut self, cutter: &mut Cutter, data: &[u8], eof: bool) -> Option<usize> {
        if Header::at(data).is_some() {
            return (eof || data.len() >= LOOKAHEAD).then(|| group_length(data));
        }
        let next_header = Header::find(data, self.clear).map(|(at, _)| at);
        self.clear = match next_header {
            Some(at) => at,
            None if eof => data.len(),
            None => self.clear.max(data.len().saturating_sub(FIXED_PART)),
        };
        let length = cutter.cut(&data[..self.clear], eof || next_header.is_some())?;
        self.clear -= length;
        if next_header == Some(length) {
            cutter.reset();
        }
        Some(length)
    }
}

/// Of the members that a group could end with, it takes the one whose name ranks first. Names
/// outlast builds, so the groups of two builds soon fall into step.
fn group_length(data: &[u8]) -> usize {
    let data = &data[..data.len().min(LOOKAHEAD)];
    let mut members = Members::of(data).peekable();
    let mut best = None;
    while let Some(member) = members.next() {
        let end = member.data.end;
        if member.data.len() >= LARGE {
            return member.data.start;
        }
        if end > LONGEST_GROUP {
            return best.map_or(end, |(_, end)| end);
        }
        let Some(next) = members.peek() else { break };
        if next.header.kind != member.header.kind && end >= TINY_GROUP {
            return end;
        }
        if end >= SHORTEST_GROUP {
            let candidate = (rank(member.name), end);
            best = Some(best.map_or(candidate, |best| candidate.min(best)));
        }
    }
    data.len()
}

/// FNV-1a of a name without its top folder, which often carries a version.
fn rank(name: &[u8]) -> u32 {
    let below_top = memchr::memchr(b'/', name).map_or(name, |slash| &name[slash..]);
    let mix = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
    below_top
        .iter()
        .fold(0x811c_9dc5, mix)
        .wrapping_mul(0x9e37_79b1)
}
