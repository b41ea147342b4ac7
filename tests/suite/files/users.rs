//! Runs a test as an ordinary user, where root would hide a fault, or with mounts that nothing else
//! sees.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::support::skip::{Remedy, programs_or_skip, repeat_skips, skip};

/// The user and group that root hands a test to.
pub const ORDINARY: u32 = 65534;
const HAS_OWN_MOUNTS: &str = "BACKUP_TEST_HAS_OWN_MOUNTS";

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A command for a program that may lie in a folder that is closed to the user who is to run it.
pub fn by_descriptor(program: &File) -> Command {
    Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()))
}

/// Runs the current test in another process. The harness names each thread after its test.
fn run_again(command: &mut Command) {
    let output = command
        .args(["--exact", std::thread::current().name().unwrap()])
        .output()
        .unwrap();
    repeat_skips(&output.stderr);
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && text.contains(" 1 passed"),
        "{text}"
    );
}

pub fn as_ordinary_user(test: impl FnOnce()) {
    if is_root() {
        let suite = File::open(std::env::current_exe().unwrap()).unwrap();
        run_again(
            by_descriptor(&suite)
                .uid(ORDINARY)
                .gid(ORDINARY)
                .current_dir("/")
                .env_remove("TMPDIR"),
        );
    } else {
        test();
    }
}

/// As root, if the suite is run so, and as an ordinary user.
pub fn as_each_user(test: impl Fn()) {
    if is_root() {
        test();
    }
    as_ordinary_user(test);
}

/// For a test that measures the whole process.
pub fn in_own_process(test: impl FnOnce()) {
    const IS_ALONE: &str = "BACKUP_TEST_IS_ALONE";
    if std::env::var_os(IS_ALONE).is_some() {
        test();
    } else {
        run_again(Command::new(std::env::current_exe().unwrap()).env(IS_ALONE, "1"));
    }
}

pub fn with_own_mounts(test: impl FnOnce()) {
    let unshare = |program: &Path| {
        let mut command = Command::new("unshare");
        command.arg("--mount").arg(program).env(HAS_OWN_MOUNTS, "1");
        command
    };
    if std::env::var_os(HAS_OWN_MOUNTS).is_some() {
        return test();
    }
    if !programs_or_skip(&["unshare", "mount", "umount"]) {
        return;
    }
    if unshare(Path::new("true"))
        .output()
        .is_ok_and(|output| output.status.success())
    {
        run_again(&mut unshare(&std::env::current_exe().unwrap()));
    } else {
        skip("the right to mount", Remedy::AllowMounts);
    }
}

/// Something mounted until this is dropped. Only for use within [`with_own_mounts`].
pub struct Mount(std::path::PathBuf);

impl Mount {
    pub fn new(arguments: &[&str], point: &Path) -> Self {
        assert!(std::env::var_os(HAS_OWN_MOUNTS).is_some());
        std::fs::create_dir_all(point).unwrap();
        assert!(
            Command::new("mount")
                .args(arguments)
                .arg(point)
                .status()
                .unwrap()
                .success()
        );
        Self(point.to_owned())
    }

    pub fn memory(point: &Path) -> Self {
        Self::new(&["-t", "tmpfs", "-o", "size=1m", "test"], point)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.0).status();
    }
}
