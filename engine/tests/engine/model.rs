//! Every call on a table, on every index, against an in-memory map.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use fastrand::Rng;
use tempfile::TempDir;
use tercet::{Counter, Database, Durability, Error, Index, Iter, PmemMode, Table};

use crate::rig::{self, MIB, Model};

const KEYS: u64 = 9000;

pub fn bounds(index: Index, rng: &mut Rng, keys: u64) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    let first = rng.u64(..keys);
    let last = (first + rng.u64(..60)).saturating_sub(5);
    let mut bound = |number| match rng.u8(..2) {
        0 => Included(rig::key(index, number)),
        _ => Excluded(rig::key(index, number)),
    };
    (
        if first < 20 { Unbounded } else { bound(first) },
        if last + 20 > keys { Unbounded } else { bound(last) },
    )
}

/// Takes rows from both ends at random, until they meet.
pub fn assert_range(
    mut rows: Iter<'_>,
    model: &Model,
    range: &(Bound<Vec<u8>>, Bound<Vec<u8>>),
    rng: &mut Rng,
) {
    let from =
        model.range((range.0.clone(), Unbounded)).take_while(|(key, _)| range.contains(*key));
    let mut expected =
        from.map(|(key, value)| (key.clone(), value.clone())).collect::<Vec<_>>().into_iter();
    let from_front = [0, 5, 10, 10][rng.usize(..4)];
    loop {
        let (row, wanted) = match rng.u8(..10) < from_front {
            true => (rows.next(), expected.next()),
            false => (rows.next_back(), expected.next_back()),
        };
        assert!(row.transpose().unwrap() == wanted, "{range:?}");
        if wanted.is_none() {
            return assert!(rows.next().is_none());
        }
    }
}

fn act(table: &Table, model: &mut Model, rng: &mut Rng) {
    let index = table.index();
    let (key, value) = (rig::key(index, rng.u64(..KEYS)), rig::value(rng));
    let current = model.get(&key).cloned();
    match rng.u32(..100) {
        0..35 => {
            table.put(&key, &value).unwrap();
            model.insert(key, value);
        }
        35..40 => {
            let rows: Vec<_> = (0..rng.usize(..20))
                .map(|_| (rig::key(index, rng.u64(..KEYS)), rig::value(rng)))
                .collect();
            table.put_many(rows.iter().map(|(key, value)| (key, value))).unwrap();
            model.extend(rows);
        }
        40..47 => {
            table.delete(&key).unwrap();
            model.remove(&key);
        }
        47..60 => {
            let (offset, bytes) = (rng.usize(..1000), &value[..value.len().min(100)]);
            match (table.patch(&key, offset, bytes), model.get_mut(&key)) {
                (Ok(false), None) => {}
                (Ok(true), Some(stored)) => stored[offset..][..bytes.len()].copy_from_slice(bytes),
                (Err(Error::PatchPastEnd { .. }), Some(stored)) => {
                    assert!(offset + bytes.len() > stored.len())
                }
                (outcome, _) => panic!("{outcome:?}"),
            }
        }
        60..64 => {
            assert_eq!(table.put_if_absent(&key, &value).unwrap(), current.is_none());
            model.entry(key).or_insert(value);
        }
        64..70 => {
            let expected =
                if rng.bool() { current.clone() } else { rng.bool().then(|| b"other".to_vec()) };
            let new = rng.bool().then_some(value);
            let outcome =
                table.compare_and_swap(&key, expected.as_deref(), new.as_deref()).unwrap();
            let outcome = outcome.map_err(|mismatch| mismatch.current);
            assert!(outcome == if expected == current { Ok(()) } else { Err(current) });
            match (outcome, new) {
                (Ok(()), Some(new)) => drop(model.insert(key, new)),
                (Ok(()), None) => drop(model.remove(&key)),
                (Err(_), _) => {}
            }
        }
        70..73 => {
            let keys: Vec<_> =
                (0..rng.usize(..90)).map(|_| rig::key(index, rng.u64(..KEYS))).collect();
            assert!(
                table
                    .get_many(&keys)
                    .unwrap()
                    .iter()
                    .map(Option::as_ref)
                    .eq(keys.iter().map(|key| model.get(key)))
            );
        }
        73..78 if index.is_ordered() => {
            let range = bounds(index, rng, KEYS);
            assert_range(table.range(range.clone()), model, &range, rng);
            if rng.u8(..8) == 0 {
                table.delete_range(range.clone()).unwrap();
                model.retain(|key, _| !range.contains(key));
            }
        }
        78..85 => {
            let (start, end) = (rng.usize(..2000), rng.usize(..2000));
            let part = current.map(|value| value.into_iter().take(end).skip(start).collect());
            assert!(table.get_part(&key, start..end).unwrap() == part);
        }
        _ => assert!(table.get(&key).unwrap() == current),
    }
}

