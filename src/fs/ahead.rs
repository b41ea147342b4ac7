//! Lets a scan, which spends its time in the kernel or waiting for the disk, run ahead of whoever
//! uses it.

use parking_lot::Mutex;

use super::scan::{Found, Scan};
use crate::parallel::spawn_scoped;

const BATCH: usize = 256;
/// Folders come with their attributes, which may be large.
const BATCH_XATTR_BYTES: usize = 64 << 10;
/// The scan does not run past this much content, or a stream. While that is read, the names beyond
/// it would grow stale, and a file that was renamed meanwhile would be missed.
const SLOW_BYTES: u64 = 16 << 20;
const BATCHES_AHEAD: usize = 8;

/// Also says whether the batch may be slow to consume.
fn next_batch(scan: &mut Scan) -> (Vec<Found>, bool) {
    let (mut batch, mut xattr_bytes, mut bytes) = (Vec::with_capacity(BATCH), 0, 0);
    while batch.len() < BATCH && xattr_bytes < BATCH_XATTR_BYTES && bytes < SLOW_BYTES {
        let Some(found) = scan.next() else { break };
        match &found {
            Found::Enter { xattrs, .. } => {
                xattr_bytes += xattrs
                    .iter()
                    .map(|(name, value)| name.len() + value.len())
                    .sum::<usize>();
            }
            Found::Other { spot, .. } if spot.is_special_source => bytes = SLOW_BYTES,
            Found::Other { status, .. } => bytes = bytes.saturating_add(status.size),
            Found::Stream { .. } => bytes = SLOW_BYTES,
            Found::Leave { .. } | Found::Failed { .. } => {}
        }
        batch.push(found);
    }
    (batch, bytes >= SLOW_BYTES)
}

impl Scan<'_> {
    /// Scans on another thread, until the end or until `consume` returns. If there is none to be
    /// had, on this one.
    pub fn ahead<T>(self, consume: impl FnOnce(&mut dyn Iterator<Item = Found>) -> T) -> T {
        let scan = &Mutex::new(self);
        std::thread::scope(|scope| {
            let (sender, batches) = crossbeam_channel::bounded(BATCHES_AHEAD);
            let scanner = spawn_scoped(scope, move || {
                let mut scan = scan.lock();
                let batches = std::iter::repeat_with(|| next_batch(&mut scan));
                batches
                    .take_while(|(batch, _)| !batch.is_empty())
                    .try_for_each(|(batch, is_slow)| {
                        sender.send(batch).ok()?;
                        // One more than the channel holds can be sent only when the batch has been
                        // consumed.
                        let fillers = if is_slow { BATCHES_AHEAD + 1 } else { 0 };
                        (0..fillers).try_for_each(|_| sender.send(Vec::new()).ok())
                    })
            });
            match scanner {
                Ok(_) => consume(&mut batches.into_iter().flatten()),
                Err(_) => consume(&mut *scan.lock()),
            }
        })
    }
}
