//! `backup tag`

use backup::{Result, Revision, Snapshot};

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::values;
use crate::terminal::{fields, format};

/// Add tags to snapshots, or remove them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup tag latest --add before-upgrade
  backup tag 3fa9 --add good --remove untested")]
pub struct Args {
    /// Add a tag, or several with commas
    #[arg(long, value_name = "TAG", value_delimiter = ',', value_parser = values::label, required_unless_present = "remove")]
    add: Vec<String>,
    /// Remove a tag
    #[arg(long, value_name = "TAG", value_delimiter = ',', value_parser = values::label)]
    remove: Vec<String>,
    #[command(flatten)]
    chosen: Chosen,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut revision = Revision::default();
    revision.add_tags = args.add;
    revision.remove_tags = args.remove;
    args.chosen.revise(&revision, context, |snapshot| {
        match snapshot.tags.is_empty() {
            true => "has no tags".to_owned(),
            false => format!("is tagged {}", format::label(&snapshot.tags.join(", "))),
        }
    })
}

/// The snapshots whose records are to change.
#[derive(clap::Args)]
pub struct Chosen {
    /// The start of an id, latest, latest~N or @TIME
    #[arg(value_name = "SNAP", required = true)]
    snapshots: Vec<String>,
    #[command(flatten)]
    narrow: Narrow,
}

impl Chosen {
    /// Revises each, and reports it with the words that `describe` gives.
    pub fn revise(
        &self,
        revision: &Revision,
        context: &Context,
        describe: fn(&Snapshot) -> String,
    ) -> Result<Exit> {
        let repository = context.open()?;
        let ids: Vec<_> = self
            .narrow
            .many(&repository, &self.snapshots, &context.out)?
            .iter()
            .map(|snapshot| snapshot.id)
            .collect();
        for new in repository.revise_all(&ids, revision)? {
            context.out.report(
                "snapshot",
                fields::snapshot(&new),
                format!("Snapshot {} {}", new.id.short(), describe(&new)),
            );
        }
        Ok(Exit::Done)
    }
}
