//! Bounds the time that one snapshot spends on unwrapping, by the text that it inflates.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::{Error, ErrorKind};
use crate::remedy::Remedy;
use crate::text::format_size;

pub(super) struct Budget {
    limit: u64,
    spent: AtomicU64,
    /// The raw bytes that were stored whole because it was spent.
    forgone: AtomicU64,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            spent: AtomicU64::new(0),
            forgone: AtomicU64::new(0),
        }
    }

    pub fn spend(&self, text: usize) {
        self.spent.fetch_add(text as u64, Relaxed);
    }

    pub fn is_spent(&self) -> bool {
        self.spent.load(Relaxed) >= self.limit
    }

    pub fn forgo(&self, raw: usize) {
        self.forgone.fetch_add(raw as u64, Relaxed);
    }

    /// What to tell the user, if the budget has cost anything.
    pub fn warning(&self) -> Option<Error> {
        let forgone = self.forgone.load(Relaxed);
        let message = format!(
            "{} of compressed files were stored whole, since a snapshot unpacks at most {}",
            format_size(forgone),
            format_size(self.limit)
        );
        (forgone > 0).then(|| Error::new(ErrorKind::Other, message).with_remedy(Remedy::UnpackAll))
    }
}
