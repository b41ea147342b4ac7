//! The header that zlib and gzip give a block with certain tokens, which a recipe need not hold.
//!
//! Many codes are equally short, so every tie is broken here the way that they break it.

use super::bits::BitWriter;
use super::header::{DYNAMIC, FEW_ZEROS, MANY_ZEROS, ORDER, REPEAT, Sequel};
use super::huffman::{self, LONGEST_CODE};
use super::token::{
    DISTANCE_SYMBOLS, END_OF_BLOCK, FIRST_LENGTH, LITERAL_SYMBOLS, Token, distance_group,
    length_group,
};

/// A header has three bits for each length of its own code.
const LONGEST_OWN_CODE: usize = 7;

/// The header's bits, filled up with zeros. There is none if a code would be too long.
pub(super) fn implied_header(tokens: &[Token], sequel: Sequel) -> Option<Vec<u8>> {
    let (literals, distances) = count_symbols(tokens);
    let literals = code_lengths(&literals, LONGEST_CODE)?;
    let distances = code_lengths(&distances, LONGEST_CODE)?;

    let mut items = Vec::new();
    abbreviate(&literals, &mut items);
    abbreviate(&distances, &mut items);
    let mut counts = [0; ORDER.len()];
    for item in &items {
        counts[item.symbol] += 1;
    }
    let mut own_lengths = code_lengths(&counts, LONGEST_OWN_CODE)?;
    own_lengths.resize(ORDER.len(), 0);
    let last_given = ORDER.iter().rposition(|&symbol| own_lengths[symbol] > 0)?;
    let given = &ORDER[..=last_given.max(3)];

    let mut header = BitWriter::default();
    header.put(sequel as u32, 1);
    header.put(DYNAMIC, 2);
    header.put(literals.len() as u32 - 257, 5);
    header.put(distances.len() as u32 - 1, 5);
    header.put(given.len() as u32 - 4, 4);
    for &symbol in given {
        header.put(own_lengths[symbol], 3);
    }
    let codes: Vec<_> = huffman::codes(&own_lengths).collect();
    for item in items {
        let code = codes[item.symbol];
        header.put(code.bits, code.length.into());
        header.put(item.extra as u32, item.extra_bits);
    }
    Some(header.finish())
}

fn count_symbols(tokens: &[Token]) -> ([u32; LITERAL_SYMBOLS], [u32; DISTANCE_SYMBOLS]) {
    let mut literals = [0; LITERAL_SYMBOLS];
    let mut distances = [0; DISTANCE_SYMBOLS];
    literals[END_OF_BLOCK] = 1;
    for token in tokens {
        if let Some(byte) = token.as_literal() {
            literals[usize::from(byte)] += 1;
        } else {
            literals[FIRST_LENGTH + length_group(token.length())] += 1;
            distances[distance_group(token.distance())] += 1;
        }
    }
    (literals, distances)
}

/// A tree of symbols in the making.
#[derive(Clone, Copy)]
struct Tree {
    /// The sum of its symbols' counts, then its height. The least are joined first.
    rank: (u32, u32),
    /// A symbol, or above those, a number in the order of joining.
    node: usize,
}

/// The lengths of a Huffman code, up to the last symbol that has one.
fn code_lengths(counts: &[u32], longest: usize) -> Option<Vec<u8>> {
    let leaf = |node, count| Tree {
        rank: (count, 0),
        node,
    };
    let used = counts.iter().enumerate().filter(|(_, count)| **count > 0);
    let mut heap: Vec<_> = used.map(|(symbol, &count)| leaf(symbol, count)).collect();
    // A complete code needs two symbols.
    while heap.len() < 2 {
        let only = heap.first().map(|tree| tree.node);
        let added = only.filter(|&only| only < 2).map_or(0, |only| only + 1);
        heap.push(leaf(added, 1));
    }
    let symbols = heap.iter().map(|tree| tree.node).max()? + 1;

    for place in (0..heap.len() / 2).rev() {
        sink(&mut heap, place);
    }
    let mut parents = vec![None; symbols];
    while heap.len() > 1 {
        let first = heap.swap_remove(0);
        sink(&mut heap, 0);
        let second = heap[0];
        let node = parents.len();
        parents[first.node] = Some(node);
        parents[second.node] = Some(node);
        parents.push(None);
        let rank = (
            first.rank.0 + second.rank.0,
            first.rank.1.max(second.rank.1) + 1,
        );
        heap[0] = Tree { rank, node };
        sink(&mut heap, 0);
    }
    if heap[0].rank.1 as usize > longest {
        return None;
    }

    let mut depths = vec![0; parents.len()];
    for (node, parent) in parents.iter().enumerate().rev() {
        depths[node] = parent.map_or(0, |parent| depths[parent] + 1);
    }
    depths.truncate(symbols);
    Some(depths)
}

/// Moves the tree at `place` down the heap until no child is less.
fn sink(heap: &mut [Tree], mut place: usize) {
    while 2 * place + 1 < heap.len() {
        let mut child = 2 * place + 1;
        if child + 1 < heap.len() && heap[child + 1].rank <= heap[child].rank {
            child += 1;
        }
        if heap[place].rank <= heap[child].rank {
            return;
        }
        heap.swap(place, child);
        place = child;
    }
}

/// A symbol of the header's own alphabet.
struct Item {
    symbol: usize,
    extra: usize,
    extra_bits: u32,
}

/// Appends the items that spell `lengths`.
fn abbreviate(lengths: &[u8], items: &mut Vec<Item>) {
    let mut put = |symbol, extra, extra_bits| {
        items.push(Item {
            symbol,
            extra,
            extra_bits,
        });
    };
    for run in lengths.chunk_by(|one, next| one == next) {
        let length = usize::from(run[0]);
        let mut left = run.len();
        if length > 0 {
            put(length, 0, 0);
            left -= 1;
        }
        while left >= 3 {
            let taken = left.min(if length > 0 { 6 } else { 138 });
            match (length, taken) {
                (0, ..=10) => put(FEW_ZEROS, taken - 3, 3),
                (0, _) => put(MANY_ZEROS, taken - 11, 7),
                _ => put(REPEAT, taken - 3, 2),
            }
            left -= taken;
        }
        for _ in 0..left {
            put(length, 0, 0);
        }
    }
}
