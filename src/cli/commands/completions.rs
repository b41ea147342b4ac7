//! `backup completions`

use backup::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::context::Context;
use crate::exit::Exit;

/// Print a script that completes commands and flags in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup completions bash > ~/.local/share/bash-completion/completions/backup
  backup completions fish > ~/.config/fish/completions/backup.fish")]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    // The generator panics when a write fails, as it would on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(
        args.shell,
        &mut crate::Cli::command(),
        "backup",
        &mut script,
    );
    context
        .out
        .line(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Exit::Done)
}
