//! Lookups, scans and patches beside handovers, migrations and collections.
//!
//! Each write gives its key the next version, and a value tells its version. A read must give one
//! that was current at some moment while it ran.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use fastrand::Rng;
use tercet_access::conformance::{Checked, Rig, Setup, seeded};
use tercet_access::{AccessMethod, Part, Patched};
use tercet_bufmgr::retry;

use super::*;

const WRITERS: usize = 3;

struct Race {
    rig: Rig<PlushTable>,
    keys: Vec<Vec<u8>>,
    numbers: HashMap<Vec<u8>, usize>,
    /// For each key, twice its finished writes, plus one during a write.
    progress: Vec<AtomicU32>,
}

/// Every odd version patches the one before, and every eighth is a delete.
fn value_of(number: usize, version: u32) -> Option<Vec<u8>> {
    let words = [2, 5, 1, 60, 20][(number + version as usize / 2) % 5];
    (version % 8 != 6).then(|| (version ^ (number as u32) << 12).to_le_bytes().repeat(words))
}

impl Race {
    fn run(subject: Subject<PlushTable>, keys: Vec<Vec<u8>>, writes: usize) -> Shape {
        let rng = &mut seeded();
        let rig = Rig::new(subject, Setup { dram: 4 << 20, ..Setup::EMULATED }, rng.u64(..));
        for (number, key) in keys.iter().enumerate() {
            rig.write(|step| rig.index.put(step, key, &value_of(number, 0).unwrap()));
        }
        let progress = keys.iter().map(|_| 0.into()).collect();
        let race = &Self { rig, numbers: keys.iter().cloned().zip(0..).collect(), keys, progress };
        let done = &AtomicBool::new(false);
        thread::scope(|scope| {
            for task in [Self::get, Self::scan] {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    while !done.load(SeqCst) {
                        task(race, &mut rng);
                    }
                });
            }
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let mut rng = rng.fork();
                scope
                    .spawn(move || (0..writes / WRITERS).for_each(|_| race.write(writer, &mut rng)))
            });
            let outcomes = writers.map(|writer| writer.join());
            done.store(true, SeqCst);
            assert!(outcomes.iter().all(std::result::Result::is_ok), "a writer failed");
        });
        race.scan(rng);
        race.rig.inspect()
    }

    /// A number below `end`, often a small one.
    fn draw(rng: &mut Rng, end: usize) -> usize {
        rng.usize(..end) >> (rng.u32(..2) * 6)
    }

    fn write(&self, writer: usize, rng: &mut Rng) {
        let number = Self::draw(rng, self.keys.len() / WRITERS) * WRITERS + writer;
        let (index, key) = (&self.rig.index, &self.keys[number]);
        let version = self.progress[number].fetch_add(1, SeqCst) / 2 + 1;
        self.rig.write(|step| match value_of(number, version) {
            None => index.delete(step, key),
            Some(value) if version % 2 == 1 && version % 8 != 7 => {
                index.patch(step, key, 0, &value).map(|found| assert_eq!(found, Patched::Done))
            }
            Some(value) => index.put(step, key, &value),
        });
        self.progress[number].fetch_add(1, SeqCst);
    }

    fn get(&self, rng: &mut Rng) {
        let (number, mut value) = (Self::draw(rng, self.keys.len()), Vec::new());
        let before = self.progress[number].load(SeqCst);
        let found = self.rig.index.get(&self.keys[number], Part::ALL, &mut value).unwrap();
        self.assert_current(number, before, found.map(|_| &value[..]));
    }

    fn scan(&self, rng: &mut Rng) {
        let mut unseen: Vec<_> =
            self.progress.iter().map(|progress| Some(progress.load(SeqCst))).collect();
        let backward = self.rig.index.is_ordered() && rng.bool();
        let direction = if backward { Direction::Backward } else { Direction::Forward };
        self.rig.scan(
            Scan { direction, limit: rng.usize(20..2000), ..EVERYTHING },
            |key, value| {
                let number = self.numbers[key];
                self.assert_current(
                    number,
                    unseen[number].take().expect("a key came twice"),
                    Some(value),
                );
            },
        );
        for (number, before) in unseen.into_iter().enumerate() {
            before.inspect(|&before| self.assert_current(number, before, None));
        }
    }

    #[track_caller]
    fn assert_current(&self, number: usize, before: u32, found: Option<&[u8]>) {
        let versions = before / 2..=self.progress[number].load(SeqCst).div_ceil(2);
        let is_current =
            versions.clone().any(|version| value_of(number, version).as_deref() == found);
        assert!(
            is_current,
            "key {number} was {found:?}, which is none of its versions {versions:?}"
        );
    }
}

#[test]
fn readers_see_current_values_while_records_migrate() {
    let shape = Race::run(hashed::<ONE_SHARD>(), (0..20_000).map(mixed_key).collect(), 60_000);
    assert!(levels(&shape) >= 3, "{shape:?}");
}

#[test]
fn readers_see_current_values_while_ranges_migrate() {
    let shape =
        Race::run(ranged(), (0..20_000).map(|number| short_key(number * number)).collect(), 60_000);
    assert!(levels(&shape) >= 3, "{shape:?}");
}

#[test]
fn readers_see_current_values_of_colliding_keys_while_chunks_are_collected() {
    let shape = Race::run(hashed::<{ 0x3ff << 30 }>(), (0..3000).map(long_key).collect(), 60_000);
    // The writes appended about 150 chunks.
    assert!(figure(&shape, "payload_bytes") < 90 << 14, "{shape:?}");
}

#[test]
fn a_collection_does_not_undo_a_write_that_overtakes_it() {
    // The write is still in the DRAM page, or has been handed over.
    for later_writes in [0, 1000] {
        let mut checked = Checked::new(hashed::<ONE_SHARD>(), ROOMY, 0);
        let bytes = long_key(0);
        checked.put(&bytes, b"the old value");
        (0..1000).for_each(|number| checked.put(&short_key(number), b"filler"));

        let table = &checked.rig.index;
        let key = table.placement.key(&bytes).unwrap();
        let newest = retry(|| table.newest(&table.log.watch(), &key)).unwrap().unwrap();
        let address = newest.record.address().unwrap();
        let sighting = retry(|| table.live_record(&key, address)).unwrap().unwrap();

        checked.put(&bytes, b"the value that overtakes");
        (0..later_writes).for_each(|number| checked.put(&short_key(1000 + number), b"filler"));
        assert!(
            !checked.rig.write(|step| checked.rig.index.repoint(step, &key, sighting, address))
        );
        checked.verify();
    }
}