#[test]
fn a_table_is_a_map_through_all_tiers_and_any_change_of_them() {
    rig::for_each_index(|index, rng| {
        let (dir, mut model) = (TempDir::new().unwrap(), Model::new());
        let larger = rig::tiny(Some(PmemMode::Emulated)).dram(5 * MIB).pmem_size(6 * MIB);
        let [none, volatile, emulated] = rig::TIERS.map(rig::tiny);
        for (round, options) in
            [emulated.clone(), larger, volatile, none, emulated].iter().enumerate()
        {
            let db = options.open(&dir).unwrap();
            let table = db.table("table", index).unwrap();
            assert!(rig::rows(table.iter()) == model, "{index}, round {round}");
            (0..5000).for_each(|_| act(&table, &mut model, rng));

            let stats = db.stats().unwrap();
            assert!(round == 0 || stats.counters.get(Counter::SsdPagesRead) > 0);
            assert_eq!(stats.counters.get(Counter::PmemHits) > 0, stats.pmem_mode.is_some());
            assert_eq!(
                table.inspect().unwrap().page_bytes + (16 << 10),
                stats.page_bytes,
                "only the catalog has another page"
            );
        }
    });
}

#[test]
fn empty_and_longest_keys_and_values_and_prefixes_at_the_top_work() {
    let (db, dir) = rig::database();
    let longest = vec![0xff; db.limit(tercet::Limit::Key)];
    let keys =
        [&b""[..], b"\0", b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff", &longest];
    let model: Model = keys.iter().map(|key| (key.to_vec(), key.repeat(key.len()))).collect();
    let indexes = || Index::ALL.iter().filter(|index| index.key_lens().contains(&0));
    for &index in indexes() {
        db.table(index.name(), index).unwrap().put_many(&model).unwrap();
    }
    drop(db);

    let db = Database::open(&dir).unwrap();
    assert!(
        db.tables()
            .unwrap()
            .iter()
            .map(|table| rig::rows(table.iter()) == model)
            .eq(indexes().map(|_| true))
    );
    let (table, too_long) = (db.open_table("btree").unwrap(), [&longest[..], b"\0"].concat());
    for prefix in keys.into_iter().chain([&too_long[..]]) {
        let expected = model.keys().filter(|key| key.starts_with(prefix));
        assert!(rig::rows(table.prefix(prefix)).keys().eq(expected), "{prefix:?}");
    }
    assert_eq!(table.range(..&too_long).count(), keys.len());
}

#[test]
fn a_value_larger_than_dram_and_the_log_survives_a_power_cut() {
    let value: Vec<u8> = (0..9 * MIB).map(|byte| (byte % 251) as u8).collect();
    for (&index, pmem) in Index::ALL.iter().zip(rig::TIERS.into_iter().rev().cycle()) {
        let fs = tercet_device::sim::SimFileSystem::new(1);
        let options = rig::tiny(pmem).durability(Durability::Sync);
        let db = options.clone().simulated(&fs, false).open("/db").unwrap();
        db.table("table", index).unwrap().put("12345678", &value).unwrap();
        let db = options.simulated(&fs.crash(), false).open("/db").unwrap();
        assert!(db.open_table("table").unwrap().get("12345678").unwrap().unwrap() == value);
    }
}
