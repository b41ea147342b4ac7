//! Restoring over what is there already, in part, from damage, and after an interruption.

mod confinement;
mod existing;
mod mishaps;
mod selection;

use backup::RestoreOptions;

/// Makes the target as the snapshot has it.
fn mirror(options: &mut RestoreOptions) {
    (options.overwrite, options.delete) = (true, true);
}
