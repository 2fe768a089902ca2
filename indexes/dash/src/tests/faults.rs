//! Damaged pages and failing writes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tercet_access::conformance::{Machine, Rig, seeded};
use tercet_access::{AccessMethod, Part, Rows};
use tercet_bufmgr::{
    Access, BufferManager, Config, Error, PAGE_SIZE, PageId, References, Store, WriteGuard,
};
use tercet_device::IoMode;
use tercet_device::sim::SimFileSystem;

use super::*;
use crate::segment::Note;

const SMALL: Setup = Setup { dram: 8 << 20, ..ROOMY };

/// Calls everything. Any call may fail, but all must end and none may panic.
fn exercise(rig: &Rig<DashTable>, keys: u64) -> Vec<Error> {
    let (index, step) = (&rig.index, &rig.manager.step().unwrap());
    let mut outcomes = vec![index.inspect(&mut |_| {}).map(drop)];
    let few: Vec<_> = (0..keys).step_by(17).map(mixed_key).collect();
    outcomes.push(index.prefetch(&few.iter().map(Vec::as_slice).collect::<Vec<_>>(), false));
    for key in &few {
        outcomes.push(index.get(key, Part::ALL, &mut Vec::new()).map(drop));
        outcomes.push(index.patch(step, key, 3, b"x").map(drop));
    }
    for bulk in [false, true] {
        outcomes.push(index.scan(&Scan { bulk, ..EVERYTHING }, &mut Rows::default()).map(drop));
    }
    outcomes.extend((keys..keys * 3 / 2).map(|number| index.put(step, &mixed_key(number), b"new")));
    outcomes.extend((0..keys * 3 / 2).map(|number| index.delete(step, &mixed_key(number))));
    let mut calls = std::iter::repeat_with(|| index.deallocate(step)).take(1000);
    let end = calls.find(|more| !matches!(more, Ok(true))).expect("deallocating does not end");
    let errors: Vec<_> =
        outcomes.into_iter().chain([end.map(drop)]).filter_map(Result::err).collect();
    assert!(errors.iter().all(|error| matches!(error, Error::Damaged { .. })), "{errors:?}");
    errors
}

/// A table of `keys` keys as of a checkpoint, and its pages.
fn specimen(subject: Subject<DashTable>, keys: u64) -> (Rig<DashTable>, Vec<PageId>) {
    let rig = Rig::new(subject, SMALL, 0);
    for number in 0..keys {
        let value = vec![1; if number == 1 { 20_000 } else { 8 }];
        rig.write(|step| rig.index.put(step, &mixed_key(number), &value));
    }
    let mut pages = Vec::new();
    rig.index.inspect(&mut |id| pages.push(id)).unwrap();
    assert!(exercise(&rig.reopen(), keys).is_empty());
    (rig, pages)
}

