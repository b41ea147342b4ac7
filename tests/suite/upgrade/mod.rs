//! `backup upgrade`, and living beside the program's first release before and after it.

mod command;
mod first_release;
mod held;
mod library;
mod machines;

/// What an upgrade leaves under `running/`, to keep the first release from deleting packs.
pub const FENCE: &str = "running/00000000000000000000000000000000-fence-none-86400";
const EXTENSIONS: [&str; 3] = ["delta-chains", "approximate-copies", "deflate-recipes"];
