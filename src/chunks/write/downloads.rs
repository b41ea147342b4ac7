//! Weighing the download of bases against what their deltas save, on storage that may charge for
//! reads.

use parking_lot::Mutex;

/// What every run may download, before any delta has shown that it pays.
const ADVANCE: u64 = 64 << 20;
/// A byte that is saved is neither uploaded nor stored for months, and a base that is downloaded
/// mostly serves from the cache from then on. So each is worth downloading this many.
const DOWNLOADS_PER_SAVED: u64 = 8;
/// This many bytes that had to go without a delta earn the download of one more. So a run whose
/// advance was spent in vain still finds the files whose deltas pay.
const FORGONE_PER_DOWNLOAD: u64 = 8;

/// What reading bases from a remote repository has cost, and what it has saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Downloads {
    /// How many requests fetched bases of files' content.
    pub requests: u64,
    /// How many bytes those fetched.
    pub bytes: u64,
    /// About how many more bytes the chunks that became deltas would have taken, compressed.
    pub saved_bytes: u64,
    /// About how many bytes were stored whole because their bases cost too much to fetch.
    pub forgone_bytes: u64,
}

impl std::ops::AddAssign for Downloads {
    fn add_assign(&mut self, more: Self) {
        self.requests += more.requests;
        self.bytes += more.bytes;
        self.saved_bytes += more.saved_bytes;
        self.forgone_bytes += more.forgone_bytes;
    }
}

/// The downloads of one run, which all its threads share.
#[derive(Default)]
pub(crate) struct Account(Mutex<Downloads>);

impl Account {
    pub fn total(&self) -> Downloads {
        *self.0.lock()
    }

    pub fn can_afford(&self, bytes: u64) -> bool {
        let so_far = self.total();
        let earned =
            so_far.saved_bytes * DOWNLOADS_PER_SAVED + so_far.forgone_bytes / FORGONE_PER_DOWNLOAD;
        so_far.bytes + bytes <= ADVANCE + earned
    }

    pub fn note_download(&self, bytes: u64) {
        let mut so_far = self.0.lock();
        so_far.requests += 1;
        so_far.bytes += bytes;
    }

    pub fn note_saved(&self, bytes: u64) {
        self.0.lock().saved_bytes += bytes;
    }

    pub fn note_forgone(&self, bytes: u64) {
        self.0.lock().forgone_bytes += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn downloads_stop_where_they_do_not_pay_and_go_on_where_they_do() {
        let account = Account::default();
        account.note_download(ADVANCE);
        assert!(!account.can_afford(1));
        account.note_forgone(8000);
        assert!(account.can_afford(1000) && !account.can_afford(1001));
        account.note_saved(1000);
        assert!(account.can_afford(9000) && !account.can_afford(9001));
    }
}
