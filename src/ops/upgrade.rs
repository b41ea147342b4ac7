//! Letting a repository of the first release use the format's extensions.

use crate::error::Result;
use crate::format::extension::Extension;
use crate::repository::Repository;

/// A file in the cache, which says that this machine's user has been told of the upgrade.
const SUGGESTED: &str = "upgrade-suggested";

/// What an upgrade changed, or would change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpgradeReport {
    /// The extensions that it allows, by their names in the config. There are none if the
    /// repository was up to date.
    pub extensions: Vec<String>,
}

impl UpgradeReport {
    fn of(extensions: Vec<Extension>) -> Self {
        let names = extensions.into_iter().map(Extension::name);
        Self {
            extensions: names.map(str::to_owned).collect(),
        }
    }
}

impl Repository {
    /// Says what [`upgrade`](Self::upgrade) would do, and changes nothing.
    pub fn plan_upgrade(&self) -> Result<UpgradeReport> {
        self.repo.plan_upgrade().map(UpgradeReport::of)
    }

    /// Lets later snapshots use every extension of the format. From then on the first release
    /// refuses the repository, and that cannot be undone.
    ///
    /// No data is rewritten. Other processes may run meanwhile, and it may be repeated.
    pub fn upgrade(&self) -> Result<UpgradeReport> {
        self.repo.upgrade().map(UpgradeReport::of)
    }

    /// Whether to tell the user of the upgrade. That is so only once for each cache, and never
    /// without one.
    #[doc(hidden)]
    pub fn claim_upgrade_suggestion(&self) -> bool {
        let Some(cache) = &self.repo.cache else {
            return false;
        };
        self.repo.is_compatible()
            && cache.read(SUGGESTED).is_none()
            && cache.write(SUGGESTED, &[]).is_some()
    }
}
