//! The block that starts each member.

use std::io;
use std::ops::Range;

use super::errors::malformed;

pub(crate) const BLOCK: usize = 512;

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
const PREFIX: Field = 345..500;

/// What a header stands for.
pub(crate) mod flag {
    pub const FILE: u8 = b'0';
    pub const OLD_FILE: u8 = 0;
    pub const HARD_LINK: u8 = b'1';
    pub const SYMLINK: u8 = b'2';
    pub const CHARACTER_DEVICE: u8 = b'3';
    pub const BLOCK_DEVICE: u8 = b'4';
    pub const FOLDER: u8 = b'5';
    pub const FIFO: u8 = b'6';
    pub const EXTENDED: u8 = b'x';
    pub const GLOBAL: u8 = b'g';
    pub const SOLARIS_EXTENDED: u8 = b'X';
    /// GNU tar's folder in an incremental archive, whose content lists its names.
    pub const LISTED_FOLDER: u8 = b'D';
    pub const LONG_TARGET: u8 = b'K';
    pub const LONG_NAME: u8 = b'L';
    pub const CONTINUED: u8 = b'M';
    pub const SPARSE: u8 = b'S';
    pub const LABEL: u8 = b'V';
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

    pub fn flag(&self) -> u8 {
        self.0[FLAG]
    }

    /// Whether the checksum is right. Some old programs summed signed bytes.
    pub fn is_valid(&self) -> bool {
        let bytes = || {
            self.0[..CHECKSUM.start]
                .iter()
                .chain(b"        ")
                .chain(&self.0[CHECKSUM.end..])
        };
        self.number::<i32>(CHECKSUM).is_ok_and(|sum| {
            sum == bytes().map(|&byte| i32::from(byte)).sum::<i32>()
                || sum == bytes().map(|&byte| i32::from(byte as i8)).sum::<i32>()
        })
    }

    pub fn text(&self, field: Field) -> &[u8] {
        until_nul(&self.0[field])
    }

    pub fn number<T: TryFrom<i128>>(&self, field: Field) -> io::Result<T> {
        number(&self.0[field])
    }

    /// Only ustar has a prefix; GNU tar keeps other things there.
    pub fn path(&self) -> Vec<u8> {
        match self.text(PREFIX) {
            prefix @ [_, ..] if self.text(MAGIC) == b"ustar" => {
                [prefix, b"/", self.text(NAME)].concat()
            }
            _ => self.text(NAME).to_vec(),
        }
    }
}

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A field of up to 12 bytes: octal, or after a set top bit a signed number in base 256.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> io::Result<T> {
    let number = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1) as i8 >> 1);
            Some(
                rest.iter()
                    .fold(top, |number, &byte| number << 8 | i128::from(byte)),
            )
        }
        _ => until_nul(field)
            .trim_ascii()
            .iter()
            .try_fold(0, |number, &digit| {
                Some(number << 3 | i128::from(char::from(digit).to_digit(8)?))
            }),
    };
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| malformed("a number in a header"))
}
