//! Damaged pages and failing writes.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tercet_access::conformance::{Machine, Rig, seeded};
use tercet_access::{AccessMethod, Demand, Part, Rows};
use tercet_bufmgr::{BufferManager, Change, Config, Counter, Error, PAGE_SIZE, PageId, Store};
use tercet_device::IoMode;
use tercet_device::sim::SimFileSystem;

use super::*;

const KEYS: u64 = TOP_ENTRY * 2 - 500;

fn value_of(number: u64) -> Vec<u8> {
    let len = match number % 5000 {
        0 => 70_000,
        rest if rest % 10 == 0 => 60,
        _ => 8,
    };
    vec![number as u8; len]
}

/// Calls everything. Any call may fail, but all must end and none may panic.
fn exercise(rig: &Rig<PlushTable>, rng: &mut Rng, key: fn(u64) -> Vec<u8>) -> Vec<Error> {
    let (index, step) = (&rig.index, &rig.manager.step().unwrap());
    let mut outcomes = vec![index.inspect(&mut |_| {}).map(drop)];
    let keys: Vec<_> = (0..100).map(|_| key(rng.u64(..KEYS))).collect();
    outcomes.push(index.prefetch(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), false));
    for key in &keys {
        outcomes.push(index.get(key, Part::ALL, &mut Vec::new()).map(drop));
        outcomes.push(index.patch(step, key, 3, b"x").map(drop));
    }
    for key in &keys[..5] {
        let scan = Scan { lower: Bound::Excluded(key), ..EVERYTHING };
        outcomes.push(index.scan(&scan, &mut Rows::default()).map(drop));
    }
    outcomes
        .push((0..2500).try_for_each(|number| index.put(step, &key(number * 10), b"a new value")));
    let mut calls = std::iter::repeat_with(|| index.deallocate(step)).take(1000);
    outcomes.push(
        calls.find(|more| !matches!(more, Ok(true))).expect("deallocating does not end").map(drop),
    );
    outcomes.into_iter().filter_map(Result::err).collect()
}

#[test]
fn damaged_pages_give_errors_and_never_a_panic_or_a_hang() {
    let rng = &mut seeded();
    let setup = Setup { dram: 8 << 20, ..ROOMY };
    for (subject, key) in [(hashed::<ONE_SHARD>(), mixed_key as fn(_) -> _), (ranged(), short_key)]
    {
        let intact = Rig::new(subject, setup, rng.u64(..));
        (0..KEYS).for_each(|number| {
            intact.write(|step| intact.index.put(step, &key(number), &value_of(number)))
        });
        let mut pages = Vec::new();
        intact.index.inspect(&mut |id| pages.push(id)).unwrap();
        assert!(exercise(&intact.reopen(), rng, key).is_empty());

        let mut noticed = 0;
        for &id in &pages {
            let rig = intact.crash();
            rig.write(|step| step.write(id).map(|mut page| damage(&mut page, rng, &pages)));
            rig.checkpoint();
            let manager = Machine::crash(&rig).manager;
            if PlushTable::open(manager, rig.index.root()).is_ok() {
                let errors = exercise(&rig.crash(), rng, key);
                assert!(
                    errors.iter().all(|error| matches!(error, Error::Damaged { .. })),
                    "{errors:?}"
                );
                noticed += usize::from(!errors.is_empty());
            }
        }
        assert!(noticed > pages.len() / 4, "only {noticed} of {} were noticed", pages.len());
    }
}

/// Overwrites some words, mostly near the start, where headers and links are.
fn damage(page: &mut tercet_bufmgr::WriteGuard<'_>, rng: &mut Rng, pages: &[PageId]) {
    for _ in 0..1 << rng.u32(..7) {
        let reach = [64, 1200, 5200, PAGE_SIZE][rng.usize(..4)];
        let offset = rng.usize(..reach) & !3;
        let old: u32 = page.get(offset);
        let another_page = pages[rng.usize(..pages.len())].get();
        page.set(
            offset,
            &[0, u32::MAX, rng.u32(..), old ^ 1 << rng.u32(..32), another_page][rng.usize(..5)],
        );
    }
}

