//! The JSON fields that several commands share. Scripts depend on them:
//! `docs/reference/scripting.md` lists them all.

use backup::text::{escape, escape_path};
use backup::{Downloads, Entry, EntryKind, Repository, Result, Savings, Snapshot};
use serde_json::{Value, json};

use super::format;

/// Where a repository is, and its lasting settings.
pub fn repository(repository: &Repository) -> Result<Value> {
    let settings = repository.settings()?;
    Ok(json!({
        "repo": repository.location(), "id": repository.id(), "encrypted": repository.is_encrypted(),
        "chunker": settings.chunker.to_string(), "compression": settings.compression, "parity": settings.parity,
    }))
}

/// Those of a `snapshot` line.
pub fn snapshot(snapshot: &Snapshot) -> Value {
    let totals = snapshot.totals;
    json!({
        "id": snapshot.id, "time": snapshot.time, "host": snapshot.host, "name": snapshot.name,
        "paths": snapshot.paths.iter().map(|path| escape_path(path)).collect::<Vec<_>>(),
        "root": escape_path(&snapshot.root), "tags": snapshot.tags, "pinned": snapshot.pinned,
        "files": totals.files, "folders": totals.folders, "bytes": totals.bytes,
        "added_bytes": totals.added_bytes, "missing": totals.missing,
    })
}

/// Those of an `entry` line.
pub fn entry(entry: &Entry, path: &[u8]) -> Value {
    let mut fields = json!({
        "path": escape(path), "name": escape(&entry.name), "kind": format::kind(&entry.kind).1, "size": entry.size(),
        "mode": entry.mode, "mtime": entry.modified.timestamp(),
        "uid": entry.uid, "gid": entry.gid, "user": entry.user, "group": entry.group,
    });
    if let EntryKind::Symlink(target) = &entry.kind {
        fields["target"] = escape(target).into();
    }
    fields
}

/// Adds the fields that say where the space went.
pub fn add_savings(fields: &mut Value, savings: &Savings) {
    fields["bytes"] = savings.bytes.into();
    fields["overhead_bytes"] = savings.overhead.into();
    for (how, bytes) in format::savings(savings) {
        fields[format!("saved_by_{how}")] = bytes.into();
    }
}

pub fn add_downloads(fields: &mut Value, downloads: &Downloads) {
    fields["base_requests"] = downloads.requests.into();
    fields["base_bytes"] = downloads.bytes.into();
    fields["base_saved_bytes"] = downloads.saved_bytes.into();
    fields["forgone_bytes"] = downloads.forgone_bytes.into();
}

/// The fields of both objects.
pub fn joined(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}
