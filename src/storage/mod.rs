//! Where a repository's files are kept. Storage knows names and bytes, and nothing of what they
//! mean.
//!
//! `interface` has the trait, and `location` opens a `local`, `sftp` or `cloud` storage within the
//! wrappers `retry` and `throttle`. It may use `error`, `remedy`, `sys` and `text`.

mod address;
#[cfg(feature = "cloud")]
mod cloud;
mod interface;
mod landmark;
mod local;
mod location;
mod memory;
mod options;
mod pace;
mod retry;
mod rights;
mod sftp;
mod throttle;

pub(crate) use self::interface::kernel_id;
pub use self::interface::{Distance, Hold, Listed, Reach, Storage};
use self::interface::{Syncing, UNKNOWN_LAG};
pub use self::local::LocalStorage;
pub use self::location::Location;
pub use self::memory::MemoryStorage;
pub use self::options::StorageOptions;
#[doc(hidden)]
pub use self::rights::as_owner_of;
#[cfg(any(test, fuzzing))]
pub(crate) use self::sftp::fuzzing as sftp_fuzzing;
