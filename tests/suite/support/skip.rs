//! The one way to skip a test, or part of one. The library's unit tests use this file too.
//!
//! A test may count on a POSIX shell, and on GNU's core utilities and `find`. For anything else it
//! asks here first.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

/// `.ci/run` sets this variable, which makes a skip a failure.
const NO_SKIPS: &str = "BACKUP_TEST_NO_SKIPS";
/// How each notice starts.
const NOTICE: &str = "skipped in ";
/// The tests run programs with no more than these on `PATH`.
const SYSTEM_FOLDERS: [&str; 4] = ["/usr/bin", "/bin", "/usr/sbin", "/sbin"];

/// How to get what a test lacks.
#[derive(Clone, Copy)]
pub enum Remedy<'a> {
    /// The names of Debian packages.
    Install(&'a str),
    InstallServers,
    BuildFirstRelease,
    BeRoot,
    AllowMounts,
    AllowTracing,
    OtherFileSystem,
    DefaultFeatures,
    OtherProcessor,
    SharedFolder,
}

impl Remedy<'_> {
    fn advice(self) -> String {
        match self {
            Self::Install(packages) => {
                return format!("on Debian, run `apt-get install {packages}`");
            }
            Self::InstallServers => "run `.ci/install-servers` as root",
            Self::BuildFirstRelease => "run `.ci/build-first-release` in a clone with its history",
            Self::BeRoot => "run the tests as root",
            Self::AllowMounts => {
                "run the tests as root, and if in a container then in a privileged one"
            }
            Self::AllowTracing => "run the tests where ptrace is allowed",
            Self::OtherFileSystem => "set TMPDIR to a folder on a local file system such as ext4",
            Self::DefaultFeatures => "build with the default features",
            Self::OtherProcessor => "run the tests on a processor that has it",
            Self::SharedFolder => {
                "they are not part of the repository, so put a copy there if you have one"
            }
        }
        .to_owned()
    }

    fn is_beyond_ci(self) -> bool {
        matches!(
            self,
            Self::OtherProcessor | Self::SharedFolder | Self::BuildFirstRelease
        )
    }
}

/// Says that the current test leaves something out, for lack of `need`. The caller then leaves it
/// out.
#[track_caller]
pub fn skip(need: &str, remedy: Remedy<'_>) {
    // The harness names each thread after its test.
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let notice = format!("{NOTICE}{test}: it needs {need}; {}", remedy.advice());
    let may_skip = std::env::var_os(NO_SKIPS).is_none() || remedy.is_beyond_ci();
    assert!(may_skip, "{NO_SKIPS} is set, so nothing may be {notice}");
    say(&notice);
}

/// Passes on the notices in the standard error of a test that ran in another process.
pub fn repeat_skips(stderr: &[u8]) {
    String::from_utf8_lossy(stderr)
        .lines()
        .filter(|line| line.starts_with(NOTICE))
        .for_each(say);
}

/// Writes past the harness, which hides what a passing test prints. A test that asks in a loop is
/// named once.
fn say(notice: &str) {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if SAID.lock().unwrap().insert(notice.to_owned()) {
        std::io::stderr()
            .write_all(format!("{notice}\n").as_bytes())
            .unwrap();
    }
}

/// Whether this is root, which `purpose` needs.
#[track_caller]
pub fn root_or_skip(purpose: &str) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip(&format!("root for {purpose}"), Remedy::BeRoot);
    }
    is_root
}

/// Whether all these programs are installed.
#[track_caller]
pub fn programs_or_skip(programs: &[&str]) -> bool {
    let is_installed = |program: &&str| {
        SYSTEM_FOLDERS
            .iter()
            .any(|folder| Path::new(folder).join(program).is_file())
    };
    let missing: Vec<_> = programs
        .iter()
        .copied()
        .filter(|program| !is_installed(program))
        .collect();
    if !missing.is_empty() {
        let mut packages: Vec<_> = missing.iter().copied().map(debian_package).collect();
        packages.dedup();
        skip(&missing.join(" and "), Remedy::Install(&packages.join(" ")));
    }
    missing.is_empty()
}

/// Whether `strace` is installed and may trace.
#[track_caller]
pub fn strace_or_skip() -> bool {
    if !programs_or_skip(&["strace"]) {
        return false;
    }
    let trial = Command::new("strace")
        .args(["-o", "/dev/null", "true"])
        .output();
    let works = trial.is_ok_and(|output| output.status.success());
    if !works {
        skip("the right to trace a process", Remedy::AllowTracing);
    }
    works
}

fn debian_package(program: &str) -> &str {
    match program {
        "borg" => "borgbackup",
        "fusermount3" => "fuse3",
        "losetup" | "umount" => "mount",
        "mkfs.exfat" => "exfatprogs",
        "mkfs.ext4" => "e2fsprogs",
        "mount.exfat-fuse" => "exfat-fuse",
        "prlimit" | "unshare" => "util-linux",
        "script" => "bsdutils",
        "setcap" => "libcap2-bin",
        "setfacl" => "acl",
        "setfattr" => "attr",
        "systemd-analyze" => "systemd",
        same_name => same_name,
    }
}