#[test]
fn another_kind_of_page_is_not_opened_as_a_root() {
    let rig = Rig::new(ranged(), ROOMY, 0);
    let page = rig.write(|step| step.allocate().map(|page| page.id()));
    let error = PlushTable::open(Arc::clone(&rig.manager), page).err().unwrap();
    assert!(error.to_string().contains("not the root of a Plush table"), "{error}");
}

#[test]
fn a_write_that_finds_no_page_leaves_all_other_keys_readable() {
    const LIVE: u64 = 15_000;
    // The next writes hand over, migrate, and collect what that uncovers.
    const LOADED: u64 = 2 * TOP_ENTRY - 5;
    let value = |number: u64| vec![number as u8; 20 + number as usize % 7];
    let put = |table: &PlushTable, number| {
        table.put(&table.manager.step()?, &short_key(number % LIVE), &value(number))
    };
    let take_page = |table: &PlushTable| table.manager.step()?.allocate().map(drop);
    // There is room on it, or the migration would be put off.
    let on_a_failing_disk = || {
        let fs = SimFileSystem::new(0);
        let store = Store::create(Arc::new(fs.clone()), Path::new("/db"), IoMode::Auto, None);
        let config =
            Config { dram: 4 << 20, techniques: ROOMY.techniques, pmem_latency: Duration::ZERO };
        let manager = BufferManager::start(store.unwrap(), &config).unwrap();
        assert!(manager.can_reserve(Change::Grow, 1000));
        fs.fail_at(0);
        let step = manager.step().unwrap();
        let table =
            PlushTable::create(Arc::clone(&manager), &step, Partitioning::Range, 1).unwrap();
        (0..LOADED).for_each(|number| put(&table, number).unwrap());
        table
    };
    let table = on_a_failing_disk();
    let room = std::iter::repeat_with(|| take_page(&table)).take_while(Result::is_ok).count();

    let mut failed_writes = BTreeSet::new();
    for pages_left in 0..40 {
        let table = on_a_failing_disk();
        (pages_left..room).for_each(|_| take_page(&table).unwrap());
        let Some(failed) = (LOADED..LOADED + 1000).find(|&number| put(&table, number).is_err())
        else {
            break;
        };
        failed_writes.insert(failed);
        let mut found = Vec::new();
        for number in (failed - LIVE + 1..failed).step_by(3) {
            table.get(&short_key(number % LIVE), Part::ALL, &mut found).unwrap();
            assert!(found == value(number), "write {number} is lost since write {failed} failed");
        }
    }
    let handover_and_migration = BTreeSet::from([2 * TOP_ENTRY, 2 * TOP_ENTRY + 1]);
    assert!(
        failed_writes.is_superset(&handover_and_migration),
        "only the writes {failed_writes:?} failed"
    );
}

/// Otherwise writes that need no room would pile up a cascade, which one of them would have to finish.
#[test]
fn a_migration_that_a_full_disk_puts_off_is_made_by_the_next_write_that_is_let_in() {
    let fs = SimFileSystem::new(0);
    let store = Store::create(Arc::new(fs.clone()), Path::new("/db"), IoMode::Auto, None);
    let config =
        Config { dram: 8 << 20, techniques: ROOMY.techniques, pmem_latency: Duration::ZERO };
    let manager = BufferManager::start(store.unwrap(), &config).unwrap();
    let step = manager.step().unwrap();
    let table = PlushTable::create(Arc::clone(&manager), &step, Partitioning::Range, 1).unwrap();
    let put = |number| table.put(&step, &short_key(number), &[]).unwrap();
    let migrations = || manager.counters().get(Counter::Migrations);
    let mut demand = Demand::default();
    demand.put(&short_key(0), &[]);
    let usual = table.most_pages(&demand, 1);

    fs.set_capacity(Some(0));
    (0..TOP_ENTRY + 2).for_each(put);
    let with_debt = table.most_pages(&demand, 1);
    assert!(migrations() == 0 && with_debt > usual + 16);

    fs.set_capacity(None);
    let _claim = manager.reserve(Change::Grow, with_debt).unwrap();
    fs.set_capacity(Some(0));
    put(TOP_ENTRY + 2);
    assert_eq!((migrations(), table.most_pages(&demand, 1)), (1, usual));
}
