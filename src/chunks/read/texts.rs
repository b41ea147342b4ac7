//! Memory for the plain text of the recipes that are being rebuilt.
//!
//! One recipe may have 16 MiB of text, so all threads share a few buffers, and wait for them.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use crate::format::recipe::MAX_PLAIN;

/// Enough for two of the longest texts, or for sixteen usual ones.
const LIMIT: usize = 2 * MAX_PLAIN;
/// Buffers come in multiples of this, so that one mostly suits the next text too.
const STEP: usize = 1 << 20;

#[derive(Default)]
struct Buffers {
    free: Vec<Vec<u8>>,
    /// The sizes of all, free or not.
    total: usize,
}

#[derive(Default)]
pub(super) struct TextPool {
    buffers: Mutex<Buffers>,
    one_is_back: Condvar,
}

/// A buffer, which goes back to its pool when it is dropped.
pub(super) struct Text {
    bytes: Vec<u8>,
    pool: Arc<TextPool>,
}

impl TextPool {
    /// An empty buffer for up to `length` bytes, or nothing if no recipe may have that many. The
    /// thread must hold no other, or it might wait for itself.
    pub fn take(self: &Arc<Self>, length: usize) -> Option<Text> {
        if length > MAX_PLAIN {
            return None;
        }
        let mut buffers = self.buffers.lock();
        let bytes = loop {
            let suits = |buffer: &Vec<u8>| buffer.capacity() >= length;
            if let Some(place) = buffers.free.iter().position(suits) {
                break buffers.free.swap_remove(place);
            }
            let size = length.max(1).next_multiple_of(STEP);
            if buffers.total + size <= LIMIT {
                let buffer = Vec::with_capacity(size);
                buffers.total += buffer.capacity();
                break buffer;
            }
            match buffers.free.pop() {
                Some(too_small) => buffers.total -= too_small.capacity(),
                None => self.one_is_back.wait(&mut buffers),
            }
        };
        let pool = self.clone();
        Some(Text { bytes, pool })
    }
}

impl Text {
    /// Nothing if the part does not fit.
    pub fn append(mut self, part: &[u8]) -> Option<Self> {
        let fits = part.len() <= self.bytes.capacity() - self.bytes.len();
        fits.then(|| {
            self.bytes.extend_from_slice(part);
            self
        })
    }

    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        let mut buffer = std::mem::take(&mut self.bytes);
        buffer.clear();
        self.pool.buffers.lock().free.push(buffer);
        self.pool.one_is_back.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_threads_stay_within_the_limit_and_all_get_their_turn() {
        let pool = Arc::new(TextPool::default());
        assert!(pool.take(MAX_PLAIN + 1).is_none());
        std::thread::scope(|scope| {
            for seed in 0..8 {
                let pool = &pool;
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed);
                    for _ in 0..50 {
                        let text = pool.take(random.usize(..=MAX_PLAIN)).unwrap();
                        let text = text.append(b"part").unwrap().into_bytes();
                        std::thread::yield_now();
                        assert!(pool.buffers.lock().total <= LIMIT && text == b"part"[..]);
                    }
                });
            }
        });
    }
}
