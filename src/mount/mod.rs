//! A read-only file system that shows every snapshot, through FUSE.
//!
//! `filesystem` answers the kernel, from a `view` that puts the `timeline` of snapshots above their
//! `content`. It may use `ops` and every layer below that.

mod content;
mod filesystem;
mod nodes;
mod options;
mod timeline;
mod view;

use std::io;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use fuser::{MountOption, Session, SessionACL, SessionUnmounter};

use self::filesystem::Filesystem;
pub use self::options::MountOptions;
use self::view::View;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::repository::Repository;
use crate::text::escape_path;

/// How often a wait asks whether to stop.
const POLL: Duration = Duration::from_millis(50);

/// A mounted repository. Dropping it unmounts it, even if it is in use.
pub struct Mount {
    repository: Repository,
    unmounter: SessionUnmounter,
    session: Option<JoinHandle<io::Result<()>>>,
}

impl Mount {
    /// Serves until another program unmounts it. If the observer asks to stop, it is unmounted, and
    /// this fails with [`ErrorKind::Interrupted`].
    pub fn wait(mut self) -> Result<()> {
        loop {
            if let Some(session) = self.session.take_if(|session| session.is_finished()) {
                let ended = session
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                return ended.doing(|| "the mount has failed");
            }
            if self.repository.repo.observer.cancelled() {
                return self.unmount().and(Err(Error::interrupted()));
            }
            std::thread::sleep(POLL);
        }
    }

    /// Frees the folder at once. Files that are open can be read for as long as this process lives.
    pub fn unmount(mut self) -> Result<()> {
        self.unmounter.unmount().doing(|| "cannot unmount")
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // Those who want to know call `unmount`.
        let _ = self.unmounter.unmount();
    }
}

impl Repository {
    /// Shows the snapshots, and those that are taken later, in an empty folder. What cannot be read
    /// gives `EIO` there, and a warning to the observer.
    pub fn mount(&self, folder: &Path, options: &MountOptions) -> Result<Mount> {
        let cannot = format!("cannot mount at {}", escape_path(folder));
        self.check_mount_point(folder)
            .map_err(|error| error.context(&cannot))?;
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            MountOption::FSName("backup".into()),
            MountOption::RO,
            MountOption::NoSuid,
            MountOption::NoDev,
        ];
        // Whoever can open the repository can read all of it, so only others are held to the stored
        // modes.
        if options.allow_other {
            config.acl = SessionACL::All;
            config.mount_options.push(MountOption::DefaultPermissions);
        }
        // A slow read must not hold up a listing.
        config.n_threads = Some(self.repo.readers().clamp(2, 16));
        let filesystem = Filesystem::new(View::new(self, options)?, options);
        let mut session = Session::new(filesystem, folder, &config).map_err(|cause| {
            Error::io(&cannot, cause).with_hint(
                "mounting needs /dev/fuse and, unless you are root, fusermount3 from the fuse3 \
                 package",
            )
        })?;
        let unmounter = session.unmount_callable();
        let session = std::thread::Builder::new()
            .name("mount".into())
            .spawn(|| session.run())
            .doing(|| cannot)?;
        Ok(Mount {
            repository: self.clone(),
            unmounter,
            session: Some(session),
        })
    }

    /// A mount that hid the repository, or lay inside it, would wait for its own answers.
    fn check_mount_point(&self, folder: &Path) -> Result<()> {
        let refuse = |why| {
            Err(Error::new(ErrorKind::Refused, why).with_hint("name an empty folder elsewhere"))
        };
        let mut entries = folder.read_dir().map_err(|cause| {
            let hint = match cause.kind() {
                io::ErrorKind::NotConnected => {
                    "an earlier mount was killed; `fusermount3 -u` clears it"
                }
                _ => "name an empty folder that exists",
            };
            Error::io("cannot list it", cause).with_hint(hint)
        })?;
        let real = folder.canonicalize().doing(|| "cannot locate it")?;
        let cache = self.repo.cache.iter().flat_map(|cache| cache.own_folders());
        let mut own = self.repo.storage.local_path().into_iter().chain(cache);
        if own.any(|own| own.canonicalize().is_ok_and(|own| real.starts_with(own))) {
            return refuse("it is inside the repository or its cache");
        }
        if entries.next().is_some() {
            refuse("it is not empty")
        } else {
            Ok(())
        }
    }
}
