//! The names that salvaged files get.

use crate::tree::SnapshotId;

/// What follows a hurt file's name, before some digits.
const MARK: &[u8] = b".salvaged-";
const DIGITS: usize = 8;

pub(super) fn is_salvaged_name(name: &[u8]) -> bool {
    name.split_last_chunk::<DIGITS>()
        .is_some_and(|(rest, digits)| {
            rest.ends_with(MARK) && digits.iter().all(u8::is_ascii_hexdigit)
        })
}

/// The digits depend on the snapshot's random id, so that it holds no such name itself, and on the
/// entire name, so that two which are cut to the same start still differ.
pub(super) fn salvaged_name(
    snapshot: SnapshotId,
    name: &[u8],
    attempt: u32,
    max_length: usize,
) -> Vec<u8> {
    let hash = blake3::Hasher::new_keyed(&snapshot.0)
        .update(&attempt.to_le_bytes())
        .update(name)
        .finalize();
    let mut end = name
        .len()
        .min(max_length.saturating_sub(MARK.len() + DIGITS));
    // Some file systems refuse a name that ends within a character.
    while end > 0 && name.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
        end -= 1;
    }
    [&name[..end], MARK, &hash.to_hex().as_bytes()[..DIGITS]].concat()
}
