//! The block that starts each member.

use std::ops::Range;

pub(super) const BLOCK: usize = 512;

type Field = Range<usize>;

pub(super) const NAME: Field = 0..100;
pub(super) const MODE: Field = 100..108;
pub(super) const UID: Field = 108..116;
pub(super) const GID: Field = 116..124;
pub(super) const SIZE: Field = 124..136;
pub(super) const MODIFIED: Field = 136..148;
const CHECKSUM: Field = 148..156;
const FLAG: usize = 156;
pub(super) const TARGET: Field = 157..257;
const MAGIC: Field = 257..265;
pub(super) const USER: Field = 265..297;
pub(super) const GROUP: Field = 297..329;
pub(super) const MAJOR: Field = 329..337;
pub(super) const MINOR: Field = 337..345;

/// What a header stands for.
pub(super) mod flag {
    pub const FILE: u8 = b'0';
    pub const HARD_LINK: u8 = b'1';
    pub const SYMLINK: u8 = b'2';
    pub const CHARACTER_DEVICE: u8 = b'3';
    pub const BLOCK_DEVICE: u8 = b'4';
    pub const FOLDER: u8 = b'5';
    pub const FIFO: u8 = b'6';
    pub const EXTENDED: u8 = b'x';
}

pub(super) struct Header(pub [u8; BLOCK]);

impl Header {
    /// A ustar header whose numbers are all zero.
    pub fn new(flag: u8) -> Self {
        let mut header = Self([0; BLOCK]);
        header.0[FLAG] = flag;
        header.0[MAGIC].copy_from_slice(b"ustar\x0000");
        for field in [MODE, UID, GID, SIZE, MODIFIED, MAJOR, MINOR] {
            header.set_number(field, 0);
        }
        header
    }

    /// Sets as much of the text as fits, and says whether that is all.
    pub fn set_text(&mut self, field: Field, text: &[u8]) -> bool {
        let length = text.len().min(field.len());
        self.0[field][..length].copy_from_slice(&text[..length]);
        length == text.len()
    }

    /// Says whether the number fits in octal. If not it is set in base 256, as GNU tar does.
    pub fn set_number(&mut self, field: Field, number: u64) -> bool {
        let field = &mut self.0[field];
        let digits = field.len() - 1;
        let fits = number >> (3 * digits) == 0;
        if fits {
            for (place, digit) in field[..digits].iter_mut().rev().enumerate() {
                *digit = b'0' + (number >> (3 * place) & 7) as u8;
            }
        } else {
            field.copy_from_slice(&u128::from(number).to_be_bytes()[15 - digits..]);
            field[0] |= 0x80;
        }
        fits
    }

    /// The block with its checksum.
    pub fn sealed(mut self) -> [u8; BLOCK] {
        self.0[CHECKSUM].fill(b' ');
        let sum: u32 = self.0.iter().map(|&byte| u32::from(byte)).sum();
        self.set_number(CHECKSUM.start..CHECKSUM.end - 1, sum.into());
        self.0[CHECKSUM.end - 2] = 0;
        self.0
    }
}
