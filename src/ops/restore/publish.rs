//! The step at which an entry takes its real name, and whatever had that name goes.

use std::io;

use super::context::Context;
use super::destination::{Destination, Occupant};
use super::spelling::name_is_taken;
use crate::error::{Doing, Error, Result};
use crate::fs::folder::Cursor;
use crate::fs::target;

/// Gives what was made under the temporary name its real one, or else removes it.
pub(super) fn publish(
    context: &Context,
    cursor: &mut Cursor,
    destination: &Destination,
    name: &[u8],
) -> Result<()> {
    // A rename replaces anything but a folder. If some of the folder stays, the rename fails.
    if destination.occupant == Occupant::Folder {
        context.remove(cursor, &destination.folder, [name], &destination.standing);
    }
    let folder = cursor
        .open(&destination.folder)
        .doing(|| "cannot open its folder")?;
    let temporary = &destination.temporary;
    let published = match destination.occupant {
        Occupant::None => target::publish_if_free(folder, temporary, name),
        Occupant::Folder | Occupant::Other => target::publish_over(folder, temporary, name),
    };
    let Err(cause) = published else { return Ok(()) };
    destination.discard(folder);
    match cause.kind() {
        io::ErrorKind::AlreadyExists => Err(name_is_taken()),
        _ => Err(Error::io("cannot put it in place", cause)),
    }
}