/// Whether any call notices what `forge` does to page `id`.
fn is_noticed(
    intact: &Rig<DashTable>,
    keys: u64,
    id: PageId,
    forge: impl FnOnce(&mut WriteGuard<'_>),
) -> bool {
    let rig = intact.crash();
    rig.write(|step| step.write(id).map(|mut page| forge(&mut page)));
    rig.checkpoint();
    DashTable::open(Machine::crash(&rig).manager, rig.index.root()).is_err()
        || !exercise(&rig.crash(), keys).is_empty()
}

/// Overwrites some words, mostly where headers, links and notes are.
fn damage(page: &mut WriteGuard<'_>, rng: &mut Rng, pages: &[PageId]) {
    for _ in 0..1 << rng.u32(..7) {
        let offset = match rng.u8(..4) {
            0 => rng.usize(..12) * 4,
            1 => rng.usize(60..64) * 256 + 14,
            2 => rng.usize(..64) * 256 + rng.usize(..28),
            _ => rng.usize(..PAGE_SIZE / 4) * 4,
        };
        let (old, another_page) = (page.get::<u32>(offset), pages[rng.usize(..pages.len())].get());
        let words = [0, u32::MAX, rng.u32(..), old ^ 1 << rng.u32(..32), another_page];
        page.set(offset, &words[rng.usize(..words.len())]);
    }
}

#[test]
fn damaged_pages_give_errors_and_never_a_panic_or_a_hang() {
    const KEYS: u64 = 600;
    let rng = &mut seeded();
    const MASK: u64 = u64::MAX >> 9 & FEW_HOMES;
    for subject in both::<MASK>() {
        let (intact, pages) = specimen(subject, KEYS);
        let noticed = pages
            .iter()
            .filter(|&&id| is_noticed(&intact, KEYS, id, |page| damage(page, rng, &pages)));
        let noticed = noticed.count();
        assert!(noticed > pages.len() / 4, "only {noticed} of {} were noticed", pages.len());
    }
}

#[test]
fn a_chain_that_leads_to_any_other_page_is_reported() {
    const KEYS: u64 = 200;
    let (intact, pages) = specimen(linear::<0>(), KEYS);
    let next = |&id: &PageId| intact.write(|step| Ok(crate::segment::next(&*step.write(id)?)));
    let links: Vec<_> = pages.iter().filter_map(|id| Some((*id, next(id)?))).collect();
    let links: Vec<_> = links.into_iter().filter(|(_, next)| pages.contains(next)).collect();
    assert_eq!(links.len(), 2);
    for (id, next) in links {
        for other in pages.iter().filter(|&&other| other != next) {
            assert!(is_noticed(&intact, KEYS, id, |page| Note::Next.set(page, other.get())));
        }
    }
}

#[test]
fn a_directory_that_names_itself_as_a_segment_is_reported() {
    for subject in both::<FEW_HOMES>() {
        let (intact, pages) = specimen(subject, 400);
        let directory = pages[1];
        assert!(is_noticed(&intact, 400, directory, |page| {
            let first = usize::from(page.get::<u64>(0) == 1);
            (first..=1024).for_each(|entry| page.set(entry * 8, &u64::from(directory.get())));
            Note::Span.set(page, 1);
        }));
    }
}

#[test]
fn another_kind_of_page_is_not_opened_as_a_root() {
    let rig = Rig::new(linear::<STRONG>(), SMALL, 0);
    let page = rig.write(|step| step.allocate().map(|page| page.id()));
    let error = DashTable::open(Arc::clone(&rig.manager), page).err().unwrap();
    assert!(error.to_string().contains("not the root of a Dash table"), "{error}");
}

#[test]
fn a_split_that_finds_no_page_leaves_all_keys_readable() {
    let config = Config {
        dram: Config::MIN_DRAM,
        techniques: ROOMY.techniques,
        pmem_latency: Duration::ZERO,
    };
    // Each page that is taken beforehand makes the table fail one allocation earlier. These tables
    // do nothing but split segments and directory pages, or lengthen a chain and rebuild it.
    for (hashing, mask) in [(Hashing::Extendible, 0), (Hashing::Linear, NARROW & FEW_HOMES)] {
        let mut failures = 0;
        for taken in (0..).step_by(if mask == 0 { 1 } else { 5 }) {
            let fs = SimFileSystem::new(0);
            let store = Store::create(Arc::new(fs.clone()), Path::new("/db"), IoMode::Auto, None);
            let manager = BufferManager::start(store.unwrap(), &config).unwrap();
            fs.set_capacity(Some(0));
            let step = manager.step().unwrap();
            let table = weaken(DashTable::create(Arc::clone(&manager), &step, hashing, 1), mask);
            let table = table.unwrap();
            if !(0..taken).all(|_| step.allocate().is_ok()) {
                break;
            }
            let put = |number: u64| table.put(&step, &short_key(number), &number.to_le_bytes());
            let keys = if mask == 0 { 100 } else { 3000 };
            let Some(failed) = (0..keys).find(|&number| put(number).is_err()) else { continue };
            failures += 1;
            for number in 0..failed {
                let mut value = Vec::new();
                table.get(&short_key(number), Part::ALL, &mut value).unwrap();
                assert_eq!(value, number.to_le_bytes(), "after {taken} pages, with {hashing:?}");
            }
        }
        assert!(failures > 10, "only {failures} tables failed");
    }
}

#[test]
fn a_long_key_whose_payload_is_missing_is_damage_and_not_absent() {
    let (intact, pages) = specimen(extendible::<STRONG>(), 1);
    let first_child = |id| {
        let word = intact.manager.read_by_id(id, Access::Whole).unwrap().get(0);
        PageId::new(word).filter(|child| pages.contains(child))
    };
    // The ledger's index page leads to a sheet, and that to the one chunk.
    let leads_on = |&child: &PageId| first_child(child).is_some();
    let sheet = pages.iter().find_map(|&id| first_child(id).filter(leads_on)).unwrap();
    intact.write(|step| {
        step.write(sheet).map(|mut page| page.set_child(References::new(0, 1), 0, None))
    });

    let found = intact.index.get(&mixed_key(0), Part::ALL, &mut Vec::new());
    assert!(matches!(found, Err(Error::Damaged { .. })), "{found:?}");
    assert!(intact.index.scan(&EVERYTHING, &mut Rows::default()).is_err());
}
