//! Which older version a new delta is made against, so that it is small and its chain stays short.
//!
//! It is made against the previous version, at level 0, unless five such deltas stand in a row.
//! Then it skips those: it is made against the chunk below them, their *anchor*, at level 1. Five
//! deltas of level 1 are skipped in the same way, at level 2. So 215 versions fit into a chain of
//! 15, and each edit is stored at most three times. After that the chain starts again, with a delta
//! against the whole chunk at its root if that pays.

use crate::chunks::place::Route;
use crate::format::chain::{Chain, MAX_BASES, TOP_LEVEL};

/// How many deltas of one level may stand in a row.
const RUN: u8 = 5;
/// The most that may lie behind a base, so that a delta against any four is within the limits.
const HEAVIEST_BASE: Chain = Chain {
    depth: Chain::LONGEST.depth - 1,
    behind: Chain::LONGEST.behind / MAX_BASES as u8 - 1,
};
/// A delta this many times as large as all after it is an anchor too, or a skip would store that
/// large edit again. The extra bytes keep chance from making anchors of tiny deltas.
const LARGE_TIMES: u64 = 2;
const LARGE_EXTRA: u64 = 512;
/// Further up, such an anchor would leave too little of the chain for what follows it.
const DEEPEST_LARGE: u8 = 2 * RUN;

/// A chunk that a new delta may take for a base, and the level that the delta then has.
#[derive(Clone, Copy)]
pub(super) struct Footing<'a> {
    pub route: &'a Route,
    pub level: u8,
}

/// A chunk in a chain, with the bytes of the deltas that lie between it and the new one.
#[derive(Clone, Copy)]
struct Step<'a> {
    route: &'a Route,
    skipped: u64,
}

/// The bases for the next version of this chunk, as a delta of at least this level.
pub(super) fn footings(previous: &Route, level: u8) -> Vec<Footing<'_>> {
    let mut found = Vec::new();
    let top = Step {
        route: previous,
        skipped: 0,
    };
    descend(top, level, &mut found);
    found
}

/// The whole chunks behind this one. Without chains, those are the bases for its next version.
pub(super) fn whole_footings(previous: &Route) -> Vec<Footing<'_>> {
    if previous.place.is_whole() {
        return vec![Footing {
            route: previous,
            level: 0,
        }];
    }
    let bases = previous.bases.iter();
    bases.flat_map(|base| whole_footings(base)).collect()
}

fn descend<'a>(step: Step<'a>, level: u8, found: &mut Vec<Footing<'a>>) {
    let route = step.route;
    let anchors = step.anchors(level);
    let depth_of = |step: &Step| step.route.place.chain().depth;
    let run = depth_of(&step) - anchors.iter().map(depth_of).max().unwrap_or(0);
    if run < RUN && route.place.chain().is_within(HEAVIEST_BASE) {
        return found.push(Footing { route, level });
    }
    // An anchor that can bear no more is skipped too. Its successor needs a higher level, or it
    // would stand in the same place and bear no more either.
    let (below, next_level) = match run {
        0 => (step.below(), level.max(route.place.level()) + 1),
        _ => (anchors, level + 1),
    };
    if next_level > TOP_LEVEL {
        let roots = whole_footings(route).into_iter();
        return found.extend(roots.map(|root| Footing {
            level: TOP_LEVEL,
            ..root
        }));
    }
    for anchor in below {
        descend(anchor, next_level, found);
    }
}

impl<'a> Step<'a> {
    fn bytes(self) -> u64 {
        self.route.place.slot.item.stored.into()
    }

    fn below(self) -> Vec<Self> {
        let skipped = self.skipped + self.bytes();
        let bases = self.route.bases.iter();
        bases.map(|route| Self { route, skipped }).collect()
    }

    /// The chunks on which the run of deltas of this level stands that ends here.
    fn anchors(self, level: u8) -> Vec<Self> {
        let place = &self.route.place;
        if place.is_whole() || place.level() > level || self.is_large() {
            return vec![self];
        }
        let below = self.below().into_iter();
        below.flat_map(|step| step.anchors(level)).collect()
    }

    fn is_large(self) -> bool {
        // Nothing has come after the newest delta, so the one before it shows what is usual.
        let usual = match self.skipped {
            0 => self.below().into_iter().map(Self::bytes).sum(),
            skipped => skipped,
        };
        self.route.place.chain().depth <= DEEPEST_LARGE
            && self.bytes() > LARGE_TIMES * usual + LARGE_EXTRA
    }
}
