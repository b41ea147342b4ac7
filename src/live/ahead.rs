//! Lets a scan, which spends its time in the kernel or waiting for the disk, run ahead of whoever uses it.

use super::scan::{Found, Scan};

const BATCH: usize = 256;
/// Folders come with their attributes, which may be large.
const BATCH_XATTR_BYTES: usize = 64 << 10;
const BATCHES_AHEAD: usize = 8;

fn next_batch(scan: &mut Scan) -> Vec<Found> {
    let (mut batch, mut xattr_bytes) = (Vec::with_capacity(BATCH), 0);
    while batch.len() < BATCH && xattr_bytes < BATCH_XATTR_BYTES {
        let Some(found) = scan.next() else { break };
        if let Found::Enter { xattrs, .. } = &found {
            xattr_bytes += xattrs.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        }
        batch.push(found);
    }
    batch
}

impl Scan<'_> {
    /// Scans on another thread, until the end or until `consume` returns.
    pub fn ahead<T>(mut self, consume: impl FnOnce(&mut dyn Iterator<Item = Found>) -> T) -> T {
        std::thread::scope(|scope| {
            let (sender, batches) = crossbeam_channel::bounded(BATCHES_AHEAD);
            scope.spawn(move || {
                let batches = std::iter::repeat_with(|| next_batch(&mut self));
                batches.take_while(|batch| !batch.is_empty()).try_for_each(|batch| sender.send(batch).ok())
            });
            consume(&mut batches.into_iter().flatten())
        })
    }
}
