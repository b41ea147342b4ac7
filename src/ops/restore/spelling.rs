//! File systems on which several names lead to one file, as where case or the form of accents is
//! ignored.
//!
//! Their rules differ, and cannot be asked for. What gives them away is a name that leads to
//! something although the folder does not list it. It then stands for one of the listed names, and
//! several clues tell which: the inode alone does not, since through FUSE or SMB each spelling may
//! get its own.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;

use crate::chunks::ChunkStore;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::name_list::Names;
use crate::sys::kind::Kind;
use crate::sys::status::{Identity, Status};
use crate::tree::{Entry, FileTime, listing};

/// Kind, size and time of modification.
type Looks = (Kind, u64, FileTime);

/// Something that two spellings of one name may have in common.
#[derive(PartialEq, Eq, Hash)]
enum Clue {
    Identity(Identity),
    Lowercase(String),
    LooksAndLetters(Looks, String),
    Looks(Looks),
}

/// The clues to a name, the weakest last, or nothing if it leads nowhere.
fn clues(folder: BorrowedFd, name: &[u8]) -> io::Result<Option<[Clue; 4]>> {
    // What the kernel remembers under one spelling is stale once the file is written under another.
    let Some(status) = Status::afresh(folder, name)? else {
        return Ok(None);
    };
    let looks = (status.kind, status.size, status.modified);
    // Windows also ignores dots and spaces at the end.
    let lowercase = String::from_utf8_lossy(name)
        .trim_end_matches(['.', ' '])
        .to_lowercase();
    let letters = plain_letters(&lowercase);
    Ok(Some([
        Clue::Identity(status.identity),
        Clue::Lowercase(lowercase),
        Clue::LooksAndLetters(looks, letters),
        Clue::Looks(looks),
    ]))
}

/// What is left of a name without its accented and other letters beyond ASCII, however their
/// accents are written.
fn plain_letters(name: &str) -> String {
    let is_accent = |next: &char| ('\u{300}'..='\u{36f}').contains(next);
    let (mut letters, mut rest) = (String::new(), name.chars().peekable());
    while let Some(letter) = rest.next() {
        if letter.is_ascii() && !rest.peek().is_some_and(is_accent) {
            letters.push(letter);
        }
    }
    letters
}

/// Some names of a folder, by their clues.
struct Spellings(HashMap<Clue, Vec<Vec<u8>>>);

impl Spellings {
    fn of<'a>(folder: BorrowedFd, names: impl Iterator<Item = &'a [u8]>) -> io::Result<Self> {
        let mut by_clue: HashMap<_, Vec<_>> = HashMap::new();
        for name in names {
            for clue in clues(folder, name)?.into_iter().flatten() {
                by_clue.entry(clue).or_default().push(name.to_vec());
            }
        }
        Ok(Self(by_clue))
    }

    fn with(&self, clue: &Clue) -> &[Vec<u8>] {
        self.0.get(clue).map_or(&[], Vec::as_slice)
    }

    /// The names that the most telling clue points to.
    fn likeliest(&self, clues: &[Clue; 4]) -> &[Vec<u8>] {
        let found = clues
            .iter()
            .map(|clue| self.with(clue))
            .filter(|names| !names.is_empty());
        found.min_by_key(|names| names.len()).unwrap_or_default()
    }

    /// The names that any clue points to. The weakest counts only if no other does.
    fn possible(&self, [strong @ .., weakest]: &[Clue; 4]) -> Vec<&[u8]> {
        let found: Vec<_> = strong
            .iter()
            .flat_map(|clue| self.with(clue))
            .map(Vec::as_slice)
            .collect();
        if found.is_empty() {
            self.with(weakest).iter().map(Vec::as_slice).collect()
        } else {
            found
        }
    }
}

