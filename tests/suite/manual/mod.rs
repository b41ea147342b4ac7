//! The README and the manual are true: their commands run as they stand, and their links lead
//! somewhere.

mod guides;
mod links;
mod page;
mod readme;

use std::path::Path;
use std::process::Command;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A shell as a new user has it, with `backup` installed. Programs in `first` hide those of the
/// system.
fn shell(home: &Path, first: &[&Path], script: &str) -> Command {
    let installed = Path::new(env!("CARGO_BIN_EXE_backup")).parent().unwrap();
    let usual = [installed, Path::new("/usr/bin"), Path::new("/bin")];
    let path = std::env::join_paths(first.iter().chain(&usual)).unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-exc", script]).current_dir(home).env_clear();
    shell.env("HOME", home).env("PATH", path).env("TZ", "UTC");
    shell
}

/// Gives what a shell prints, and fails if any of its commands does.
fn printed_by(shell: &mut Command) -> String {
    let output = shell.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}
