//! The numbers and byte strings that every binary record is made of.

use crate::error::{Error, Result};

/// Appends fields to a record.
pub(crate) trait Put {
    /// Seven bits a byte, lowest first; the top bit says that more follow.
    fn put_number(&mut self, number: u64);

    /// The sign goes in the lowest bit, so that small numbers of either sign are short.
    fn put_signed(&mut self, number: i64) {
        self.put_number(((number << 1) ^ (number >> 63)) as u64);
    }

    /// The length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
}

impl Put for Vec<u8> {
    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Takes fields from an untrusted record.
pub(crate) struct Fields<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Fields<'a> {
    /// `what` names the record in errors.
    pub fn new(record: &'a [u8], what: &'static str) -> Self {
        Self { rest: record, what }
    }

    #[cold]
    pub fn malformed(&self) -> Error {
        Error::damaged(format!("malformed {}", self.what))
    }

    pub fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.malformed()) }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest
            .split_off(..length)
            .ok_or_else(|| self.malformed())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self
            .rest
            .split_first_chunk()
            .ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(*array)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            self.require(shift < 63 || byte <= 1)?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Ok(number)
    }

    /// A number that may not exceed `limit`.
    pub fn at_most(&mut self, limit: usize) -> Result<usize> {
        let number = self.number()?;
        self.require(number <= limit as u64)?;
        Ok(number as usize)
    }

    pub fn small(&mut self) -> Result<u32> {
        self.at_most(u32::MAX as usize).map(|number| number as u32)
    }

    pub fn signed(&mut self) -> Result<i64> {
        self.number()
            .map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.at_most(self.rest.len())?;
        self.take(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_numbers_come_back() {
        for number in [0, 1, -1, 63, 64, -65, i64::MAX, i64::MIN] {
            let mut record = Vec::new();
            record.put_signed(number);
            record.put_number(number as u64);
            let mut fields = Fields::new(&record, "test");
            assert_eq!(
                (fields.signed().unwrap(), fields.number().unwrap()),
                (number, number as u64)
            );
            assert!(fields.is_empty());
        }
    }

    #[test]
    fn overlong_and_cut_fields_are_refused() {
        assert!(Fields::new(&[0xff; 11], "test").number().is_err());
        assert!(Fields::new(&[0x80], "test").number().is_err());
        assert!(Fields::new(&[3, 1, 2], "test").bytes().is_err());
    }
}
