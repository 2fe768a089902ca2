//! The scenario for many threads.
//!
//! Every write gives its key the next *version*, and the key and the version decide the value, or
//! that the key is absent. A read must give a version between the last that was finished before it
//! began and the last that was begun before it ended.

use std::collections::HashMap;
use std::ops::{Bound, RangeInclusive};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use fastrand::Rng;
use tercet_device::sync::Mutex;

use super::draw::{self, random_bytes, scatter, seeded};
use super::rig::{EVERYTHING, WRITERS};
use super::{Checked, Rig, Setup, Subject};
use crate::{AccessMethod, Direction, Patched, Scan, VacuumCursor};

/// The keys that each writer has to itself, in one stretch.
const STRETCH: usize = 500;
const KEYS: usize = WRITERS * STRETCH;

/// Every so many keys, one is *stable*: all writers change it, and none deletes it.
const STABLE_EVERY: usize = 100;

/// The times that a writer goes through its stretch.
const ROUNDS: usize = 4;

/// Gets and scans beside writers, a checkpointer, a vacuum and the evictor never see a torn or stale value;
/// scans keep their order, and show once every key that is present throughout.
pub fn readers_and_scanners_beside_writers_see_only_current_values<I: AccessMethod>(
    subject: Subject<I>,
) {
    let rng = &mut seeded();
    for (turn, setup) in Setup::all().into_iter().enumerate() {
        let race = Race::new(subject, setup, rng);
        let evictor = (turn % 2 == 0).then(|| race.rig.manager.spawn_evictor().unwrap());
        race.run(rng);
        drop(evictor);

        let rows = race.keys.iter().enumerate().filter_map(|(number, key)| {
            Some((key.bytes.clone(), value_of(number, key.finished.load(SeqCst))?))
        });
        let checked = Checked { model: rows.collect(), rig: race.rig };
        checked.verify();
        checked.rig.assert_pages_moved();
    }
}

/// What key `number` holds in `version`. Each odd version is as long as the one before, and every
/// fourth is absent, so that whole stretches empty and fill again.
fn value_of(number: usize, version: u64) -> Option<Vec<u8>> {
    let is_stable = number.is_multiple_of(STABLE_EVERY);
    if !is_stable && version % 4 == 2 {
        return None;
    }
    let seed = |version| scatter(scatter(number as u64) ^ version);
    let rng = &mut Rng::with_seed(seed(version / 2));
    let len = if is_stable && rng.bool() { rng.usize(..70_000) } else { draw::value_len(rng) };
    Some(random_bytes(&mut Rng::with_seed(!seed(version)), len))
}

struct Key {
    bytes: Vec<u8>,
    writer: Mutex<()>,
    begun: AtomicU64,
    finished: AtomicU64,
}

struct Race<I> {
    rig: Rig<I>,
    keys: Vec<Key>,
    numbers: HashMap<Vec<u8>, usize>,
}

impl<I: AccessMethod> Race<I> {
    fn new(subject: Subject<I>, setup: Setup, rng: &mut Rng) -> Self {
        let rig = Rig::new(subject, setup, rng.u64(..));
        let (mut keys, mut numbers) = (Vec::new(), HashMap::new());
        for number in 0..KEYS {
            let bytes = subject.ordered_key(number as u64);
            rig.write(|step| rig.index.put(step, &bytes, &value_of(number, 0).unwrap()));
            numbers.insert(bytes.clone(), number);
            keys.push(Key { bytes, writer: Mutex::new(()), begun: 0.into(), finished: 0.into() });
        }
        Self { rig, keys, numbers }
    }

