use std::collections::HashMap;

use rusqlite::Result;

use super::filter::{Filter, Room};
use super::tables::{Home, Index, PackRow, Serves};
use crate::crypto::{ChunkId, Keys, PackId};
use crate::format::features::Features;
use crate::format::item::{Form, Item};
use crate::format::pack::{Kind, PackBuilder};
use crate::sys::uncached::AlignedBytes;

fn with_small_tiers(home: Home) -> Index {
    let mut index = Index::open(home, Serves::Writers).unwrap();
    index
        .tiers
        .iter_mut()
        .zip([100, 400, 1600])
        .for_each(|(tier, capacity)| tier.capacity = capacity);
    index
}

fn features_of(id: ChunkId) -> Features {
    Features::from_bytes(*id.0.last_chunk().unwrap())
}

fn add(index: &mut Index, random: &mut fastrand::Rng, ids: &[ChunkId]) -> PackRow {
    let mut pack = PackBuilder::new(Kind::Data, AlignedBytes::with_capacity(0));
    let item = |&id| Item {
        id,
        stored: 1,
        form: Form::Whole(Some(features_of(id))),
    };
    pack.push(b"block", ids.iter().map(item).collect());
    let (_, trailer) = pack.finish(&Keys::plain()).unwrap();
    index
        .add(PackId(std::array::from_fn(|_| random.u8(..))), 1, trailer)
        .unwrap()
}

fn packs_with(index: &Index, packs: &HashMap<i64, PackRow>, id: ChunkId) -> Result<Vec<i64>> {
    let mut found = Vec::new();
    let pack = |number| packs.get(&number).map(|pack| (pack.id, number));
    index.find(id.prefix(), pack, |number, slot| {
        found.extend((slot.item.id == id).then_some(number))
    })?;
    found.sort_unstable();
    Ok(found)
}

fn new_ids(random: &mut fastrand::Rng, count: usize) -> Vec<ChunkId> {
    (0..count)
        .map(|_| ChunkId(std::array::from_fn(|_| random.u8(..))))
        .collect()
}

#[test]
fn every_copy_is_found_whichever_tier_it_has_moved_to() {
    let (mut random, file) = (
        fastrand::Rng::with_seed(11),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let (mut packs, mut model) = (HashMap::new(), Vec::<(ChunkId, Vec<i64>)>::new());
    for round in 0..30 {
        let mut index = with_small_tiers(Home::File(file.path()));
        let is_bulk = random.bool();
        if is_bulk {
            index.begin_bulk().unwrap();
        }
        for _ in 0..random.usize(1..6) {
            let (again, count) = (
                model.len().saturating_sub(random.usize(..300)),
                random.usize(1..120),
            );
            let known = model.len();
            model.extend(
                new_ids(&mut random, count)
                    .into_iter()
                    .map(|id| (id, Vec::new())),
            );
            let chosen: Vec<_> = (again..known)
                .step_by(40)
                .chain(known..model.len())
                .collect();
            let ids: Vec<_> = chosen.iter().map(|&at| model[at].0).collect();
            let row = add(&mut index, &mut random, &ids);
            chosen.iter().for_each(|&at| model[at].1.push(row.number));
            packs.insert(row.number, row);
        }
        if is_bulk {
            index.end_bulk().unwrap();
        }
        if round == 20 {
            packs
                .extract_if(|number, _| number % 2 == 0)
                .for_each(|(_, row)| index.forget(&row).unwrap());
            model
                .iter_mut()
                .for_each(|(_, numbers)| numbers.retain(|number| number % 2 != 0));
            index.sweep().unwrap();
        }
        for (id, numbers) in model.iter().skip(round % 3).step_by(3) {
            assert_eq!(&packs_with(&index, &packs, *id).unwrap(), numbers);
            let similar = index
                .resembling(features_of(*id), |number| packs.contains_key(&number))
                .unwrap();
            assert_eq!(
                similar,
                Vec::from_iter(numbers.first().map(|_| id.prefix()))
            );
        }
        index.commit().unwrap();
    }
    let index = with_small_tiers(Home::File(file.path()));
    let last = "SELECT count > 0 AND filtered > 0 FROM tiers WHERE number = 3";
    assert!(
        index
            .db
            .query_row(last, [], |row| row.get::<_, bool>(0))
            .unwrap()
    );
}

#[test]
fn a_filter_passes_its_keys_and_few_others() {
    let (mut random, index) = (fastrand::Rng::with_seed(12), with_small_tiers(Home::Memory));
    // Features have only 48 bits.
    for (shift, runs_held) in [(0, 0), (0, 1), (16, 9)] {
        let mut keys: Vec<_> = (0..40_000).map(|_| random.u64(..) << shift).collect();
        keys.sort_unstable();
        let filter = Filter::new(0, keys.len() as i64, &Room::for_runs(runs_held));
        filter
            .build(&index.db, keys.iter().copied().map(Ok))
            .unwrap();
        assert!(
            keys.iter()
                .all(|&key| filter.may_hold(&index.db, key).unwrap())
        );
        let passed =
            (0..20_000).filter(|_| filter.may_hold(&index.db, random.u64(..) << shift).unwrap());
        assert!(passed.count() < 250);
    }
}

#[test]
fn a_damaged_filter_is_an_error_and_hides_no_chunk() {
    for damage in [
        "UPDATE filters SET bits = zeroblob(length(bits))",
        "UPDATE filters SET bits = substr(bits, 2)",
        "DELETE FROM filters",
        "UPDATE tiers SET filtered = 3 * filtered + 1000 WHERE filtered > 0",
    ] {
        let (mut random, file) = (
            fastrand::Rng::with_seed(13),
            tempfile::NamedTempFile::new().unwrap(),
        );
        let (mut index, ids) = (
            with_small_tiers(Home::File(file.path())),
            new_ids(&mut random, 300),
        );
        let row = add(&mut index, &mut random, &ids);
        index
            .db
            .execute_batch(damage)
            .and_then(|()| index.commit())
            .unwrap();
        drop(index);
        let (index, packs) = (
            with_small_tiers(Home::File(file.path())),
            HashMap::from([(row.number, row)]),
        );
        assert!(
            ids.iter()
                .all(|&id| packs_with(&index, &packs, id).is_err()),
            "{damage}"
        );
    }
}

#[test]
fn a_wrong_count_neither_hides_a_tier_nor_sizes_its_filters() {
    for count in [0, i64::MIN, i64::MAX] {
        let (mut random, file) = (
            fastrand::Rng::with_seed(14),
            tempfile::NamedTempFile::new().unwrap(),
        );
        let (mut index, ids) = (
            with_small_tiers(Home::File(file.path())),
            new_ids(&mut random, 4000),
        );
        let first = add(&mut index, &mut random, &ids[..2000]);
        index
            .db
            .execute("UPDATE tiers SET count = ? WHERE number = 3", [count])
            .unwrap();
        index.commit().unwrap();
        drop(index);
        let (mut index, packs) = (
            with_small_tiers(Home::File(file.path())),
            HashMap::from([(first.number, first)]),
        );
        assert_eq!(packs_with(&index, &packs, ids[0]).unwrap(), [first.number]);
        add(&mut index, &mut random, &ids[2000..]);
        let parts: i64 = index
            .db
            .query_row("SELECT count(*) FROM filters", [], |row| row.get(0))
            .unwrap();
        assert_eq!(parts, 5 + 10);
    }
}
