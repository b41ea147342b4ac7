//! Strings of bits in deflate's order, which fills each byte from its lowest bit.

/// Reads bits. Past the end it gives zeros, so that a caller can decode a whole token or header and
/// only then ask whether all of it was there.
#[derive(Clone, Copy)]
pub(super) struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> BitReader<'a> {
    /// Starts `position` bits into `bytes`.
    pub fn new(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    /// Whether more has been taken than there was.
    #[inline]
    pub fn is_overrun(&self) -> bool {
        self.position > self.bytes.len() * 8
    }

    /// The next 57 bits, at least.
    #[inline]
    pub fn peek(&self) -> u64 {
        let start = self.position / 8;
        let word = match self.bytes.get(start..start + 8) {
            Some(word) => u64::from_le_bytes(word.try_into().unwrap_or_default()),
            None => last_word(self.bytes.get(start..).unwrap_or_default()),
        };
        word >> (self.position % 8)
    }

    #[inline]
    pub fn skip(&mut self, count: u32) {
        self.position += count as usize;
    }

    /// Takes up to 32 bits, as a number.
    #[inline]
    pub fn take(&mut self, count: u32) -> u32 {
        let value = low_bits(self.peek(), count);
        self.skip(count);
        value
    }

    pub fn skip_to_byte(&mut self) {
        self.position = self.position.next_multiple_of(8);
    }

    /// Takes as many as there are of the next `most` bytes. The reader must be at a whole byte.
    pub fn take_bytes(&mut self, most: usize) -> &'a [u8] {
        let rest = self.bytes.get(self.position / 8..).unwrap_or_default();
        let bytes = &rest[..most.min(rest.len())];
        self.position += bytes.len() * 8;
        bytes
    }
}

#[cold]
fn last_word(rest: &[u8]) -> u64 {
    let mut word = [0; 8];
    word[..rest.len()].copy_from_slice(rest);
    u64::from_le_bytes(word)
}

#[inline]
pub(super) fn low_bits(word: u64, count: u32) -> u32 {
    (word & ((1 << count) - 1)) as u32
}

/// Collects bits.
#[derive(Default)]
pub(super) struct BitWriter {
    bytes: Vec<u8>,
    /// Fewer than 8 bits that are not yet in `bytes`.
    waiting: u64,
    count: u32,
}

impl BitWriter {
    /// Starts with no bits, in the memory of `bytes`.
    pub fn reusing(mut bytes: Vec<u8>) -> Self {
        bytes.clear();
        Self {
            bytes,
            ..Self::default()
        }
    }

    /// Appends `value`, which must fit in `count` bits. That is at most 56.
    #[inline]
    pub fn put(&mut self, value: impl Into<u64>, count: u32) {
        let waiting = self.waiting | value.into() << self.count;
        let count = self.count + count;
        // Writing a whole word and taking some back is quicker than deciding what to write.
        let length = self.bytes.len() + count as usize / 8;
        self.bytes.extend_from_slice(&waiting.to_le_bytes());
        self.bytes.truncate(length);
        self.waiting = waiting >> (count / 8 * 8);
        self.count = count % 8;
    }

    /// Appends the next `count` bits of `source`.
    pub fn put_from(&mut self, mut source: BitReader, mut count: usize) {
        while count > 0 {
            let piece = count.min(32) as u32;
            self.put(source.take(piece), piece);
            count -= piece as usize;
        }
    }

    /// Fills up the last byte with zeros, and appends `bytes`.
    pub fn put_bytes(&mut self, bytes: &[u8]) {
        let waiting = &self.waiting.to_le_bytes()[..self.count.div_ceil(8) as usize];
        self.bytes.extend_from_slice(waiting);
        self.waiting = 0;
        self.count = 0;
        self.bytes.extend_from_slice(bytes);
    }

    /// The bytes so far, counting one that is begun.
    pub fn length(&self) -> usize {
        self.bytes.len() + self.count.div_ceil(8) as usize
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.put_bytes(&[]);
        self.bytes
    }
}