    fn run(&self, rng: &mut Rng) {
        let tasks: [fn(&Self, &mut Rng); 6] =
            [Self::get, Self::get, Self::get_many, Self::scan, Self::scan, Self::keep_up];
        let done = &AtomicBool::new(false);
        thread::scope(|scope| {
            for task in tasks {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    task(self, &mut rng);
                    while !done.load(SeqCst) {
                        task(self, &mut rng);
                    }
                });
            }
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let mut rng = rng.fork();
                scope.spawn(move || self.write_stretch(writer, &mut rng))
            });
            let outcomes = writers.map(|writer| writer.join());
            done.store(true, SeqCst);
            assert!(outcomes.iter().all(Result::is_ok), "a writer failed");
        });
    }

    fn write_stretch(&self, writer: usize, rng: &mut Rng) {
        let mut numbers: Vec<_> = (writer * STRETCH..).take(STRETCH).collect();
        for _ in 0..ROUNDS {
            for &number in &numbers {
                self.write(number);
                if rng.u8(..4) == 0 {
                    self.write(any_stable(rng));
                }
            }
            if rng.bool() { numbers.reverse() } else { rng.shuffle(&mut numbers) }
        }
    }

    fn write(&self, number: usize) {
        let Key { bytes: key, writer, begun, finished } = &self.keys[number];
        let _writer = writer.lock();
        let version = begun.fetch_add(1, SeqCst) + 1;
        let index = &self.rig.index;
        let value = value_of(number, version);
        self.rig.write(|step| match &value {
            None => index.delete(step, key),
            Some(value) if version % 4 == 1 => {
                index.patch(step, key, 0, value).map(|found| assert_eq!(found, Patched::Done))
            }
            Some(value) => index.put(step, key, value),
        });
        finished.store(version, SeqCst);
    }

    fn get(&self, rng: &mut Rng) {
        let number = if rng.bool() { any_stable(rng) } else { rng.usize(..KEYS) };
        let key = &self.keys[number];
        let (part, mut out) = (draw::part(rng, 2000), Vec::new());
        let oldest = key.finished.load(SeqCst);
        let found = self.rig.index.get(&key.bytes, part, &mut out).unwrap();
        self.assert_current(number, oldest, |value| {
            value.map(|value| (value.len(), &value[part.within(value.len())]))
                == found.map(|len| (len, &out[..]))
        });
    }

    fn get_many(&self, rng: &mut Rng) {
        let numbers: Vec<_> = (0..16).map(|_| rng.usize(..KEYS)).collect();
        let (keys, oldest): (Vec<_>, Vec<_>) = numbers
            .iter()
            .map(|&number| (&self.keys[number].bytes[..], self.keys[number].finished.load(SeqCst)))
            .unzip();
        let mut buffer = Vec::new();
        let mut answers = crate::Answers::new(&mut buffer);
        self.rig.index.get_many(&keys, &mut answers).unwrap();
        for (index, answer) in
            (0..keys.len()).filter_map(|index| Some((index, answers.get(index)?)))
        {
            self.assert_current(numbers[index], oldest[index], |value| value == answer);
        }
    }

    fn scan(&self, rng: &mut Rng) {
        let mut scan =
            Scan { limit: [1, 10, 1000][rng.usize(..3)], bulk: rng.bool(), ..EVERYTHING };
        let mut numbers: RangeInclusive<usize> = 0..=KEYS - 1;
        if self.rig.index.is_ordered() {
            let first = rng.usize(..KEYS);
            numbers = first..=(first + rng.usize(..STRETCH)).min(KEYS - 1);
            scan.lower = Bound::Included(&self.keys[*numbers.start()].bytes);
            scan.upper = Bound::Included(&self.keys[*numbers.end()].bytes);
            scan.direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
        }

        let oldest: Vec<_> = self.keys.iter().map(|key| key.finished.load(SeqCst)).collect();
        let (mut seen, mut previous) = (vec![false; KEYS], None);
        self.rig.scan(scan, |key, found| {
            let number = *self.numbers.get(key).expect("a scan showed a key that was never put");
            assert!(numbers.contains(&number), "key {number} is outside {numbers:?}");
            assert!(!std::mem::replace(&mut seen[number], true), "key {number} came twice");
            if let Some(previous) = previous.replace(number).filter(|_| self.rig.index.is_ordered())
            {
                let rises = scan.direction == Direction::Forward;
                assert_eq!(previous < number, rises, "key {number} came after key {previous}");
            }
            self.assert_current(number, oldest[number], |value| value == Some(found));
        });
        for number in numbers.filter(|&number| !seen[number]) {
            self.assert_current(number, oldest[number], |value| value.is_none());
        }
    }

    fn keep_up(&self, rng: &mut Rng) {
        self.rig.checkpoint();
        let mut cursor = VacuumCursor::default();
        // Writers can keep a pass busy for as long as they go on.
        let _has_ended =
            !(0..300).all(|_| self.rig.write(|step| self.rig.index.vacuum(step, &mut cursor)));
        for _ in 0..10 {
            let keys: Vec<_> = (0..16).map(|_| &self.keys[rng.usize(..KEYS)].bytes[..]).collect();
            self.rig.index.prefetch(&keys, rng.bool()).unwrap();
        }
    }

    /// Asserts that some version from `oldest` on, among those begun by now, `fits` what was read.
    #[track_caller]
    fn assert_current(&self, number: usize, oldest: u64, fits: impl Fn(Option<&[u8]>) -> bool) {
        let versions = oldest..=self.keys[number].begun.load(SeqCst);
        let is_current = versions.clone().any(|version| fits(value_of(number, version).as_deref()));
        assert!(is_current, "key {number} was read as none of its versions {versions:?}");
    }
}

fn any_stable(rng: &mut Rng) -> usize {
    rng.usize(..KEYS / STABLE_EVERY) * STABLE_EVERY
}
