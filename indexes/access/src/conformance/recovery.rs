//! The scenarios with power cuts and failing disks.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;

use super::draw::{self, random_bytes, seeded};
use super::model::Model;
use super::rig::WRITERS;
use super::{Change, Checked, Rig, Setup, Subject};
use crate::{AccessMethod, Part};

/// A checkpoint that is taken beside writers holds exactly the steps before its cut, whatever they
/// do afterwards, and the index goes on from there.
pub fn a_crash_leaves_exactly_the_last_checkpoint<I: AccessMethod>(subject: Subject<I>) {
    const CHANGES: usize = 1200;
    const SIGNAL_EVERY: usize = CHANGES / 5;
    let rng = &mut seeded();
    for setup in [Setup::NO_PMEM, Setup::VOLATILE, Setup::EMULATED] {
        let rig = &Rig::new(subject, setup, rng.u64(..));
        let seeds: [u64; WRITERS] = std::array::from_fn(|_| rng.u64(..));
        let changes = |writer: usize| changes_of(subject, writer, seeds[writer]);

        let crashed = thread::scope(|scope| {
            let (signal, signals) = mpsc::channel();
            for writer in 0..WRITERS {
                let signal = signal.clone();
                scope.spawn(move || {
                    for (done, change) in (1..=CHANGES).zip(changes(writer)) {
                        rig.write(|step| {
                            rig.progress[writer].fetch_add(1, Relaxed);
                            change.apply(&rig.index, step)
                        });
                        if done % SIGNAL_EVERY == 0 {
                            signal.send(()).unwrap();
                        }
                    }
                });
            }
            drop(signal);
            // Checkpoints and crashes alternate, with the writers' progress between them.
            let mut crashed = Vec::new();
            for (turn, ()) in signals.iter().enumerate() {
                match turn % 8 {
                    1 => rig.checkpoint(),
                    3 => crashed.push(rig.crash()),
                    _ => {}
                }
            }
            crashed
        });

        assert!(!crashed.is_empty());
        for rig in crashed {
            let mut model = Model::new();
            for (writer, done) in rig.progress.iter().enumerate() {
                for change in changes(writer).take(done.load(Relaxed) as usize) {
                    change.apply_to_model(&mut model);
                }
            }
            assert!(!model.is_empty(), "the checkpoint was lost");
            let mut checked = Checked { rig, model };
            checked.verify();
            changes_of(subject, 0, rng.u64(..)).take(300).for_each(|change| checked.apply(change));
            checked.verify();
        }
    }
}

/// When the disk fills under a write, wherever in its work that is, reads still find the other keys.
pub fn a_failed_write_leaves_every_other_key<I: AccessMethod>(subject: Subject<I>) {
    const KEYS: u64 = 1000;
    let rng = &mut seeded();
    let mut sound = Checked::new(subject, Setup::NO_PMEM, rng.u64(..));
    (0..KEYS).for_each(|number| sound.apply(draw::put(rng, subject.mixed_key(number))));
    sound.rig.checkpoint();

    for _ in 0..12 {
        let mut checked = Checked { rig: sound.rig.crash(), model: sound.model.clone() };
        let Checked { rig, model } = &mut checked;
        rig.fs.set_capacity(Some(0));
        let failed = (0..100 * KEYS).find_map(|_| {
            let key = subject.mixed_key(rng.u64(..3 * KEYS));
            let change = draw::change(rng, key.clone());
            let outcome = rig.manager.step().and_then(|step| change.apply(&rig.index, &step));
            change.apply_to_model(model);
            outcome.err().map(|error| (key, error))
        });
        let (key, error) = failed.expect("no write failed on a full disk");
        rig.manager.stop(&error);
        checked.model.remove(&key);
        checked.model.keys().for_each(|key| checked.get(key, Part::ALL));
    }
}

/// Deallocating frees every page, in many steps, between any two of which the power may fail.
pub fn deallocating_returns_every_page_across_reopens<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    for (setup, keys) in [(Setup::NO_PMEM, 0), (Setup::VOLATILE, 3000), (Setup::EMULATED, 3000)] {
        let mut checked = Checked::new(subject, setup, rng.u64(..));
        for number in 0..keys {
            checked.apply(draw::put(rng, subject.ordered_key(number)));
            checked.apply(draw::change(rng, subject.mixed_key(number)));
            if number % 1000 == 0 {
                checked.put(&subject.mixed_key(keys + number), &random_bytes(rng, 1 << 20));
            }
        }
        let mut rig = checked.rig;
        let pages = rig.inspect().pages;
        let mut calls = 1_u64;
        while rig.write(|step| rig.index.deallocate(step)) {
            if calls.is_power_of_two() {
                rig = rig.reopen();
            }
            calls += 1;
            assert!(calls <= 100 + 10 * pages, "deallocating {pages} pages does not end");
        }
        assert_eq!(rig.manager.pages_in_use(), 0);
        assert!(keys == 0 || calls > 1, "{pages} pages were freed in one step");
    }
}

/// The endless changes of one writer, to keys that no other has.
fn changes_of<I>(subject: Subject<I>, writer: usize, seed: u64) -> impl Iterator<Item = Change> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let key = subject.mixed_key(rng.u64(..800) + 800 * writer as u64);
        draw::change(&mut rng, key)
    })
}
