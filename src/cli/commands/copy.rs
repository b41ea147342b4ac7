//! `backup copy`

use std::ffi::OsString;
use std::path::PathBuf;

use crate::settings::values;

/// How to open the other repository. A profile can hold these too.
#[derive(clap::Args)]
pub struct Destination {
    /// Read the destination's password from a file [env: BACKUP_TO_PASSWORD_FILE, or BACKUP_TO_PASSWORD]
    /// [default: the source's password]
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    to_password_file: Option<PathBuf>,
    /// Take it from a shell command's output [env: BACKUP_TO_PASSWORD_COMMAND]
    #[arg(long, value_name = "COMMAND", conflicts_with = "to_password_file")]
    to_password_command: Option<OsString>,
    /// Allow a destination that is not encrypted, although a password is set
    #[arg(long, conflicts_with_all = ["to_password_file", "to_password_command"])]
    to_plain: bool,
}
