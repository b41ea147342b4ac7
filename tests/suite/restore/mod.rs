//! Restoring over what is there already, in part, from damage, and after an interruption.

mod bare;
mod confinement;
mod disks;
mod existing;
mod folding;
mod implied;
mod left_alone;
mod mishaps;
mod salvage;
mod selection;
mod system_calls;

use std::process::Command;

use backup::{RestoreOptions, RestoreTarget};

/// Makes the target as the snapshot has it.
fn mirror(options: &mut RestoreOptions) {
    (options.overwrite, options.delete) = (true, true);
}

/// Makes the sources as the snapshot has them.
fn in_place(options: &mut RestoreOptions) {
    mirror(options);
    options.target = RestoreTarget::InPlace;
}

/// Runs a shell script with arguments, and says whether it succeeded.
fn script(text: &str, arguments: &[&std::path::Path]) -> bool {
    let mut shell = Command::new("sh");
    shell
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .args(["-ec", text, "sh"])
        .args(arguments);
    shell.output().unwrap().status.success()
}

/// Unmounts a folder when dropped.
struct Unmount(std::path::PathBuf);

impl Drop for Unmount {
    fn drop(&mut self) {
        script(r#"umount -l "$1""#, &[&self.0]);
    }
}