/// Takes out of `extras`, which the folder lists and the snapshot does not, whatever may be one of
/// `unlisted`, which the snapshot lists and the folder does not. It fails if such a name leads to
/// something that it cannot find.
pub(super) fn without_respelt<'a>(
    folder: BorrowedFd,
    mut extras: Vec<&'a [u8]>,
    unlisted: &Names,
) -> Result<Vec<&'a [u8]>> {
    let cannot = || "nothing in it was deleted, since its files cannot be told apart";
    let mut respelt = Vec::new();
    for name in unlisted.iter().take_while(|_| !extras.is_empty()) {
        respelt.extend(clues(folder, name).doing(cannot)?);
    }
    if respelt.is_empty() {
        return Ok(extras);
    }
    let spellings = Spellings::of(folder, extras.iter().copied()).doing(cannot)?;
    let mut kept = std::collections::HashSet::new();
    for clues in &respelt {
        let possible = spellings.possible(clues);
        if possible.is_empty() {
            return Err(Error::new(ErrorKind::Refused, cannot()).with_hint(
                "its file system takes several names for one; delete what is extra yourself",
            ));
        }
        kept.extend(possible);
    }
    extras.retain(|name| !kept.contains(name));
    Ok(extras)
}

/// The error for an entry whose place another has taken.
pub(super) fn name_is_taken() -> Error {
    Error::new(
        ErrorKind::Refused,
        "its name leads to another of the snapshot's files, or to one that is brand new",
    )
    .with_hint(
        "this file system may ignore case or accents; restore it by itself into another folder",
    )
}

/// Sees to it that no two entries of a folder that was there already are restored onto one file.
#[derive(Default)]
pub(super) struct Claims {
    /// The folder's names, from before anything in it was replaced.
    listed: Option<Names>,
    spellings: Option<Spellings>,
    /// For each listed name that an entry stands for in another spelling, that entry's name.
    claimed: HashMap<Vec<u8>, Vec<u8>>,
}

impl Claims {
    /// Fails unless what `name` leads to in `folder` belongs to that entry of `stored` alone.
    pub fn claim(
        &mut self,
        folder: BorrowedFd,
        name: &[u8],
        store: &ChunkStore,
        stored: &Entry,
    ) -> Result<()> {
        let listed = match &mut self.listed {
            Some(listed) => listed,
            unlisted => match Names::list(folder) {
                // Anyone may put files into a drop box, and nobody can list it.
                Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => return Ok(()),
                listed => unlisted.insert(listed.doing(|| "cannot list its folder")?),
            },
        };
        if listed.contains(name) {
            return Ok(());
        }
        let cannot = || "cannot look at what has its name";
        let spellings = match &mut self.spellings {
            Some(spellings) => spellings,
            unknown => unknown.insert(Spellings::of(folder, listed.iter()).doing(cannot)?),
        };
        let twins = clues(folder, name)
            .doing(cannot)?
            .map_or(&[][..], |clues| spellings.likeliest(&clues));
        for twin in twins {
            let is_claimed = self
                .claimed
                .get(twin)
                .is_some_and(|claimer| claimer != name);
            if is_claimed || listing::find(store, stored.listing(), twin)?.is_some() {
                return Err(name_is_taken());
            }
        }
        self.claimed
            .extend(twins.iter().map(|twin| (twin.clone(), name.to_vec())));
        // Without a twin, it leads to something that has been made since the listing.
        if twins.is_empty() {
            Err(name_is_taken())
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_another_form_is_found_without_its_inode() {
        let looks = |size| (Kind::File, size, FileTime::default());
        let clues = |inode, name: &str, size| {
            let lowercase = name.to_lowercase();
            [
                Clue::Identity(Identity { device: 1, inode }),
                Clue::Lowercase(lowercase.clone()),
                Clue::LooksAndLetters(looks(size), plain_letters(&lowercase)),
                Clue::Looks(looks(size)),
            ]
        };
        let mut spellings = Spellings(HashMap::new());
        let listed = [
            ("E\u{301}te\u{301}.txt", 4),
            ("other.txt", 4),
            ("Photo.JPG", 5),
            ("a long name", 6),
        ];
        for (inode, (name, size)) in (0..).zip(listed) {
            for clue in clues(inode, name, size) {
                spellings.0.entry(clue).or_default().push(name.into());
            }
        }
        for (name, size, twin) in [
            ("\u{e9}t\u{e9}.txt", 4, 0),
            ("photo.jpg", 77, 2),
            ("ALONGN~1", 6, 3),
        ] {
            let (clues, twin) = (clues(9, name, size), listed[twin].0.as_bytes());
            assert_eq!(
                (spellings.possible(&clues), spellings.likeliest(&clues)),
                (vec![twin], &[twin.to_vec()][..])
            );
        }
        assert!(spellings.possible(&clues(9, "unknown", 77)).is_empty());
    }
}
