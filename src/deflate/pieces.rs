//! Follows an encoder that compresses its text in pieces, as pigz does to use several cores.
//!
//! Each piece gets the end of the one before as a dictionary. A greedy finder then has all of those
//! places for candidates, where it would otherwise have left some out.

use super::outline::Outline;
use super::step::{Step, Text};
use super::token::WINDOW;

/// The steps of `outline`, with a new text wherever a block ends at a multiple of `size`.
pub(super) fn in_pieces<'a>(outline: &Outline<'a>, size: u64) -> Vec<Step<'a>> {
    let mut steps = Vec::with_capacity(outline.steps.len());
    let (mut tokens, mut offsets) = (outline.tokens.iter(), outline.offsets.iter());
    // The place in `steps` of the current text, how much of it is done, and of its stream.
    let (mut current, mut done, mut offset) = (0, 0, 0);
    for step in &outline.steps {
        steps.push(step.clone());
        let length = match step {
            Step::Text(text) => {
                (current, done) = (steps.len() - 1, 0);
                offset = offsets.next().copied().unwrap_or_default();
                let dictionary = text.context.saturating_sub((offset % size) as usize);
                steps[current] = Step::Text(Text {
                    dictionary,
                    ..*text
                });
                0
            }
            Step::Stored(length) => *length,
            Step::Tokens(run) | Step::Block(run, _) => tokens
                .by_ref()
                .take(run.count)
                .map(|token| token.length())
                .sum(),
            _ => 0,
        };
        done += length;
        offset += length as u64;
        if length > 0
            && offset.is_multiple_of(size)
            && let Step::Text(text) = &mut steps[current]
        {
            let next = split_off(text, done);
            (current, done) = (steps.len(), 0);
            steps.push(Step::Text(next));
        }
    }
    steps
}

/// Ends `text` after `length` bytes, and gives the rest with what comes before as its dictionary.
fn split_off(text: &mut Text, length: usize) -> Text {
    let rest = Text {
        start: text.start,
        context: text.context + length,
        dictionary: text.context + length,
        length: text.length - length,
    };
    text.length = length;
    rest.with_context_up_to(WINDOW)
}
