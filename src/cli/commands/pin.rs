//! `backup pin`

use backup::{Result, Revision};

use super::tag::Chosen;
use crate::context::Context;
use crate::exit::Exit;

/// Keep snapshots safe from every prune
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup pin @2026-03-01")]
pub struct Args {
    #[command(flatten)]
    chosen: Chosen,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut revision = Revision::default();
    revision.pinned = Some(true);
    args.chosen
        .revise(&revision, context, |_| "is pinned".to_owned())
}
