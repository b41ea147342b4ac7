//! The text of one raw chunk, from which its recipe is made.

use crate::chunker::Cutter;
use crate::deflate::{Checkpoint, Inflater, Stop, Stretch};
use crate::format::recipe::{MAX_PLAIN, Origin};
use crate::zip::Members;

#[derive(Default)]
pub(super) struct Text {
    /// Its parts, joined.
    pub plain: Vec<u8>,
    pub part_lengths: Vec<usize>,
    pub stretches: Vec<Stretch>,
    /// Where `plain` starts in all the text that is compared with one previous version.
    pub position: i64,
    pub origin: Option<Origin>,
}

impl Text {
    /// Inflates the members of a zip's group. Those that are odd in any way stay as they are.
    pub fn of_group(group: &[u8], inflater: &mut Inflater, cutter: &mut Cutter) -> Option<Self> {
        let mut text = Self::default();
        let mut room = MAX_PLAIN;
        for member in Members::of(group).filter(|member| member.header.is_deflated) {
            let start = text.plain.len();
            inflater.reset();
            let progress = inflater.inflate(&group[member.data.clone()], &mut text.plain, room);
            room = room.checked_sub(text.plain.len() - start + 1)?;
            match progress {
                Ok(progress) if matches!(progress.stop, Stop::Ended) => {
                    text.stretches.push(Stretch {
                        raw: member.data.start..member.data.start + progress.used,
                        from: Checkpoint::default(),
                        text: start..text.plain.len(),
                    });
                }
                _ => text.plain.truncate(start),
            }
        }
        cutter.reset();
        let mut rest = &text.plain[..];
        while let Some(length) = cutter.cut(rest, true) {
            text.part_lengths.push(length);
            rest = &rest[length..];
        }
        Some(text)
    }

    /// How many of the raw chunk's bytes it stands for.
    pub fn deflated_length(&self) -> usize {
        self.stretches.iter().map(|stretch| stretch.raw.len()).sum()
    }

    /// Each part, with its offset in `plain`.
    pub fn parts(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.part_lengths.iter().scan(0, |end, length| {
            let start = std::mem::replace(end, *end + length);
            Some((start, &self.plain[start..*end]))
        })
    }
}
