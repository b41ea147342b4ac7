//! `backup unpin`

use backup::{Result, Revision};

use super::tag::Chosen;
use crate::context::Context;
use crate::exit::Exit;

/// Let prune remove pinned snapshots again
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup unpin @2026-03-01")]
pub struct Args {
    #[command(flatten)]
    chosen: Chosen,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut revision = Revision::default();
    revision.pinned = Some(false);
    args.chosen
        .revise(&revision, context, |_| "is not pinned".to_owned())
}
