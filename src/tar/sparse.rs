//! Where a member's data lies in its file, in each of the ways that GNU tar has written it.

use std::io::{self, Read};
use std::ops::Range;

use super::errors::{malformed, too_large};
use super::header::Header;
use super::pax::decimal;
use super::{BLOCK, header};

const MAX_REGIONS: usize = 1 << 22;
/// The digits of the largest number.
const MAX_DIGITS: usize = 20;

/// In GNU tar's own format: the pairs of offset and length in a header and in each block that
/// continues it, which are followed by a byte that says whether there is another such block.
const PAIRS: Range<usize> = 386..482;
const MORE_PAIRS: Range<usize> = 0..504;
const REAL_SIZE: Range<usize> = 483..495;

/// The stretches of a file that are stored, in order.
#[derive(Default)]
pub(super) struct Map {
    regions: Vec<Range<u64>>,
    /// An offset whose length is still to come.
    offset: Option<u64>,
}

impl Map {
    /// Takes offsets and lengths in turn.
    pub fn push(&mut self, number: u64) -> io::Result<()> {
        let Some(start) = self.offset.take() else {
            self.offset = Some(number);
            return Ok(());
        };
        let end = start
            .checked_add(number)
            .filter(|_| self.regions.last().is_none_or(|last| last.end <= start));
        self.regions
            .push(start..end.ok_or_else(|| malformed("a sparse map"))?);
        check_count(self.regions.len())
    }

    /// Reads GNU tar's own format, and gives the file's size.
    pub fn read_blocks(&mut self, header: &Header, input: &mut impl Read) -> io::Result<u64> {
        let (mut block, mut pairs) = (header.0, PAIRS);
        loop {
            let used = block[pairs.clone()]
                .chunks(24)
                .take_while(|pair| pair[12] != 0);
            used.flat_map(|pair| pair.chunks(12))
                .try_for_each(|field| self.push(header::number(field)?))?;
            if block[pairs.end] == 0 {
                return header.number(REAL_SIZE);
            }
            input.read_exact(&mut block)?;
            pairs = MORE_PAIRS;
        }
    }

    /// Reads format 1.0, where the content starts with a count and then the numbers, one a line.
    pub fn read_lines(&mut self, content: &mut impl Read) -> io::Result<()> {
        let (mut block, mut digits, mut wanted) = ([0; BLOCK], Vec::new(), None);
        loop {
            content.read_exact(&mut block)?;
            for byte in block {
                if byte != b'\n' && digits.len() < MAX_DIGITS {
                    digits.push(byte);
                    continue;
                }
                let number = decimal(&digits).ok().filter(|_| byte == b'\n');
                let number = number.ok_or_else(|| malformed("a sparse map"))?;
                digits.clear();
                let left = match wanted {
                    None => check_count(usize::try_from(number).unwrap_or(usize::MAX))
                        .map(|()| 2 * number)?,
                    Some(left) => self.push(number).map(|()| left - 1)?,
                };
                if left == 0 {
                    return Ok(());
                }
                wanted = Some(left);
            }
        }
    }

    /// The regions that are not empty, the last first, if they fit the file and use up what is
    /// stored.
    pub fn finish(mut self, size: u64, stored: u64) -> io::Result<Vec<Range<u64>>> {
        let fits = self.offset.is_none()
            && self.regions.last().is_none_or(|last| last.end <= size)
            && self
                .regions
                .iter()
                .map(|region| region.end - region.start)
                .sum::<u64>()
                == stored;
        self.regions.retain(|region| !region.is_empty());
        self.regions.reverse();
        if fits {
            Ok(self.regions)
        } else {
            Err(malformed("a sparse map"))
        }
    }
}

fn check_count(regions: usize) -> io::Result<()> {
    if regions > MAX_REGIONS {
        Err(too_large("a sparse file", MAX_REGIONS, "stretches of data"))
    } else {
        Ok(())
    }
}
