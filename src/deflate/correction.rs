//! How a recipe names a token that the finder did not predict.
//!
//! Nearly every encoder takes the nearest place that gives a match its length, so the distance can
//! mostly be left out.

use super::finder::Finder;
use super::token::{LONGEST_MATCH, SHORTEST_MATCH, Token, WINDOW};
use crate::error::Result;
use crate::format::wire::{Fields, Put};

const LITERAL: usize = 0;

/// The ways to give a distance.
const NEAREST: usize = 0;
const BY_RANK: usize = 1;
const IN_FULL: usize = 2;
const WAYS: usize = 3;

/// After so many candidates, the writer gives the distance in full.
const PATIENCE: usize = 1024;

/// Appends the correction that gives `token` where the finder stands.
pub(super) fn write(token: Token, finder: &mut Finder, corrections: &mut Vec<u8>) {
    if token.as_literal().is_some() {
        corrections.put_number(LITERAL as u64);
        return;
    }
    let mut rank = 0;
    let found = finder.find_distance(token.length(), PATIENCE, |distance| {
        rank += usize::from(distance < token.distance());
        distance >= token.distance()
    });
    let (way, detail) = match rank {
        _ if found != Some(token.distance()) => (IN_FULL, Some(token.distance() - 1)),
        0 => (NEAREST, None),
        _ => (BY_RANK, Some(rank)),
    };
    corrections.put_number((1 + (token.length() - SHORTEST_MATCH) * WAYS + way) as u64);
    if let Some(detail) = detail {
        corrections.put_number(detail as u64);
    }
}

/// Takes the correction for where the finder stands. Some text must be left.
pub(super) fn read(corrections: &mut Fields, finder: &mut Finder) -> Result<Token> {
    let kind = corrections.at_most((LONGEST_MATCH - SHORTEST_MATCH + 1) * WAYS)?;
    if kind == LITERAL {
        return Ok(Token::literal(finder.rest()[0]));
    }
    let length = SHORTEST_MATCH + (kind - 1) / WAYS;
    corrections.require(length <= finder.rest().len())?;
    let way = (kind - 1) % WAYS;
    let detail = match way {
        NEAREST => 0,
        _ => corrections.at_most(WINDOW - 1)?,
    };
    let distance = match way {
        IN_FULL => Some(detail + 1),
        _ => {
            let mut ranks = 0..;
            finder.find_distance(length, WINDOW, |_| ranks.next() == Some(detail))
        }
    };
    let distance = distance.ok_or_else(|| corrections.malformed())?;
    Ok(Token::matching(length, distance))
}
