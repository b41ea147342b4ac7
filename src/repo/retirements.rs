//! The files under `retired/`. All are empty, so that they can be written on a full disk.
//!
//! | Name | Says |
//! |---|---|
//! | `HASH` | nothing new may rely on this pack |
//! | `HASH.gone` | the pack has been deleted, but a listing that lags may still show it |
//! | `lag-SECONDS-ID` | a process whose listings lag uses the repository, so every prune should wait this long |

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use super::age::has_age;
use super::files::RepoFiles;
use crate::crypto::PackId;
use crate::crypto::keys::random;
use crate::error::{ErrorKind, Result};
use crate::format::paths::{self, RETIRED};

const GONE: &str = ".gone";
const DAY: Duration = Duration::from_secs(24 * 3600);
/// Anyone who can add a file can leave a notice, and must not be able to stop prunes for good.
const LONGEST_NOTICED: Duration = DAY;
const RENEW_NOTICE_AFTER: Duration = DAY.saturating_mul(30);
const DROP_NOTICE_AFTER: Duration = DAY.saturating_mul(90);

struct LagNotice {
    file: String,
    settle: Duration,
    written: SystemTime,
}

/// One listing of the folder. Times are those of the storage's clock.
#[derive(Default)]
pub(crate) struct Retirements {
    /// When each pack was retired.
    pub retired: HashMap<PackId, SystemTime>,
    /// When each was found deleted.
    pub gone: HashMap<PackId, SystemTime>,
    notices: Vec<LagNotice>,
    /// What this process's own storage calls for.
    own_settle: Duration,
}

impl Retirements {
    pub fn list(repo: &RepoFiles) -> Result<Self> {
        // Twice, because a writer may learn of a retirement late, and a pruner then of that
        // writer's snapshot.
        let mut found = Self {
            own_settle: repo.storage.listing_lag().saturating_mul(2),
            ..Self::default()
        };
        for file in repo.storage.list(RETIRED)? {
            let retired =
                |name: &str| PackId::from_name(name).filter(|id| id.retirement_file() == name);
            if let Some(id) = retired(&file.name) {
                found.retired.insert(id, file.modified);
            } else if let Some(id) = file.name.strip_suffix(GONE).and_then(retired) {
                found.gone.insert(id, file.modified);
            } else if let Some(settle) = noticed_settle(&file.name) {
                found.notices.push(LagNotice {
                    file: file.name,
                    settle,
                    written: file.modified,
                });
            }
        }
        Ok(found)
    }

    pub fn packs(&self) -> HashSet<PackId> {
        self.retired.keys().copied().collect()
    }

    /// How long a retired pack must wait, for the sake of this process and of all that have left a
    /// notice.
    pub fn settle(&self) -> Duration {
        self.notices
            .iter()
            .map(|notice| notice.settle)
            .fold(self.own_settle, Duration::max)
    }

    /// Tells a pruner with current listings, such as one on the file server itself, that ours lag.
    pub fn give_notice_of_lag(&self, repo: &RepoFiles) -> Result<()> {
        let seconds = self.own_settle.min(LONGEST_NOTICED).as_secs_f64().ceil() as u64;
        let serves = |notice: &LagNotice| {
            notice.settle.as_secs() >= seconds
                && !has_age(notice.written, RENEW_NOTICE_AFTER, SystemTime::now())
        };
        if seconds == 0 || self.notices.iter().any(serves) {
            return Ok(());
        }
        repo.check_writable()?;
        let notice = format!("{RETIRED}/lag-{seconds}-{}", hex::encode(random::<8>()?));
        match repo.storage.write(&notice, &[]) {
            // A prune must be able to start on a full disk, and a writer will get no further there.
            Err(error) if error.is(ErrorKind::NoSpace) => Ok(()),
            other => other,
        }
    }

    /// Removes the notices that nobody has renewed.
    pub fn drop_old_notices(&self, repo: &RepoFiles, now: SystemTime) -> Result<()> {
        for notice in &self.notices {
            if has_age(notice.written, DROP_NOTICE_AFTER, now) {
                repo.storage.remove(&notice.file)?;
            }
        }
        Ok(())
    }
}

fn noticed_settle(file: &str) -> Option<Duration> {
    let (seconds, _) = paths::within(RETIRED, file)?
        .strip_prefix("lag-")?
        .split_once('-')?;
    Some(Duration::from_secs(seconds.parse().ok()?).min(LONGEST_NOTICED))
}

fn gone_file(id: &PackId) -> String {
    id.retirement_file() + GONE
}

impl RepoFiles {
    pub fn list_retired(&self) -> Result<HashSet<PackId>> {
        Ok(Retirements::list(self)?.packs())
    }

    /// Tells every later writer not to rely on a pack.
    pub fn retire(&self, id: PackId) -> Result<()> {
        self.storage.write(&id.retirement_file(), &[])
    }

    /// Records when retired packs were deleted.
    pub fn note_gone(&self, ids: &[PackId]) -> Result<()> {
        self.for_each_pack(ids, |id| self.storage.write(&gone_file(id), &[]))
    }

    /// Removes the retirements of packs that no listing shows any more.
    pub fn forget_retirements(&self, ids: &[PackId]) -> Result<()> {
        self.for_each_pack(ids, |id| self.storage.remove(&id.retirement_file()))
    }

    /// Removes what [`note_gone`](Self::note_gone) wrote.
    pub fn forget_gone(&self, ids: &[PackId]) -> Result<()> {
        self.for_each_pack(ids, |id| self.storage.remove(&gone_file(id)))
    }
}
