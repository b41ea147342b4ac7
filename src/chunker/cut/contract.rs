//! What every cut rule provides, and the one decision that they all share.

/// One rule's side of [`Cutter`](super::Cutter). `data` is never empty.
pub(super) trait Cut: Send + Sync {
    fn reset(&mut self);
    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize>;
}

/// The length of a chunk in which nothing matches, once that is known.
pub(super) fn longest(data: &[u8], eof: bool, max: usize) -> Option<usize> {
    (eof || data.len() >= max).then_some(data.len().min(max))
}
