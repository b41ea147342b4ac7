//! Ways to make unusual files, to step in at a chosen moment of a run, and to see what a run did.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use backup::text::escape;
use backup::{Event, Observer, Repository, RestoreOptions, RestoreReport, RestoreTarget, Snapshot};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use crate::support::{World, tree};

pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn make_node(path: impl AsRef<Path>, kind: FileType, device: u64) {
    rustix::fs::mknodat(CWD, path.as_ref(), kind, Mode::from_raw_mode(0o640), device).unwrap();
}

/// Sets the times of access and of modification, of a symlink itself too.
pub fn set_times(path: impl AsRef<Path>, seconds: i64, nanoseconds: i64) {
    let time = Timespec {
        tv_sec: seconds,
        tv_nsec: nanoseconds,
    };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    rustix::fs::utimensat(CWD, path.as_ref(), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

pub fn set_xattr(path: impl AsRef<Path>, name: &[u8], value: &[u8]) {
    rustix::fs::lsetxattr(path.as_ref(), name, value, XattrFlags::empty()).unwrap();
}

/// Runs a tool, such as `setfacl -m u:7:r`, on a path.
pub fn tool(words: &str, path: impl AsRef<Path>) {
    let mut words = words.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .args(words)
        .arg(path.as_ref());
    assert!(command.status().unwrap().success(), "{command:?}");
}

/// Every path below a folder, in order.
pub fn paths_in(top: impl AsRef<Path>) -> Vec<String> {
    tree::read(top.as_ref())
        .keys()
        .skip(1)
        .map(|path| escape(path.as_os_str().as_bytes()))
        .collect()
}

pub fn patterns(words: &str) -> Vec<Vec<u8>> {
    words.split_whitespace().map(Into::into).collect()
}

/// Waits until the files are old enough for the next snapshot to trust their times.
pub fn let_times_settle() {
    std::thread::sleep(std::time::Duration::from_millis(1100));
}

struct Hook<F>(Mutex<F>);

impl<F: FnMut(Option<Event>) -> bool + Send> Observer for Hook<F> {
    fn event(&self, event: Event<'_>) {
        self.0.lock().unwrap()(Some(event));
    }

    fn cancelled(&self) -> bool {
        self.0.lock().unwrap()(None)
    }
}

/// What a restore did, and what it said of each path, sorted.
#[derive(Debug, PartialEq, Eq)]
pub struct Restored {
    pub report: RestoreReport,
    /// The action, or "failed", and the path below the scratch folder.
    pub items: Vec<(&'static str, String)>,
    pub warnings: Vec<String>,
}

impl Restored {
    pub fn paths(&self, action: &str) -> Vec<&str> {
        self.items
            .iter()
            .filter(|item| item.0 == action)
            .map(|item| &item.1[..])
            .collect()
    }
}

impl World {
    /// A path in the scratch folder, beside the source.
    pub fn beside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(path)
    }

    /// The repository on two threads, with a hook that hears each event, and is asked with none
    /// whether to stop.
    pub fn hooked(&self, hook: impl FnMut(Option<Event>) -> bool + Send + 'static) -> Repository {
        let mut options = self.options.clone();
        options.observer = Arc::new(Hook(Mutex::new(hook)));
        if options.threads == 0 {
            options.threads = 2;
        }
        Repository::open(self.storage.clone(), &options).unwrap()
    }

    /// Every path of a snapshot, in order.
    pub fn paths_of(&self, snapshot: &Snapshot) -> Vec<String> {
        let browser = self.repository.browse().unwrap();
        let mut walk = browser.walk(&browser.lookup(snapshot, b"").unwrap(), b"");
        std::iter::from_fn(|| {
            walk.next()
                .map(|entry| entry.map(|_| escape(walk.path())).unwrap())
        })
        .collect()
    }

    pub fn content_of(&self, snapshot: &Snapshot, path: &str) -> Vec<u8> {
        let (browser, mut content) = (self.repository.browse().unwrap(), Vec::new());
        let entry = browser.lookup(snapshot, path.as_bytes()).unwrap();
        std::io::copy(&mut browser.open(&entry).unwrap(), &mut content).unwrap();
        content
    }

    /// Restores into `out`, unless `adjust` says otherwise.
    pub fn try_restore(
        &self,
        snapshot: &Snapshot,
        adjust: impl FnOnce(&mut RestoreOptions),
    ) -> backup::Result<Restored> {
        let mut options = RestoreOptions::new(RestoreTarget::Folder(self.beside("out")));
        adjust(&mut options);
        let heard = Arc::new(Mutex::new((Vec::new(), Vec::new())));
        let (noted, start) = (heard.clone(), self.beside("").as_os_str().len());
        let repository = self.hooked(move |event| {
            let (items, warnings) = &mut *noted.lock().unwrap();
            match event {
                Some(Event::Item { path, action, .. }) => {
                    items.push((action, escape(&path[start..])))
                }
                Some(Event::Skipped { path, .. }) => items.push(("failed", escape(&path[start..]))),
                Some(Event::Warning(warning)) => warnings.push(warning.to_string()),
                _ => {}
            }
            false
        });
        let report = repository.restore(snapshot, &options)?;
        let (mut items, warnings) = std::mem::take(&mut *heard.lock().unwrap());
        items.sort();
        Ok(Restored {
            report,
            items,
            warnings,
        })
    }

    /// Like [`try_restore`](Self::try_restore), after a dry run that must change nothing and say
    /// the same.
    #[track_caller]
    pub fn rehearse_and_restore(
        &self,
        snapshot: &Snapshot,
        adjust: impl Fn(&mut RestoreOptions),
    ) -> Restored {
        let state = || {
            let mut state = tree::read(self.scratch.path());
            state.retain(|path, _| !path.starts_with("cache"));
            state
        };
        let before = state();
        let rehearsed = self.try_restore(snapshot, |options| {
            adjust(options);
            options.dry_run = true;
        });
        tree::assert_same(&state(), &before);
        let restored = self.try_restore(snapshot, adjust).unwrap();
        assert_eq!(rehearsed.unwrap(), restored, "the dry run is on the left");
        restored
    }

    /// Asserts that the source comes back exactly into `out`, and that a second run finds nothing
    /// to do.
    #[track_caller]
    pub fn assert_round_trip(&self) -> Snapshot {
        let (expected, snapshot) = (tree::read(&self.source), self.snapshot().snapshot);
        assert!(snapshot.is_complete(), "{:?}", snapshot.missing);
        let first = self.rehearse_and_restore(&snapshot, |_| {});
        assert_eq!((first.paths("failed"), &first.warnings), (vec![], &vec![]));
        tree::assert_same(&tree::read(&self.beside("out/data")), &expected);
        let again = self.try_restore(&snapshot, |_| {}).unwrap();
        assert_eq!(
            again.paths("unchanged").len() as u64,
            snapshot.totals.files,
            "{again:?}"
        );
        tree::assert_same(&tree::read(&self.beside("out/data")), &expected);
        snapshot
    }
}

/// Opens up a tree when dropped, so that an ordinary user can remove it.
pub struct Reopen(pub PathBuf);

impl Drop for Reopen {
    fn drop(&mut self) {
        let _ = Command::new("chmod")
            .args(["-R", "u+rwX"])
            .arg(&self.0)
            .status();
    }
}
