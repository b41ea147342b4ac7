//! Waiting that can be cancelled, and rate limits shared by all threads.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::StorageOptions;
use crate::error::{Error, Result};

/// How often a wait looks at the cancel flag and at its own deadline.
pub(super) const TICK: Duration = Duration::from_millis(50);

/// The caller's request to stop.
#[derive(Clone, Debug)]
pub(super) struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// A request may run this long though cancelled, so that an interrupted run can tidy up after
    /// itself.
    const GRACE: Duration = Duration::from_millis(300);

    pub fn new(options: &StorageOptions) -> Self {
        Self(options.cancel.clone())
    }

    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) {
            Err(Error::interrupted())
        } else {
            Ok(())
        }
    }

    /// Like `check`, for a request that is under way.
    pub fn check_request(&self, started: Instant) -> Result<()> {
        if started.elapsed() < Self::GRACE {
            Ok(())
        } else {
            self.check()
        }
    }

    pub fn sleep_until(&self, end: Instant) -> Result<()> {
        loop {
            self.check()?;
            match end.checked_duration_since(Instant::now()) {
                Some(left) => std::thread::sleep(left.min(TICK)),
                None => return Ok(()),
            }
        }
    }
}

/// Spaces out the bytes that go one way.
#[derive(Debug)]
pub(super) struct Pace {
    bytes_per_second: Option<NonZeroU64>,
    /// When everything booked so far will have had its time.
    booked_until: Mutex<Instant>,
}

impl Pace {
    /// Idle time that may be made up for, so that oversleeping does not lower the rate.
    const CREDIT: Duration = Duration::from_millis(100);

    pub fn new(bytes_per_second: Option<NonZeroU64>) -> Self {
        Self {
            bytes_per_second,
            booked_until: Mutex::new(Instant::now()),
        }
    }

    /// How much to move at a time, so that no transfer among many is silent for long enough to seem
    /// stalled.
    pub fn piece(&self, most: usize) -> usize {
        self.bytes_per_second.map_or(most, |rate| {
            (rate.get() / 32).clamp(1, most as u64) as usize
        })
    }

    /// Counts `bytes` against the limit. They may move at the time returned, or at once without a
    /// limit.
    pub fn book(&self, bytes: usize) -> Option<Instant> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second?.get() as f64);
        let mut booked_until = self.booked_until.lock();
        let idle = booked_until.elapsed();
        *booked_until += idle.saturating_sub(Self::CREDIT) + cost;
        Some(*booked_until)
    }

    pub fn wait(&self, bytes: usize, cancel: &Cancel) -> Result<()> {
        self.book(bytes)
            .map_or_else(|| cancel.check(), |turn| cancel.sleep_until(turn))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bookings_queue_up_at_the_rate() {
        let pace = Pace::new(NonZeroU64::new(1000));
        let first = pace.book(3_600_000).unwrap();
        assert_eq!(pace.book(500).unwrap() - first, Duration::from_millis(500));
        assert_eq!(
            pace.book(2000).unwrap() - first,
            Duration::from_millis(2500)
        );
        assert_eq!(Pace::new(None).book(usize::MAX), None);
    }

    #[test]
    fn a_long_rest_earns_only_a_short_burst() {
        let pace = Pace::new(NonZeroU64::new(1000));
        let now = Instant::now();
        *pace.booked_until.lock() = now - Duration::from_secs(10);
        assert!(pace.book(1000).unwrap() >= now + Duration::from_millis(900));
    }
}
