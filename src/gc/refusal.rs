//! The errors that keep every pack when it is not known, or not possible, to keep all that
//! snapshots need.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use super::hurt::Hurt;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::repo::age::has_age;
use crate::tree::SnapshotId;
use crate::tree::records::Records;

/// A message names no more snapshots than this.
const MOST_NAMED: usize = 10;

fn short_ids(ids: impl IntoIterator<Item = SnapshotId>) -> Vec<String> {
    let mut ids: Vec<_> = ids.into_iter().map(|id| id.short()).collect();
    ids.dedup();
    ids
}

fn damaged(ids: &[String]) -> Error {
    let mut named = ids[..ids.len().min(MOST_NAMED)].join(" ");
    if ids.len() > MOST_NAMED {
        named += &format!(" and {} more", ids.len() - MOST_NAMED);
    }
    Error::damaged(format!(
        "no pack is deleted while these snapshots are damaged: {named}"
    ))
}

/// Nobody knows what a snapshot needs whose record cannot be read.
pub(crate) fn refuse_unreadable(ids: impl IntoIterator<Item = SnapshotId>) -> Result<()> {
    let ids = short_ids(ids);
    if ids.is_empty() {
        return Ok(());
    }
    Err(damaged(&ids).with_remedy(Remedy::MendOrRemoveRecords { ids: ids.join(" ") }))
}

/// A pack that seems unused may hold what a lost listing led to, and a repair may yet bring that
/// listing back.
pub(crate) fn refuse_hurt(hurt: &[Hurt]) -> Result<()> {
    let ids = short_ids(hurt.iter().map(|hurt| hurt.snapshot));
    if ids.is_empty() {
        return Ok(());
    }
    Err(damaged(&ids).with_remedy(Remedy::GiveUpHurt))
}

/// Where listings lag, a new snapshot may be listed before its packs are, and must not be given up
/// as hurt.
pub(crate) fn refuse_unsettled(
    records: &Records,
    hurt: &[Hurt],
    settle: Duration,
    now: SystemTime,
) -> Result<()> {
    let hurt: HashSet<_> = hurt.iter().map(|hurt| hurt.snapshot).collect();
    let mut seeming_hurt = records
        .readable
        .iter()
        .filter(|record| hurt.contains(&record.snapshot.id));
    let Some(record) = seeming_hurt.find(|record| !has_age(record.arrived, settle, now)) else {
        return Ok(());
    };
    let id = record.snapshot.id.short();
    let message =
        format!("snapshot {id} has only just been written, and not all of its data can be found");
    Err(
        Error::new(ErrorKind::Unavailable, message).with_hint(format!(
            "this storage may list new files late; try again in {} minutes",
            settle.as_secs().div_ceil(60)
        )),
    )
}
