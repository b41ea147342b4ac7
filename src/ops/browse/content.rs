//! Compares the bytes of files, however they were cut into chunks and holes.

use std::cmp::Ordering;
use std::io;

use bytes::{Buf, Bytes};

use crate::chunks::ChunkStore;
use crate::error::Result;
use crate::tree::Entry;
use crate::tree::segment::{Got, Input};
use crate::tree::stream::{Role, Span, Spans, read_chunk};

/// What comes next in a file.
enum Ahead {
    Unread(Span),
    Bytes(Bytes),
    Zeros(u64),
}

impl Ahead {
    fn length(&self) -> u64 {
        match self {
            Self::Unread(span) => span.length,
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Zeros(length) => *length,
        }
    }
}

/// A position in a stored file, which reads a chunk only when its bytes are asked for.
struct Position<'a> {
    store: &'a ChunkStore,
    spans: Spans<'a>,
    ahead: Ahead,
}

impl<'a> Position<'a> {
    fn new(store: &'a ChunkStore, file: &Entry) -> Self {
        Self {
            store,
            spans: file.stream.spans_from(store, Role::File, 0),
            ahead: Ahead::Zeros(0),
        }
    }

    /// Whether the file goes on.
    fn has_more(&mut self) -> Result<bool> {
        self.store.repo.observer.check_cancelled()?;
        if self.ahead.length() == 0 {
            let Some((_, span)) = self.spans.next().transpose()? else {
                return Ok(false);
            };
            self.ahead = if span.chunk.is_some() {
                Ahead::Unread(span)
            } else {
                Ahead::Zeros(span.length)
            };
        }
        Ok(true)
    }

    /// Moves on by no more than is ahead, and gives the bytes passed unless they are a hole.
    fn take(&mut self, length: u64) -> Result<Option<Bytes>> {
        if let Ahead::Unread(Span {
            chunk: Some(id),
            length,
        }) = self.ahead
        {
            let chunk = read_chunk(self.store, id, length)?;
            self.store.repo.observer.advance(0, length);
            self.ahead = Ahead::Bytes(chunk);
        }
        if let Ahead::Bytes(bytes) = &mut self.ahead {
            return Ok(Some(bytes.copy_to_bytes(length as usize)));
        }
        self.ahead = Ahead::Zeros(self.ahead.length() - length);
        Ok(None)
    }
}

/// Orders stretches of equal length, where nothing stands for zeros.
fn order_stretches(a: Option<&[u8]>, b: Option<&[u8]>) -> Ordering {
    let has_data =
        |bytes: Option<&[u8]>| bytes.is_some_and(|bytes| bytes.iter().any(|&byte| byte != 0));
    a.zip(b)
        .map_or_else(|| has_data(a).cmp(&has_data(b)), |(a, b)| a.cmp(b))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Question {
    Order,
    /// Files that differ may come in either order, which can save reading them.
    Equality,
}

fn compare(store: &ChunkStore, a: &Entry, b: &Entry, question: Question) -> Result<Ordering> {
    if a.size() != b.size() || a.stream == b.stream {
        return Ok(a.size().cmp(&b.size()));
    }
    let (mut a, mut b) = (Position::new(store, a), Position::new(store, b));
    while a.has_more()? && b.has_more()? {
        if let (Ahead::Unread(left), Ahead::Unread(right)) = (&a.ahead, &b.ahead) {
            if left == right {
                (a.ahead, b.ahead) = (Ahead::Zeros(0), Ahead::Zeros(0));
                continue;
            }
            if left.length == right.length && question == Question::Equality {
                return Ok(Ordering::Less);
            }
        }
        let length = a.ahead.length().min(b.ahead.length());
        let order = order_stretches(a.take(length)?.as_deref(), b.take(length)?.as_deref());
        if order.is_ne() {
            return Ok(order);
        }
    }
    Ok(Ordering::Equal)
}

/// Orders regular files by size, then by their bytes.
pub(super) fn order(store: &ChunkStore, a: &Entry, b: &Entry) -> Result<Ordering> {
    compare(store, a, b, Question::Order)
}

/// Whether two entries are of one kind and, if they are regular files, have the same bytes.
pub(super) fn is_same(store: &ChunkStore, a: &Entry, b: &Entry) -> Result<bool> {
    Ok(a.kind == b.kind && (!a.is_file() || compare(store, a, b, Question::Equality)?.is_eq()))
}

/// Whether `input` gives just the bytes of a stored file. The inner error is the input's.
pub(super) fn matches_input(
    store: &ChunkStore,
    file: &Entry,
    input: &mut dyn Input,
    buffer: &mut [u8],
) -> Result<io::Result<bool>> {
    let mut stored = Position::new(store, file);
    loop {
        let (mut bytes, mut left) = match input.get(buffer) {
            Ok(Got::Bytes(length)) => (Some(&buffer[..length]), length as u64),
            Ok(Got::Hole(length)) => (None, length),
            Ok(Got::End) => return Ok(Ok(!stored.has_more()?)),
            Err(cause) => return Ok(Err(cause)),
        };
        while left > 0 {
            if !stored.has_more()? {
                return Ok(Ok(false));
            }
            let length = left.min(stored.ahead.length());
            let on_disk = bytes
                .as_mut()
                .and_then(|bytes| bytes.split_off(..length as usize));
            if order_stretches(stored.take(length)?.as_deref(), on_disk).is_ne() {
                return Ok(Ok(false));
            }
            left -= length;
        }
    }
}
