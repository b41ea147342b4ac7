//! `backup mount`

use std::path::PathBuf;

use backup::Result;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::values;

/// Show the snapshots as read-only folders, until Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mkdir ~/old && backup mount ~/old      # then look in ~/old/latest, ~/old/series and ~/old/ids
  backup mount /mnt/backups --host server --allow-other")]
pub struct Args {
    /// An empty folder
    #[arg(value_name = "DIR", value_parser = values::path())]
    folder: PathBuf,
    /// Let other users in, as far as the stored owners, modes and ACLs allow
    #[arg(long)]
    allow_other: bool,
    #[command(flatten)]
    narrow: Narrow,
}

#[cfg(not(feature = "mount"))]
pub fn run(_: Args, _: &Context) -> Result<Exit> {
    Err(backup::Error::new(
        backup::ErrorKind::Unsupported,
        "this build of backup cannot mount",
    )
    .with_hint("build it with the `mount` feature"))
}

#[cfg(feature = "mount")]
pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let repository = context.open()?;
    let mut options = backup::MountOptions::new(jiff::tz::TimeZone::system());
    options.filter = args.narrow.filter();
    options.allow_other = args.allow_other;
    stop_on_hang_up(context)?;
    let mount = repository.mount(&args.folder, &options)?;
    let path = backup::text::escape_path(&args.folder);
    context.out.report(
        "mounted",
        serde_json::json!({"path": path}),
        format!("Mounted at {path}; Ctrl-C unmounts it"),
    );
    match mount.wait() {
        // That is how a mount ends, so it is not reported as a failure.
        Err(error) if error.kind() == backup::ErrorKind::Interrupted => Ok(Exit::Interrupted),
        ended => ended.map(|()| Exit::Done),
    }
}

/// Closing the terminal must not leave a dead mount behind. A signal that is ignored, as under
/// `nohup`, stays so.
#[cfg(feature = "mount")]
fn stop_on_hang_up(context: &Context) -> Result<()> {
    use signal_hook::consts::{SIGHUP, SIGQUIT};

    for signal in [SIGHUP, SIGQUIT] {
        if !backup::sys::signals::is_ignored(signal) {
            signal_hook::flag::register(signal, context.out.cancel_flag().clone())
                .map_err(|cause| backup::Error::io("cannot watch for signals", cause))?;
        }
    }
    Ok(())
}
