//! `backup check`

use backup::text::{escape, format_size};
use backup::{CheckOptions, Hurt, Repository, Result};
use serde_json::json;

use crate::context::Context;
use crate::exit::Exit;
use crate::settings::values;
use crate::terminal::{Output, format};

/// What to do about files that nothing can heal.
const WAY_OUT: &str = "Of files that stay hurt, `backup restore --salvage` gives what is left. `backup rewrite --hurt` \
                           then gives up those files alone, and keeps the snapshots.";

/// Look for damage, and exit with 4 if there is any
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup check
  backup check --read-data
  backup check --read-data=5%     # run daily, this reads everything in 20 days")]
pub struct Args {
    /// Also read and verify the data: all of it, or the share that has waited longest
    #[arg(long, value_name = "PERCENT", num_args = 0..=1, require_equals = true, default_missing_value = "100",
          value_parser = values::percent)]
    read_data: Option<f64>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let is_sound = check(
        &context.open()?,
        args.read_data.unwrap_or(0.0),
        &context.out,
    )?;
    Ok(Exit::Damaged.when(!is_sound))
}

/// Checks, reports, and says whether all is well.
pub fn check(repository: &Repository, percent: f64, out: &Output) -> Result<bool> {
    let mut options = CheckOptions::default();
    options.read_data = percent;
    let report = repository.check(&options)?;
    for damage in &report.damage {
        let fields =
            json!({"file": damage.file, "problem": damage.problem, "mendable": damage.is_mendable});
        let remark = if damage.is_mendable {
            " (can be mended)"
        } else {
            ""
        };
        out.finding(
            "damage",
            fields,
            &format!(
                "damaged  {}: {}{remark}",
                format::label(&damage.file),
                damage.problem
            ),
        );
    }
    show_hurt(&report.hurt, out);
    let read = match report.packs_read {
        0 => "no file data was read".to_owned(),
        packs => {
            format!(
                "read {} of them in full, {}",
                format::number(packs),
                format_size(report.bytes_read)
            )
        }
    };
    let hint = way_out(&report.hurt);
    let verdict = match report.is_sound() {
        true => "No damage found".to_owned(),
        false => format!(
            "Damage found: {} of the repository damaged, {} hurt\n\
             `backup repair` mends what it can, and a new snapshot stores lost data again.{}",
            format::count(report.damage.len() as u64, "file"),
            format::count(report.hurt.len() as u64, "snapshot"),
            hint.map(|hint| format!("\n{hint}")).unwrap_or_default(),
        ),
    };
    let fields = json!({
        "sound": report.is_sound(), "snapshots": report.snapshots, "packs": report.packs, "read_packs": report.packs_read,
        "read_bytes": report.bytes_read, "damaged_files": report.damage.len(), "hurt_snapshots": report.hurt.len(),
        "hint": hint,
    });
    let (snapshots, packs) = (
        format::count(report.snapshots, "snapshot"),
        format::count(report.packs, "pack"),
    );
    out.summary(
        "check",
        fields,
        format!("Checked {snapshots} and {packs}; {read}\n{verdict}"),
    );
    Ok(report.is_sound())
}

/// What to do about these snapshots, if there are any.
pub fn way_out(hurt: &[Hurt]) -> Option<&'static str> {
    if hurt.is_empty() { None } else { Some(WAY_OUT) }
}

/// Names what can no longer be restored, in the form that `restore` and `ls` take.
pub fn show_hurt(all: &[Hurt], out: &Output) {
    for hurt in all {
        let id = hurt.snapshot.short();
        let paths: Vec<_> = hurt.paths.iter().map(|path| escape(path)).collect();
        let line = |path: &String| {
            if path.is_empty() {
                format!("hurt     {id} as a whole")
            } else {
                format!("hurt     {id}:{path}")
            }
        };
        let mut lines: Vec<_> = paths.iter().map(line).collect();
        let unnamed = hurt.count.saturating_sub(paths.len() as u64);
        if unnamed > 0 || lines.is_empty() {
            lines.push(format!(
                "hurt     {id} at {}",
                format::count(unnamed, "more path")
            ));
        }
        out.finding(
            "hurt",
            json!({"snapshot": hurt.snapshot, "paths": paths, "count": hurt.count}),
            &lines.join("\n"),
        );
    }
}
